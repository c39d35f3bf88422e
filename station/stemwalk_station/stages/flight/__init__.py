"""Plan a flight, and turn its photos into maps."""
