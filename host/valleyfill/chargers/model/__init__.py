"""Chargers that are computed in this process."""
