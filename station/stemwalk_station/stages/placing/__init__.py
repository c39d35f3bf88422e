"""Poses and scale of loose photos, for phone and drone alike."""
