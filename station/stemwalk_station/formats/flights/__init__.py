"""Missions, flight logs and ground control."""
