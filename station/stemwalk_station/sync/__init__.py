"""Copy surveys from the pole."""
