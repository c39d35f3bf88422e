"""Find and measure stems in placed photos."""
