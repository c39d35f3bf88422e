"""The page on which a person corrects the tree list."""
