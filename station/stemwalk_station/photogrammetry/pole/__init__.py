"""The poses of a pole's walk."""
