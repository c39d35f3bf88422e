"""Bring surveys from the pole or from cameras to this computer."""
