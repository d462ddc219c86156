"""The board's clock, the power that it is allowed in each slot of its window, and the energy that was drawn.

As in the wire format, that window is called a night.

Times are milliseconds from the night's start. After a restart the clock runs on from its stored value. It is
then only a lower bound on the true time, and `synced` is false until the host has sent the time.
"""

import struct
from array import array

from vfwire.live import TOTALS_LAYOUT

_U32_MAX = 0xFFFFFFFF
_LATE_POLL_MS = 60000  # a poll that is behind the board's clock by less than this was probably delayed
_MAX_SETBACK_MS = 250  # so it sets the clock back by no more than this


class NightState:
    STORED = (
        "id", "slot_ms", "slots", "now_ms", "synced", "lease", "fallback_w", "last_id",
        "pending_j", "pending_from_ms", "pending_to_ms", "is_ceiling", "estimated",
    )  # fmt: skip
    LAYOUTS = ("<IIHqBHIIqqq", "<IIHqBHIIqqqBB")

    def __init__(self) -> None:
        self.id = self.last_id = 0  # of this night and the one before: its start, in the host's seconds
        self.slots = self.now_ms = self.boot_ms = 0
        self.slot_ms = 900000
        self.synced = False
        self.lease = 0  # the slot at which the granted schedule ends
        self.fallback_w = 0  # the power that is allowed where no schedule holds
        self.allowed_w = array("I")
        # Coordinators of version 0.1 take an allowance for a slot's mean power, and later ones for a ceiling.
        self.is_ceiling = False
        self.drawn_j = array("I")
        self.estimated = False  # some of this night's energy was not measured
        self.outside_j = 0  # drawn before the first slot or after the last
        self.unmet_j = 0  # what cars still needed when they left
        self.last_reading = b""  # the final `reading` of the night before
        # Energy that has no slot yet, since it was drawn with the time unknown or outside this night.
        self.pending_j = self.pending_from_ms = self.pending_to_ms = 0

    def totals(self, overdue_j: int) -> bytes:
        """The end of a reading. `overdue_j` is the unmet need of a car that is still plugged in."""
        unmet_j = self.unmet_j + overdue_j
        return struct.pack(TOTALS_LAYOUT, min(self.outside_j, _U32_MAX), min(unmet_j, _U32_MAX))

    def reading(self, overdue_j: int) -> bytes:
        """The reply to METER."""
        return bytes(self.drawn_j) + self.totals(overdue_j)

    def unsynced_w(self) -> int:
        """The power to offer while the time is unknown: the fallback, if every later slot allows it."""
        for slot in range(max(self.now_ms // self.slot_ms, 0), self.slots):
            if self.allowed_w[slot] < self.fallback_w:
                return 0
        return self.fallback_w

    def room_j(self, slot: int) -> int:
        """The energy that may still be drawn in a slot."""
        return self.allowed_w[slot] * self.slot_ms // 1000 - self.drawn_j[slot]

    def granted_j(self, until_ms: int, rise_ms: int) -> int:
        """The energy that the schedule offers from now until that time, if each increase is so late."""
        allowed_w = self.allowed_w
        first, into_ms = divmod(max(self.now_ms, 0), self.slot_ms)
        end = min(-(-until_ms // self.slot_ms), self.lease)
        if first >= end:
            return 0
        total_w = rises_w = 0
        for slot in range(first, end):
            total_w += allowed_w[slot]
            if slot > first or not into_ms:
                rises_w += max(allowed_w[slot] - (slot and allowed_w[slot - 1]), 0)
        unused_ms = max(end * self.slot_ms - until_ms, 0) * self.is_ceiling
        lost_mj = allowed_w[first] * into_ms + allowed_w[end - 1] * unused_ms + rises_w * rise_ms
        return max(total_w * self.slot_ms - lost_mj, 0) // 1000

    def record(self, joules: int, span_ms: int) -> None:
        """Record what was drawn over the next `span_ms`, which lie within one slot."""
        slot = self.now_ms // self.slot_ms
        if self.synced and 0 <= slot < self.slots:
            self._add_to_slot(slot, joules)
        else:
            self._add_pending(joules, self.now_ms, self.now_ms + span_ms)

    def recover(self, joules: int, was_synced: bool) -> None:
        """Record what the meter gained between the last save and the restart.

        The state is saved after every slot with a draw, so this draw began in the slot of the last save.
        What exceeds that slot's allowance was drawn while the board was off.
        """
        saved_ms = self.boot_ms - 1
        slot = saved_ms // self.slot_ms
        if was_synced and 0 <= slot < self.slots:
            part_j = min(joules, max(self.room_j(slot) + 1, 0))
            self._add_to_slot(slot, part_j)
            joules -= part_j
        if joules:
            self._add_pending(joules, saved_ms, self.now_ms)

    def set_clock(self, now_ms: int) -> int:
        """Take the host's time. Returns how much time the clock had lost through a restart."""
        lost_ms = 0 if self.synced else now_ms - self.now_ms
        if self.synced and 0 < self.now_ms - now_ms < _LATE_POLL_MS:
            now_ms = max(now_ms, self.now_ms - _MAX_SETBACK_MS)
        if self.pending_from_ms >= self.boot_ms:
            self.pending_from_ms += lost_ms
        if self.pending_to_ms >= self.boot_ms:
            self.pending_to_ms += lost_ms
        self.now_ms, self.synced = now_ms, True
        return lost_ms

    def spread_pending(self, until_ms: "int | None" = None) -> None:
        """Share the energy that has no slot yet evenly among the slots in which it was drawn."""
        to_ms = max(self.pending_to_ms, self.pending_from_ms + 1)
        until_ms = to_ms if until_ms is None else min(until_ms, to_ms)
        while self.pending_j and self.pending_from_ms < until_ms:
            from_ms = self.pending_from_ms
            slot = max(from_ms // self.slot_ms, -1)
            end_ms = min(until_ms, (slot + 1) * self.slot_ms) if slot < self.slots else until_ms
            part_j = self.pending_j * (end_ms - from_ms) // (to_ms - from_ms)
            if 0 <= slot < self.slots:
                self._add_to_slot(slot, part_j)
            else:
                self.outside_j += part_j
            self.pending_j -= part_j
            self.pending_from_ms = end_ms

    def begin(self, night_id: int, slot_ms: int, slots: int, overdue_j: int) -> None:
        """Keep this night's final reading, and go on to another. If that is a later one, the window rolls:
        the slots that both have keep their allowance, and the new ones get the fallback.
        """
        later_ms, shift = (night_id - self.id) * 1000, self.slots
        if self.is_ceiling and later_ms > 0 and slot_ms == self.slot_ms:
            shift = min((later_ms + slot_ms // 2) // slot_ms, shift)
        self.spread_pending(later_ms)
        self.now_ms -= later_ms
        self.pending_from_ms -= later_ms
        self.pending_to_ms -= later_ms
        self.last_id, self.last_reading = self.id, self.reading(overdue_j)
        self.id, self.slot_ms, self.slots = night_id, slot_ms, slots
        self.lease = min(max(self.lease - shift, 0), slots)
        self.outside_j = self.unmet_j = 0
        self.estimated = False
        self.drawn_j = array("I", [0] * slots)
        self.allowed_w = self.allowed_w[shift : shift + slots]
        self.allowed_w.extend(array("I", [self.fallback_w] * (slots - len(self.allowed_w))))

    def _add_to_slot(self, slot: int, joules: int) -> None:
        self.drawn_j[slot] = min(self.drawn_j[slot] + joules, _U32_MAX)

    def _add_pending(self, joules: int, from_ms: int, to_ms: int) -> None:
        if not self.pending_j:
            self.pending_from_ms = from_ms
        self.pending_j += joules
        self.pending_to_ms = to_ms
