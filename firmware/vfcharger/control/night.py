"""The board's clock, what it is allowed in each slot, and what it drew.

Times are milliseconds from the night's start. After a restart the clock runs on from its stored value, and
is then only a lower bound on the time (`sure` is false) until the host has said what time it is.
"""

from array import array

_OUTSIDE, UNMET = -2, -1  # a record holds joules for each slot, and then these two


class Night:
    STORED = (
        "name", "slot_ms", "slots", "now_ms", "sure", "lease", "fallback_w", "last_name",
        "loose_j", "loose_from_ms", "loose_to_ms",
    )  # fmt: skip
    LAYOUT = "<IIHqBHIIqqq"

    def __init__(self) -> None:
        self.name = self.last_name = self.slots = self.now_ms = self.boot_ms = 0
        self.slot_ms = 900000
        self.sure = False
        self.lease = self.fallback_w = 0
        self.allowed_w = array("I")
        self.record = array("I", [0, 0])
        self.last_record = array("I")
        # Energy that has no slot yet: drawn without knowing the time, or in what may be another night.
        self.loose_j = self.loose_from_ms = self.loose_to_ms = 0

    def unsure_w(self) -> int:
        """The fallback, if it is allowed at every time that it could now be."""
        for slot in range(max(self.now_ms // self.slot_ms, 0), self.slots):
            if self.allowed_w[slot] < self.fallback_w:
                return 0
        return self.fallback_w

    def room_j(self, slot: int) -> int:
        """What is left of a slot's allowance."""
        return self.allowed_w[slot] * self.slot_ms // 1000 - self.record[slot]

    def granted_j(self, until_ms: int) -> int:
        """What the schedule offers from now to the end of the slot that `until_ms` falls in."""
        slot, into_ms = divmod(max(self.now_ms, 0), self.slot_ms)
        end = min(-(-until_ms // self.slot_ms), self.lease)
        if slot >= end:
            return 0
        return (sum(self.allowed_w[slot:end]) * self.slot_ms - self.allowed_w[slot] * into_ms) // 1000

    def add(self, index: int, joules: int) -> None:
        self.record[index] = min(self.record[index] + joules, 0xFFFFFFFF)

    def book(self, joules: int, span_ms: int) -> None:
        """Record what was drawn over the next `span_ms`, which lie within one slot."""
        slot = self.now_ms // self.slot_ms
        if self.sure and 0 <= slot < self.slots:
            self.add(slot, joules)
            return
        if not self.loose_j:
            self.loose_from_ms = self.now_ms
        self.loose_j += joules
        self.loose_to_ms = self.now_ms + span_ms

    def recover(self, joules: int, was_sure: bool) -> None:
        """Record what the meter gained between the last save and the restart.

        Each slot with a draw ends in a save, so it began in the slot of that save. What does not fit there
        was drawn while the board was off.
        """
        slot = (self.boot_ms - 1) // self.slot_ms
        if was_sure and 0 <= slot < self.slots:
            part_j = min(joules, max(self.room_j(slot) + 1, 0))
            self.add(slot, part_j)
            joules -= part_j
        if joules:
            if not self.loose_j:
                self.loose_from_ms = self.boot_ms - 1
            self.loose_j += joules
            self.loose_to_ms = self.now_ms

    def set_clock(self, now_ms: int) -> int:
        """Take the host's time. Returns how much time a restart had lost."""
        lost_ms = 0 if self.sure else now_ms - self.now_ms
        if self.sure and 0 < self.now_ms - now_ms < 60000:
            now_ms = max(now_ms, self.now_ms - 250)  # the request was late, more likely than this clock fast
        if self.loose_from_ms >= self.boot_ms:
            self.loose_from_ms += lost_ms
        if self.loose_to_ms >= self.boot_ms:
            self.loose_to_ms += lost_ms
        self.now_ms, self.sure = now_ms, True
        return lost_ms

    def settle(self, until_ms: "int | None" = None) -> None:
        """Spread the loose energy evenly over the time in which it was drawn."""
        to_ms = max(self.loose_to_ms, self.loose_from_ms + 1)
        until_ms = to_ms if until_ms is None else min(until_ms, to_ms)
        while self.loose_j and self.loose_from_ms < until_ms:
            from_ms = self.loose_from_ms
            slot = max(from_ms // self.slot_ms, -1)
            end_ms = min(until_ms, (slot + 1) * self.slot_ms) if slot < self.slots else until_ms
            part_j = self.loose_j * (end_ms - from_ms) // (to_ms - from_ms)
            self.add(slot if 0 <= slot < self.slots else _OUTSIDE, part_j)
            self.loose_j -= part_j
            self.loose_from_ms = end_ms

    def begin(self, name: int, slot_ms: int, slots: int) -> None:
        """Go on to another night, with no schedule."""
        later_ms = (name - self.name) * 1000
        self.settle(later_ms)
        self.now_ms -= later_ms
        self.loose_from_ms -= later_ms
        self.loose_to_ms -= later_ms
        self.last_name, self.last_record = self.name, self.record
        self.name, self.slot_ms, self.slots, self.lease = name, slot_ms, slots, 0
        self.record = array("I", bytes(4 * slots + 8))
        self.allowed_w = array("I", [self.fallback_w] * slots)
