"""The poses of loose photos, from the ground or the air."""
