"""Flight lines, and where a drone was when."""
