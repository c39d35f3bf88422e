"""Turn triangles into photos."""
