"""Answers the coordinator's and the driver's live requests. docs/outputs.md describes each.

It tells the planner what the car needs, and never reads the planner's schedule: only a grant sets the power.
"""

import struct

from vfcharger.control.demand import CarDemand
from vfcharger.control.stay import NEGLIGIBLE_J
from vfwire import live
from vfwire.messages import MALFORMED, TOO_LARGE, UNSUPPORTED, Refusal, unpack_request

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Protocol

    from vfcharger.control.store import StateStore
    from vfcharger.outputs import ChargerOutput
    from vfcharger.planning.need import Need

    class NeedsHolder(Protocol):
        """All that this service uses of the planner."""

        stays: list[Need]


_U16_BYTES = 2
_LONG_OUTAGE_MS = 3600000
_UNMETERED_OUTAGE_MS = 60000  # in a longer one, another car may have come and started the meter from zero


def _unless_negative(new: int, old: int) -> int:
    return old if new < 0 else new


class ControlService(CarDemand):
    family = 2

    def __init__(
        self, output: "ChargerOutput", store: "StateStore", planner: "NeedsHolder", max_slots: int
    ) -> None:
        super().__init__(output, store)
        self.planner, self.max_slots = planner, max_slots
        self._allowance_unsaved = False

    def handle(self, kind: int, payload: "bytes | memoryview") -> bytes:
        if kind in (live.POLL, live.DETAILED_POLL):
            return self._poll(kind != live.POLL, *unpack_request(live.POLL_LAYOUT, payload))
        if kind == live.METER:
            return self._meter(*unpack_request(live.NIGHT_LAYOUT, payload))
        if kind == live.DESCRIBE and not len(payload):
            return self._describe()
        if kind in (live.REPLAN, live.ROLLING_REPLAN):
            self._replan(kind != live.REPLAN, *unpack_request(live.SLOT_LAYOUT, payload))
        elif kind in (live.LOWER, live.GRANT):
            self._set_allowance(payload, kind == live.GRANT)
        elif kind == live.DRIVER:
            self.set_driver(*unpack_request(live.DRIVER_LAYOUT, payload))
        elif kind == live.DRIVER_OPTIONS:
            self._set_options(*unpack_request(live.OPTIONS_LAYOUT, payload))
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
        self._forget_car(not is_default and self._unplugged_ms > 0)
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
            stay.try_again()
            self._resolve_departure()
        self._save_or_refuse()

    def _set_options(self, scope: int, phases: int, until_full: int, charge_now: int) -> None:
        """As `set_driver`, which follows this request and saves what both have changed."""
        if scope > live.NEW_CAR or phases > 3 or max(until_full, charge_now) > 1:
            raise Refusal(UNSUPPORTED)
        stay = self.stay
        self._forget_car(scope == live.NEW_CAR or (scope == live.THIS_STAY and self._unplugged_ms > 0))
        if scope == live.DEFAULT:
            stay.default_phases = _unless_negative(phases, stay.default_phases)
            stay.default_until_full = _unless_negative(until_full, stay.default_until_full)
            stay.default_charge_now = _unless_negative(charge_now, stay.default_charge_now)
        if not (scope == live.DEFAULT and stay.plugged):
            stay.phases = _unless_negative(phases, stay.phases)
            stay.until_full = _unless_negative(until_full, stay.until_full)
            stay.charge_now = _unless_negative(charge_now, stay.charge_now)

    def _forget_car(self, has_gone: bool) -> None:
        """A request that is made while the plug is out is for the next car, so the last one has gone."""
        if has_gone and self.stay.plugged:
            self.end_stay()
            self.sense(0)

    def _save_or_refuse(self) -> None:
        if not self.save():
            raise Refusal(live.NOT_STORED)

    def _describe(self) -> bytes:
        output = self.output
        min_da = 10 * output.min_w // output.amp_w
        phases = max(round(output.phases), 1)
        layout = live.DESCRIPTION_LAYOUT
        return struct.pack(layout, min_da, output.step_da, phases, self.max_slots, output.rise_ms)

    def _poll(
        self, detailed: bool, night_id: int, slot_ms: int, slots: int, now_ms: int, *clock: int
    ) -> bytes:
        night, stay, output = self.night, self.stay, self.output
        if not 0 < slots <= self.max_slots or not slot_ms:
            raise Refusal(TOO_LARGE)
        # The poll that rolls the window is the last that can tell of an estimate in the one that it ends.
        restarted, estimated = not night.synced, night.estimated
        self._start_day_s, self._clock_change_s, self._clock_change_by_s = clock
        changed, night.is_ceiling = night.is_ceiling != detailed, detailed
        if self._synchronize(night_id, slot_ms, slots, now_ms) or changed:
            self.save()
        wants_energy, spare_w = self._wants_energy(), self._spare_w()
        if wants_energy:
            if self._short_j(stay.leave_ms) > stay.planned_short_j + NEGLIGIBLE_J:
                stay.stale = True
            stale = stay.stale
        else:  # a new plan would free any capacity that it holds in later slots
            held_w = night.allowed_w[max(-(-now_ms // slot_ms), 0) : night.lease]
            stale = len(held_w) > 0 and max(held_w) > (spare_w and max(spare_w, night.fallback_w))
        flags = (
            live.PLUGGED * stay.plugged
            | live.WANTS_ENERGY * wants_energy
            | live.STALE * stale
            | live.RESTARTED * restarted
            | live.ASLEEP * stay.asleep()
            | live.DRAWS_LESS * (stay.uptake_percent < 100)
            | live.FAULT * (output.fault > 0)
        )
        draw_w = self._of_car(output.draw_w)
        status = struct.pack(live.STATUS_LAYOUT, flags, draw_w, night.fallback_w, output.amp_w)
        return status + self._details(spare_w, estimated or night.estimated) if detailed else status

    def _details(self, spare_w: int, estimated: bool) -> bytes:
        stay = self.stay
        flags = (
            live.FULL * stay.full()
            | live.WANTS_TRIAL * self._wants_trial()
            | live.ESTIMATED * estimated
            | live.UNTIL_FULL * stay.until_full
        )
        return struct.pack(
            live.DETAILS_LAYOUT,
            flags,
            self.output.fault,
            stay.number,
            self._starts_left(),
            stay.need_j // 3600 * stay.plugged,
            stay.earlier_j // 3600,
            stay.leave_ms // 1000 * stay.plugged,
            self._max_w(),
            self._min_w(),
            spare_w,
        )

    def _synchronize(self, night_id: int, slot_ms: int, slots: int, now_ms: int) -> bool:
        """Take the host's time, and its night if that is a new one. Returns whether there is news to save."""
        night, stay = self.night, self.stay
        changed = not night.synced
        later_ms = (night_id - night.id) * 1000
        lost_ms = night.set_clock(now_ms + later_ms)
        unmetered = night.id and lost_ms > _UNMETERED_OUTAGE_MS and stay.plugged and self.output.rise_ms
        has_departure = stay.plugged and stay.leave_day_s < 0
        if stay.leave_unsynced:
            stay.leave_ms += lost_ms
            stay.leave_unsynced = False
        elif has_departure and lost_ms > _LONG_OUTAGE_MS and 0 <= night.now_ms - stay.leave_ms < lost_ms:
            self.end_stay()  # the car was due to leave during the outage, so this is taken to be another
            stay.plugged = True
        if (night_id, slot_ms, slots) != (night.id, night.slot_ms, night.slots):
            night.begin(night_id, slot_ms, slots, self._overdue_j())
            stay.leave_ms -= later_ms
            stay.earlier_j = max(stay.delivered_j - night.pending_j, 0)  # what is pending is this night's
            self.boosted_slot, changed = -1, True
            if not night.lease:
                stay.scheduled = False
                stay.mark_stale()
        if unmetered:
            night.estimated = True
        night.spread_pending()
        self._resolve_departure()
        return changed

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

    def _replan(self, rolls: bool, night_id: int, first_slot: int) -> None:
        """Give the planner the energy that will still be missing when `first_slot` begins."""
        night, stay = self.night, self.stay
        if night_id != night.id or not night.synced:
            raise Refusal(live.WRONG_NIGHT)
        self.planner.stays = self._needs(first_slot * night.slot_ms, rolls)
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
