"""Find and measure stems in a scanner's cloud."""
