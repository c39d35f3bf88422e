"""What a stem is, and what it yields."""
