"""Stages load, call the maths and save. They are private."""
