"""Answers the coordinator's and the driver's requests. The planner is told the need, and is never read."""

import struct

from vfcharger.control.control import Control
from vfcharger.control.night import UNMET
from vfcharger.control.stay import SLACK_J
from vfcharger.planning.need import MOST_STARTS, Need
from vfwire import live
from vfwire.messages import MALFORMED, TOO_LARGE, Refusal

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from vfcharger.control.store import Store
    from vfcharger.outputs import Output

_GRANT_HEAD = 14  # bytes


class ControlService(Control):
    family = 2

    def __init__(self, output: "Output", store: "Store", planner: "Any", most_slots: int) -> None:
        super().__init__(output, store)
        self.planner, self.most_slots = planner, most_slots
        self._owed = False  # a change of the allowance has yet to be stored

    def handle(self, kind: int, payload: "bytes | memoryview") -> bytes:
        if kind == live.POLL:
            return self._poll(*struct.unpack(live.POLL_LAYOUT, payload))
        if kind == live.METER:
            return self._meter(struct.unpack("<I", payload)[0])
        if kind == live.DESCRIBE:
            output = self.output
            least_da = 10 * output.min_w // output.amp_w
            return struct.pack(
                live.DESCRIPTION_LAYOUT, least_da, output.step_da, output.phases, self.most_slots
            )
        if kind == live.REPLAN:
            self._replan(*struct.unpack(live.SLOT_LAYOUT, payload))
        elif kind in (live.LOWER, live.GRANT):
            self._commit(payload, kind == live.GRANT)
        elif kind == live.DRIVER:
            self.set_driver(*struct.unpack(live.DRIVER_LAYOUT, payload))
        else:
            raise Refusal(live.NOT_SIMULATED if kind == live.SIMULATE else MALFORMED)
        return b""

    def set_driver(self, usual: int, need_wh: int, day_s: int, in_s: int, max_w: int, min_w: int) -> None:
        """Change the default, or this stay (the next, if no car is here). A negative value leaves as is."""
        stay = self.stay
        for name, value in ("need_j", need_wh * 3600), ("day_s", day_s), ("max_w", max_w), ("min_w", min_w):
            if value >= 0 and usual:
                setattr(stay, "usual_" + name, value)
            if value >= 0 and not (usual and stay.plugged):
                setattr(stay, name, value)
        if not usual:
            if in_s >= 0:
                stay.day_s, stay.leave_ms = -1, self.night.now_ms + 1000 * in_s
                stay.floating = not self.night.sure
            stay.tries = 0
            stay.change()
            self._fix_departure()
        self._store()

    def _store(self) -> None:
        if not self.save():
            raise Refusal(live.NOT_STORED)

    def _wants_energy(self) -> bool:
        stay = self.stay
        return stay.left_j() > SLACK_J and not stay.asleep() and self.night.now_ms < stay.leave_ms

    def _short_j(self, until_ms: int) -> int:
        """What the car will still lack then, on its present schedule."""
        stay = self.stay
        granted_j = self.night.granted_j(min(until_ms, stay.leave_ms)) if stay.scheduled else 0
        return max(stay.left_j() - granted_j * stay.percent // 100, 0)

    def _poll(self, name: int, slot_ms: int, slots: int, now_ms: int, *day: int) -> bytes:
        night, stay, output = self.night, self.stay, self.output
        if not 0 < slots <= self.most_slots or not slot_ms:
            raise Refusal(TOO_LARGE)
        restarted = not night.sure
        self._day = day
        self._synchronize(name, slot_ms, slots, now_ms)
        wants = self._wants_energy()
        if wants:
            if self._short_j(stay.leave_ms) > stay.short_j + SLACK_J:
                stay.stale = True
            stale = stay.stale
        else:  # it holds capacity that it will not use
            stale = any(night.allowed_w[max(-(-now_ms // slot_ms), 0) : night.lease])
        flags = 0
        for flag in output.fault, stay.percent < 100, stay.asleep(), restarted, stale, wants, stay.plugged:
            flags = flags << 1 | bool(flag)
        return struct.pack(live.STATUS_LAYOUT, flags, output.draw_w, night.fallback_w, output.amp_w)

    def _synchronize(self, name: int, slot_ms: int, slots: int, now_ms: int) -> None:
        night, stay = self.night, self.stay
        changed = not night.sure
        later_ms = (name - night.name) * 1000
        lost_ms = night.set_clock(now_ms + later_ms)
        due = stay.plugged and stay.day_s < 0
        if stay.floating:
            stay.leave_ms += lost_ms
            stay.floating = False
        elif due and lost_ms > 3600000 and 0 <= night.now_ms - stay.leave_ms < lost_ms:
            self._end_stay()  # it was due to leave during a long outage, so this is another stay
            stay.plugged = True
        if (name, slot_ms, slots) != (night.name, night.slot_ms, night.slots):
            night.add(UNMET, self._overdue_j())  # so that the record reads the same once it is the last one
            night.begin(name, slot_ms, slots)
            stay.leave_ms -= later_ms
            stay.scheduled, self.squeezed, changed = False, -1, True
            stay.change()
        night.settle()
        self._fix_departure()
        if changed:
            self.save()

    def _meter(self, name: int) -> bytes:
        night = self.night
        if name != night.name:
            if name != night.last_name:
                raise Refusal(live.WRONG_NIGHT)
            return bytes(night.last_record)
        record = night.record[:]
        record[UNMET] = min(record[UNMET] + self._overdue_j(), 0xFFFFFFFF)
        return bytes(record)

    def _overdue_j(self) -> int:
        """What a car lacks would give its need away, so it is told only once the car is overdue."""
        night, stay = self.night, self.stay
        overdue = stay.day_s < 0 and night.now_ms >= min(stay.leave_ms, night.slots * night.slot_ms)
        return self._lack_j() if overdue else 0

    def _replan(self, name: int, first: int) -> None:
        night, stay = self.night, self.stay
        if name != night.name or not night.sure:
            raise Refusal(live.WRONG_NIGHT)
        from_ms = first * night.slot_ms
        need_j = self._short_j(from_ms) * 100 // stay.percent  # as an offer, to a car that takes less
        max_w, min_w = self._rates_w()
        self.planner.stays = []
        if self._wants_energy() and need_j > SLACK_J and from_ms < stay.leave_ms and min_w <= max_w:
            starts = max(MOST_STARTS - stay.starts, 0 if stay.drawing else 1)
            arrival_ms, departure_ms = 1000 * name + from_ms, 1000 * name + stay.leave_ms
            self.planner.stays = [
                Need(arrival_ms, departure_ms, need_j / 3.6e6, max_w / 1e3, min_w / 1e3, starts, stay.drawing)
            ]
        stay.asked = True

    def _commit(self, payload: "bytes | memoryview", raising: bool) -> None:
        night, stay = self.night, self.stay
        name, first, lease, fallback_w, unit_w = struct.unpack_from(live.GRANT_LAYOUT, payload)
        count = (len(payload) - _GRANT_HEAD) // 2
        if name != night.name:
            raise Refusal(live.WRONG_NIGHT)
        if max(first + count, lease) > night.slots:
            raise Refusal(MALFORMED)
        allowed_w, changed = night.allowed_w, False
        for slot in range(first, first + count):
            at = _GRANT_HEAD + 2 * (slot - first)
            watts = (payload[at] | payload[at + 1] << 8) * unit_w if slot < lease else fallback_w
            if watts < allowed_w[slot] or (raising and watts > allowed_w[slot]):
                allowed_w[slot], changed = watts, True
        if fallback_w < night.fallback_w or (raising and fallback_w > night.fallback_w):
            night.fallback_w, changed = fallback_w, True
        if raising and first + count == night.slots:  # the last part of a schedule
            night.lease = lease
            if stay.asked and stay.plugged:
                changed = changed or stay.stale
                stay.scheduled, stay.stale, stay.asked = True, False, False
                stay.short_j = self._short_j(stay.leave_ms)
        # The host lends what a board gives up to others, so that must not come back after a power cut.
        self._owed = self._owed or changed
        if self._owed:
            self._store()
            self._owed = False
