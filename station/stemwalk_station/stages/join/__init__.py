"""Walked plots under a flight."""
