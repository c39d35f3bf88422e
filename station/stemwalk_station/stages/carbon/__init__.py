"""Carbon from canopy heights."""
