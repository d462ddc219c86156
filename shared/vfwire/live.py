"""The requests of a live run, as `struct` layouts. docs/outputs.md explains each field.

The window of slots that a board holds is called a night here. It is identified by its start, in the host's
seconds. A board only compares and subtracts those ids. Every other time is a duration, so the epoch of the
board's own clock never matters.
"""

POLL = 0x20
METER = 0x21
REPLAN = 0x22
LOWER = 0x23
GRANT = 0x24
DRIVER = 0x25
SIMULATE = 0x26
# Firmware 0.1.0 refuses the following.
DESCRIBE = 0x27
DETAILED_POLL = 0x28  # as POLL, with a longer reply; it also makes each allowance a ceiling on power
DRIVER_OPTIONS = 0x29
WATCH = 0x2A  # lets simulated time pass, and reports what the car drew
ROLLING_REPLAN = 0x2B  # as REPLAN, but a stay that outlasts the window owes only a part of its need in it

# night, slot_ms, slots, now_ms, local time of day at the night's start, when the clocks change, by how much
POLL_LAYOUT = "<IIHqiii"
STATUS_LAYOUT = "<BIII"  # the reply to POLL: flags, draw_w, fallback_w, watts for each amp
# The reply to DETAILED_POLL is a status and then: more flags, the code of the output's fault, the stay's
# number, starts left, its need in Wh, the part of that which came before this window, the departure in s from
# the window's start, max_w, min_w, spare_w
DETAILS_LAYOUT = "<BBBBIIiIII"
# The reply to DESCRIBE: least current and step of current, in tenths of an amp; phases; most slots; and the
# milliseconds until a car follows an increase
DESCRIPTION_LAYOUT = "<HHBHH"
NIGHT_LAYOUT = "<I"  # METER: night
# The reply to METER is a u32 of joules for each slot, and then these totals:
TOTALS_LAYOUT = "<II"  # joules drawn outside the slots, joules of need that were not met
SLOT_LAYOUT = "<IH"  # REPLAN: night, first slot
GRANT_LAYOUT = "<IHHIH"  # night, first slot, lease, fallback_w, unit_w; then a u16 of units for each slot
DRIVER_LAYOUT = "<Biiiii"  # is default, need_wh, leave at time of day, leave in seconds, max_w, min_w
OPTIONS_LAYOUT = "<Bbbb"  # scope; then the car's phases, until full and charge now, or -1 for no change
SIMULATE_LAYOUT = "<IBiiii"  # wait_ms, the event that follows the wait, its four arguments
WATCH_LAYOUT = "<I"  # wait_ms
SPAN_LAYOUT = "<II"  # the reply to WATCH is a few of these: milliseconds that have passed, and the draw in W

# The flags of a status
PLUGGED = 1
WANTS_ENERGY = 2
STALE = 4
RESTARTED = 8
ASLEEP = 16
DRAWS_LESS = 32
FAULT = 64

# The flags of the details
FULL = 1
WANTS_TRIAL = 2
ESTIMATED = 4
UNTIL_FULL = 8

# The scopes of DRIVER_OPTIONS. DRIVER has the first two.
THIS_STAY, DEFAULT, NEW_CAR = range(3)

# The refusal codes of these requests, beside those in `messages`
WRONG_NIGHT = 32
NOT_STORED = 33
NOT_SIMULATED = 34

# The events of SIMULATE
WAIT, RESET, PLUG, UNPLUG, CAR_BEHAVIOUR, POWER_CUT = range(6)
