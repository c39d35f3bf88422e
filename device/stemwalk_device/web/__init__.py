"""The phone page and the sync API."""
