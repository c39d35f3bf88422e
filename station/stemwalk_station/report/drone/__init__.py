"""The reports of the drone commands and of the join."""
