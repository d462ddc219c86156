"""Checks schedules against the grid and the cars' needs, whatever a method or a board says of them."""

from valleyfill.assessment.limits import find_violations
from valleyfill.assessment.verdict import assess

__all__ = ["assess", "find_violations"]
