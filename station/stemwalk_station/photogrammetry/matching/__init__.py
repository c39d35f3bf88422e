"""Features, and which photos share them."""
