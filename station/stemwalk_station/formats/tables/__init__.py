"""Users' tables and ours."""
