"""The `stemwalk drone` commands."""
