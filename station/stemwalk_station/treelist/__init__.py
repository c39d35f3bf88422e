"""A plot's list of trees: its flags, edits, identity and coverage."""
