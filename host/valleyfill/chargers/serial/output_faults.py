"""Puts the fault of a board's output into words for the operator."""

from vfwire import output_faults

_CAUSES = {
    output_faults.OTHER: "the charger reported a fault",
    output_faults.NO_REPLY: "the OpenEVSE controller did not answer its board",
    output_faults.OLD_CONTROLLER: "the OpenEVSE controller's firmware is older than 6.0, and must be updated",
    output_faults.DISABLED: "the OpenEVSE controller was disabled",
    output_faults.STOP_BUTTON: "the stop button was pressed",
    output_faults.PILOT_SHORTED: "the control pilot was shorted",
    output_faults.PILOT_NEGATIVE: "the control pilot was stuck at a negative voltage",
    output_faults.VENTILATION: "the car asked for ventilation",
    output_faults.NO_DIODE: "the car failed the control pilot's diode check",
    output_faults.GROUND_FAULT: "the charger's ground-fault protection tripped",
    output_faults.NO_GROUND: "the charger had no ground connection",
    output_faults.RELAY_STUCK_CLOSED: "the charger's relay did not open",
    output_faults.GROUND_FAULT_TEST: "the charger's ground-fault protection failed its self-test",
    output_faults.TOO_HOT: "the charger was too hot",
    output_faults.OVERCURRENT: "the car drew more than it was offered",
    output_faults.RELAY_STUCK_OPEN: "the charger's relay did not close",
}


def fault_cause(code: int) -> str:
    """A sentence without its full stop, or nothing for the code 0."""
    return _CAUSES.get(code, f"the charger reported the unknown fault {code}") if code else ""
