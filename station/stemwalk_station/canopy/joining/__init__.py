"""Walked stems under a flight's crowns."""
