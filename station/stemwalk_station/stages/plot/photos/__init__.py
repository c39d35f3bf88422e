"""Measure a plot from a survey, a photo folder or a video."""
