"""Chessboards and printed targets."""
