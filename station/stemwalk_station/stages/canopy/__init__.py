"""Terrain, crowns and species from the air."""
