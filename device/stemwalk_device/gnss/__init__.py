"""The GNSS receiver and its corrections."""
