"""Why an output cannot charge. The reply to DETAILED_POLL has one of these codes, or 0 if all is well."""

OTHER = 1
NO_REPLY = 2
OLD_CONTROLLER = 3
DISABLED = 4
STOP_BUTTON = 5
PILOT_SHORTED = 6
PILOT_NEGATIVE = 7

# Each of the codes below is CONTROLLER_STATE plus the number that an OpenEVSE controller gives to the fault.
CONTROLLER_STATE = 16
VENTILATION = 20
NO_DIODE = 21
GROUND_FAULT = 22
NO_GROUND = 23
RELAY_STUCK_CLOSED = 24
GROUND_FAULT_TEST = 25
TOO_HOT = 26
OVERCURRENT = 27
RELAY_STUCK_OPEN = 30
