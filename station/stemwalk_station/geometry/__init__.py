"""Frames, lenses and shapes that the other maths shares."""
