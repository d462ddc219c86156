"""Puts the fault of a board's output into words for the operator."""

from vfwire import output_faults

_CAUSES = {output_faults.OTHER: "the charger reported a fault"}


def fault_cause(code: int) -> str:
    """A sentence without its full stop, or nothing for the code 0."""
    return _CAUSES.get(code, f"the charger reported the unknown fault {code}") if code else ""
