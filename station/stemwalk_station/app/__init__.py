"""The browser's way to the stages: the page on which a person corrects the tree list."""
