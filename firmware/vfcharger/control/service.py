"""Answers the coordinator's and the driver's live requests. docs/outputs.md describes each.

It tells the planner what the car needs, and never reads the planner's schedule: only a grant sets the power.
"""

import struct

from vfcharger.control.follower import PREHEAT_MS, ScheduleFollower
from vfcharger.control.stay import NEGLIGIBLE_J
from vfcharger.planning.need import MAX_STARTS, Need
from vfwire import live
from vfwire.messages import MALFORMED, TOO_LARGE, UNSUPPORTED, Refusal, unpack_request
from vfwire.output_faults import DISABLED, STOP_BUTTON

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
_LARGE_BATTERY_J = 75 * 3600000  # a car that is to be full is left the time to take this much in all
# A car is tried early unless a quarter of its highest power would give it one and a half times its need.
_TRIAL_DIVISOR = 6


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
        if kind in (live.POLL, live.DETAILED_POLL):
            return self._poll(kind != live.POLL, *unpack_request(live.POLL_LAYOUT, payload))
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

    def _wants_energy(self) -> bool:
        stay = self.stay
        idle = stay.asleep() or stay.full() or self.output.fault in (STOP_BUTTON, DISABLED)
        return stay.remaining_j() > NEGLIGIBLE_J and not idle and self.night.now_ms < stay.leave_ms

    def _running(self) -> bool:
        """Whether the car draws, or is about to in a slot that is under way."""
        return self.stay.drawing or (
            self.night.now_ms % self.night.slot_ms > 0 and self._choose_offer()[0] > 0
        )

    def _starts_left(self) -> int:
        """A car that is paused can always be started once more, so that it is not left uncharged."""
        stay, running = self.stay, self._running()
        return max(MAX_STARTS - stay.starts - (running > stay.drawing), 1 - running)

    def _wants_trial(self) -> bool:
        """Whether the car should be tried now, since its schedule would find out too late that it is weak."""
        night, stay = self.night, self.stay
        if stay.tried or (stay.starts and not stay.drawing) or not (stay.scheduled and self._wants_energy()):
            return False
        slot = max(night.now_ms // night.slot_ms + 1, 0)
        while slot < night.lease and not night.allowed_w[slot]:
            slot += 1
        least_w = self._max_w() // _TRIAL_DIVISOR
        return 1000 * stay.remaining_j() > least_w * (stay.leave_ms - slot * night.slot_ms)

    def _top_up_ms(self) -> int:
        """The time to keep for filling the car after its guessed need, or 0 if there is too little."""
        night, stay = self.night, self.stay
        if not stay.until_full:
            return 0
        draw_w = max(self._max_w() * stay.uptake_percent // 100, 1)
        top_up_ms = 1000 * max(_LARGE_BATTERY_J - stay.need_j, stay.need_j // 4) // draw_w
        time_ms = stay.leave_ms - top_up_ms - max(night.now_ms, 0) - 2 * night.slot_ms
        return top_up_ms * (1000 * stay.remaining_j() < draw_w * time_ms)

    def _spare_w(self) -> int:
        """The power that the car can use beyond any schedule, if the other cars leave room for it."""
        night, stay, max_w = self.night, self.stay, self._max_w()
        if not (stay.plugged and night.is_ceiling and night.now_ms < stay.leave_ms):
            return 0
        if self._wants_energy():
            return max_w * (stay.charge_now or (stay.until_full and not self._top_up_ms()))
        idle = stay.asleep() or stay.full()
        if stay.until_full and not idle:
            return max_w
        may_draw = idle or self._leaves_within(PREHEAT_MS + night.slot_ms)
        return min(self._min_w() or 6 * self.output.amp_w, max_w) * may_draw

    def _short_j(self, until_ms: int) -> int:
        """What the car will still need at that time, if it follows its present schedule."""
        stay = self.stay
        granted_j = self.night.granted_j(min(until_ms, stay.leave_ms), self.output.rise_ms) * stay.scheduled
        return max(stay.remaining_j() - granted_j * stay.uptake_percent // 100, 0)

    def _poll(
        self, detailed: bool, night_id: int, slot_ms: int, slots: int, now_ms: int, *clock: int
    ) -> bytes:
        night, stay, output = self.night, self.stay, self.output
        if not 0 < slots <= self.max_slots or not slot_ms:
            raise Refusal(TOO_LARGE)
        restarted = not night.synced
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
        return status + self._details(spare_w) if detailed else status

    def _details(self, spare_w: int) -> bytes:
        stay = self.stay
        flags = (
            live.FULL * stay.full()
            | live.WANTS_TRIAL * self._wants_trial()
            | live.ESTIMATED * self.night.estimated
            | live.UNTIL_FULL * stay.until_full
        )
        return struct.pack(
            live.DETAILS_LAYOUT,
            flags,
            self.output.fault,
            self._starts_left(),
            max(stay.need_j - stay.earlier_j, 0) // 3600 * stay.plugged,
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
            stay.scheduled, self.boosted_slot, changed = False, -1, True
            stay.mark_stale()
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
            leave_ms = stay.leave_ms - self._top_up_ms()
            part_ms = leave_ms % night.slot_ms
            # Under a ceiling a car holds its power for the whole of a slot, however soon it leaves. So the
            # slot that it leaves in is planned only if the others are not enough, and then as a whole one.
            partial = 0 < 64 * part_ms < 63 * night.slot_ms and leave_ms < night.slots * night.slot_ms
            if night.is_ceiling and partial:
                leave_ms -= part_ms
                if 1000 * need_j > max_w * (leave_ms - from_ms):
                    leave_ms += night.slot_ms
                    need_j += min(max_w, 1000 * need_j // part_ms) * (night.slot_ms - part_ms) // 1000
            starts = self._starts_left() - (night.is_ceiling and not stay.starts)  # one is kept for a trial
            night_ms, running = 1000 * night_id, self._running()
            rates_kw = max_w / 1e3, min_w / 1e3
            self.planner.stays = [
                Need(night_ms + from_ms, night_ms + leave_ms, need_j / 3.6e6, *rates_kw, starts, running)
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
