"""Measure sections of a known stem on the fine edges in its photos."""
