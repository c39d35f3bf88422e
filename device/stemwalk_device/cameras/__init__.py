"""The two cameras, and what is done to a photo before it is stored."""
