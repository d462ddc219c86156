"""The messages of a plan. docs/protocol.md explains each field.

Power is in kW, and energy in kW x slots unless its name says otherwise. A *level* is a power as a u16, on a
scale from 0 to FULL.
"""

STAYS = 0x10
STAYS_LAYOUT = "<B"  # how many of its stays the board keeps; then the stays to add, each in this layout:
STAY_LAYOUT = "<qqfff"  # arrival and departure (ms since 1970), need_kwh, max_kw, min_kw

BEGIN = 0x11
BEGIN_LAYOUT = "<qIH"  # start (ms since 1970), ms in a slot, slots
# The reply is the charger's rating (a float), then for each stay in the horizon:
OUTLINE_LAYOUT = "<HHffB"  # first slot, slots, max_kw, need, whether it has a minimum rate

SLICE = 0x12
SLICE_LAYOUT = "<HH"  # group, first row; then a float for each row

LOAD = 0x13  # sets the schedule to start from
LOAD_LAYOUT = "<BBfH"  # stay, whether its on and off slots are chosen, need, first slot; then levels

PRICES = 0x54  # a broadcast
PRICES_LAYOUT = "<HHH"  # round, group, this frame's number; then pieces, each a part of one row
PIECE_LAYOUT = "<HHBff"  # row (0 is the signal), first slot, slots, low, unit; then a u16 for each slot
FLOAT_UNIT = -1  # the unit of a piece that has a float for each slot instead

STEP = 0x15
STEP_LAYOUT = "<HHBBff"  # round, frames of prices, stay, action and flags, step size, shrink
ACTION_MASK = 3
FLATTEN, SHARE, TRIM, UNCONTROLLED = 0, 1, 2, 3
ACCEPT, CONFINE, BOUND = 4, 8, 16
KNOWN_STEP_BITS = ACTION_MASK | ACCEPT | CONFINE | BOUND
# The reply is either INCOMPLETE and a bit for each frame of prices that was received, or an upload.
INCOMPLETE, UPLOAD = 0, 1
# UPLOAD, first slot, need, shortfall, squared change, cheapest cost; then levels, then a bit for each level
UPLOAD_LAYOUT = "<BHffff"

MAX_STAYS = 150  # of one charger: so many outlines fit a reply
FULL = 0xFFFF  # the level of a stay's max_kw
