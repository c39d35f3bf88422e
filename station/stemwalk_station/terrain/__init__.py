"""From points to the ground."""
