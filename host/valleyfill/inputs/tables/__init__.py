"""Reads any table, however it was saved: its cells, header, numbers and times."""
