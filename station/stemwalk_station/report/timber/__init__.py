"""Stems, logs and their value, in reports and workbooks."""
