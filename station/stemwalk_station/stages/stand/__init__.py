"""The figures of a tree list, and its comparison with another."""
