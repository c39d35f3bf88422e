"""Many plots as one inventory."""
