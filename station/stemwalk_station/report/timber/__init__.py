"""Logs and their value, in reports and workbooks."""
