"""Rasters, vectors and coordinate systems."""
