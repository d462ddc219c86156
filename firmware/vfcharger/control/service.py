"""Answers the coordinator's and the driver's live requests. docs/outputs.md describes each.

It tells the planner what the car needs, and never reads the planner's schedule: only a grant sets the power.
"""

import struct

from vfcharger.control.follower import ScheduleFollower
from vfcharger.control.stay import NEGLIGIBLE_J
from vfcharger.planning.need import MAX_STARTS, Need
from vfwire import live
from vfwire.messages import MALFORMED, TOO_LARGE, UNSUPPORTED, Refusal, unpack_request

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Protocol

    from vfcharger.control.store import StateStore
    from vfcharger.outputs import ChargerOutput

    class NeedsHolder(Protocol):
        """All that this service uses of the planner."""

        stays: list[Need]


_U16_BYTES = 2
_LONG_OUTAGE_MS = 3600000


def _unless_negative(new: int, old: int) -> int:
    return old if new < 0 else new


class ControlService(ScheduleFollower):
    family = 2

    def __init__(
        self, output: "ChargerOutput", store: "StateStore", planner: "NeedsHolder", max_slots: int
    ) -> None:
        super().__init__(output, store)
        self.planner, self.max_slots = planner, max_slots
        self._allowance_unsaved = False

    def handle(self, kind: int, payload: "bytes | memoryview") -> bytes:
        if kind == live.POLL:
            return self._poll(*unpack_request(live.POLL_LAYOUT, payload))
        if kind == live.METER:
            return self._meter(*unpack_request(live.NIGHT_LAYOUT, payload))
        if kind == live.DESCRIBE and not len(payload):
            return self._describe()
        if kind == live.REPLAN:
            self._replan(*unpack_request(live.SLOT_LAYOUT, payload))
        elif kind in (live.LOWER, live.GRANT):
            self._set_allowance(payload, kind == live.GRANT)
        elif kind == live.DRIVER:
            self.set_driver(*unpack_request(live.DRIVER_LAYOUT, payload))
        else:
            raise Refusal(live.NOT_SIMULATED if kind == live.SIMULATE else UNSUPPORTED)
        return b""

    def set_driver(
        self, is_default: int, need_wh: int, leave_day_s: int, leave_in_s: int, max_w: int, min_w: int
    ) -> None:
        """Change the default, or this stay (the next, if no car is here). Negative values are skipped."""
        if is_default > 1:
            raise Refusal(UNSUPPORTED)
        stay = self.stay
        if is_default:
            stay.default_need_j = _unless_negative(3600 * need_wh, stay.default_need_j)
            stay.default_leave_day_s = _unless_negative(leave_day_s, stay.default_leave_day_s)
            stay.default_max_w = _unless_negative(max_w, stay.default_max_w)
            stay.default_min_w = _unless_negative(min_w, stay.default_min_w)
        if not (is_default and stay.plugged):
            stay.need_j = _unless_negative(3600 * need_wh, stay.need_j)
            stay.leave_day_s = _unless_negative(leave_day_s, stay.leave_day_s)
            stay.max_w = _unless_negative(max_w, stay.max_w)
            stay.min_w = _unless_negative(min_w, stay.min_w)
        if not is_default:
            if leave_in_s >= 0:
                stay.leave_day_s, stay.leave_ms = -1, self.night.now_ms + 1000 * leave_in_s
                stay.leave_unsynced = not self.night.synced
            stay.no_draws = 0
            stay.mark_stale()
            self._resolve_departure()
        self._save_or_refuse()

    def _save_or_refuse(self) -> None:
        if not self.save():
            raise Refusal(live.NOT_STORED)

    def _describe(self) -> bytes:
        output = self.output
        min_da = 10 * output.min_w // output.amp_w
        phases = max(round(output.phases), 1)
        return struct.pack(live.DESCRIPTION_LAYOUT, min_da, output.step_da, phases, self.max_slots)

    def _wants_energy(self) -> bool:
        stay = self.stay
        return stay.remaining_j() > NEGLIGIBLE_J and not stay.asleep() and self.night.now_ms < stay.leave_ms

    def _short_j(self, until_ms: int) -> int:
        """What the car will still need at that time, if it follows its present schedule."""
        stay = self.stay
        granted_j = self.night.granted_j(min(until_ms, stay.leave_ms)) if stay.scheduled else 0
        return max(stay.remaining_j() - granted_j * stay.uptake_percent // 100, 0)

    def _poll(
        self, night_id: int, slot_ms: int, slots: int, now_ms: int, start_day_s: int, change_s: int, by_s: int
    ) -> bytes:
        night, stay, output = self.night, self.stay, self.output
        if not 0 < slots <= self.max_slots or not slot_ms:
            raise Refusal(TOO_LARGE)
        restarted = not night.synced
        self._start_day_s, self._clock_change_s, self._clock_change_by_s = start_day_s, change_s, by_s
        self._synchronize(night_id, slot_ms, slots, now_ms)
        wants_energy = self._wants_energy()
        if wants_energy:
            if self._short_j(stay.leave_ms) > stay.planned_short_j + NEGLIGIBLE_J:
                stay.stale = True
            stale = stay.stale
        else:  # a new plan would free any capacity that it holds in later slots
            stale = any(night.allowed_w[max(-(-now_ms // slot_ms), 0) : night.lease])
        flags = (
            live.PLUGGED * stay.plugged
            | live.WANTS_ENERGY * wants_energy
            | live.STALE * stale
            | live.RESTARTED * restarted
            | live.ASLEEP * stay.asleep()
            | live.DRAWS_LESS * (stay.uptake_percent < 100)
            | live.FAULT * output.fault
        )
        return struct.pack(live.STATUS_LAYOUT, flags, output.draw_w, night.fallback_w, output.amp_w)

    def _synchronize(self, night_id: int, slot_ms: int, slots: int, now_ms: int) -> None:
        """Take the host's time, and go on to its night if that is a new one."""
        night, stay = self.night, self.stay
        changed = not night.synced
        later_ms = (night_id - night.id) * 1000
        lost_ms = night.set_clock(now_ms + later_ms)
        has_departure = stay.plugged and stay.leave_day_s < 0
        if stay.leave_unsynced:
            stay.leave_ms += lost_ms
            stay.leave_unsynced = False
        elif has_departure and lost_ms > _LONG_OUTAGE_MS and 0 <= night.now_ms - stay.leave_ms < lost_ms:
            self._end_stay()  # the car was due to leave during the outage, so this is taken to be another
            stay.plugged = True
        if (night_id, slot_ms, slots) != (night.id, night.slot_ms, night.slots):
            night.begin(night_id, slot_ms, slots, self._overdue_j())
            stay.leave_ms -= later_ms
            stay.scheduled, self.boosted_slot, changed = False, -1, True
            stay.mark_stale()
        night.spread_pending()
        self._resolve_departure()
        if changed:
            self.save()

    def _meter(self, night_id: int) -> bytes:
        if night_id == self.night.id:
            return self.night.reading(self._overdue_j())
        if night_id == self.night.last_id:
            return self.night.last_reading
        raise Refusal(live.WRONG_NIGHT)

    def _overdue_j(self) -> int:
        """What the car still needs, once its departure or the night's end has passed. Until then, 0."""
        night, stay = self.night, self.stay
        overdue = stay.leave_day_s < 0 and night.now_ms >= min(stay.leave_ms, night.slots * night.slot_ms)
        return self._unmet_j() if overdue else 0

    def _replan(self, night_id: int, first_slot: int) -> None:
        """Give the planner the energy that will still be missing when `first_slot` begins."""
        night, stay = self.night, self.stay
        if night_id != night.id or not night.synced:
            raise Refusal(live.WRONG_NIGHT)
        from_ms = first_slot * night.slot_ms
        need_j = self._short_j(from_ms) * 100 // stay.uptake_percent  # a car that takes less is offered more
        max_w, min_w = self._max_w(), self._min_w()
        self.planner.stays = []
        if self._wants_energy() and need_j > NEGLIGIBLE_J and from_ms < stay.leave_ms and min_w <= max_w:
            starts = max(MAX_STARTS - stay.starts, 0 if stay.drawing else 1)
            arrival_ms, departure_ms = 1000 * night_id + from_ms, 1000 * night_id + stay.leave_ms
            self.planner.stays = [
                Need(arrival_ms, departure_ms, need_j / 3.6e6, max_w / 1e3, min_w / 1e3, starts, stay.drawing)
            ]
        stay.replanning = True

    def _set_allowance(self, payload: "bytes | memoryview", may_raise: bool) -> None:
        """Apply GRANT or, without `may_raise`, LOWER."""
        night, stay = self.night, self.stay
        night_id, first, lease, fallback_w, unit_w = unpack_request(live.GRANT_LAYOUT, payload, _U16_BYTES)
        units_at = struct.calcsize(live.GRANT_LAYOUT)
        end = first + (len(payload) - units_at) // _U16_BYTES
        if night_id != night.id:
            raise Refusal(live.WRONG_NIGHT)
        if max(end, lease) > night.slots:
            raise Refusal(MALFORMED)
        allowed_w, changed = night.allowed_w, False
        for slot in range(first, end):
            at = units_at + _U16_BYTES * (slot - first)
            watts = (payload[at] | payload[at + 1] << 8) * unit_w if slot < lease else fallback_w
            if watts < allowed_w[slot] or (may_raise and watts > allowed_w[slot]):
                allowed_w[slot], changed = watts, True
        if fallback_w < night.fallback_w or (may_raise and fallback_w > night.fallback_w):
            night.fallback_w, changed = fallback_w, True
        if may_raise and end == night.slots:  # the last part of a schedule
            night.lease = lease
            if stay.replanning and stay.plugged:
                changed = changed or stay.stale
                stay.scheduled, stay.stale, stay.replanning = True, False, False
                stay.planned_short_j = self._short_j(stay.leave_ms)
        # The host gives other boards what this one gives up, so a power cut must not undo the change.
        self._allowance_unsaved = self._allowance_unsaved or changed
        if self._allowance_unsaved:
            self._save_or_refuse()
            self._allowance_unsaved = False
