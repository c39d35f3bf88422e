"""From photos to poses and points."""
