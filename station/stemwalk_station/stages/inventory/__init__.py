"""What `plot` and `stand` both do with a tree list: accept its table, and write its figures."""
