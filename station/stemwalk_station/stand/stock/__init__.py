"""The logs of a stand, and what they come to."""
