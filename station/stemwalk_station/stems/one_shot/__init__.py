"""Trunks from one shot of a pair of cameras: stereo gives the range, and one photo the two edges."""
