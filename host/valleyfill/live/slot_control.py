"""Decides at each poll what must change in the slot under way, for which a new plan would be too late."""

import math

import numpy as np

from valleyfill.arrays import Bools, Floats
from valleyfill.live.arrivals import Arrivals
from valleyfill.live.feeder_capacity import FeederCapacity, reliable_share
from valleyfill.live.site import Statuses
from valleyfill.live.slot_allocation import SlotChanges
from valleyfill.live.trials import Trials, next_wake_s
from valleyfill.live.window_record import WindowRecord

SETTLING_S = 60  # a car that has not followed its schedule by then is not counted on
_LOOK_FOR_ROOM_S = 120  # how often room is looked for, for a car that is short in its last slot


class SlotControl:
    """Arrays are [charger]. None of this is stored. `set_capacity` must be called before the first poll."""

    def __init__(self, record: WindowRecord, arrivals: Arrivals) -> None:
        self._record, self._window, self._arrivals = record, record.window, arrivals
        chargers = len(record.stays)
        self.short = np.zeros(chargers, dtype=bool)  # the last plan leaves the car short
        self._trials, self._to_try = Trials(chargers, self._window), np.zeros(chargers, dtype=bool)
        self._changed_s = -math.inf  # when a slot was last changed

    def set_capacity(self, capacity: FeederCapacity) -> None:
        self._capacity = capacity
        self._last_inputs: tuple[int, bytes] | None = None  # with their slot

    def note_poll(self, status: Statuses, slot: int, now_s: float) -> None:
        self._trials.note_poll(status, slot, now_s)

    def note_plan(self, short: Bools) -> None:
        self.short = short
        self._trials.note_plan()

    def changes(self, status: Statuses, slot: int, unsure: Bools, now_s: float) -> SlotChanges | None:
        """None if nothing that bears on the allowances has changed since the last call."""
        trials, now_kw = self._trials, self._record.allowances.kw[:, slot]
        interim_kw = self._arrivals.interim_kw(slot)
        self._to_try = to_try = trials.next_cars(status, now_kw, self._planned_load_kw(slot))
        hurried = ((status.spare_kw > 0) & (status.spare_kw >= status.max_kw)) | self._last_chance(
            status, slot
        )
        urgent, paused = interim_kw > 0, interim_kw == 0
        changes = SlotChanges(
            slot=slot,
            ceiling_kw=np.where(
                urgent | trials.running | hurried, np.inf, np.where(paused, 0, trials.ended_kw)
            ),
            urgent_kw=np.nan_to_num(interim_kw),
            borrowed_kw=status.spare_kw * status.asleep * (next_wake_s(self._window, now_s) <= now_s),
            spare_kw=status.max_kw * (to_try | hurried),
            least_spare_kw=status.max_kw / 2 * (to_try & ~hurried),
            in_use=status.wants_energy | (status.draw_kw > 0),
            reliable=self._reliable(status, slot, now_s),
            departure_slots=self._arrivals.departure_slots,
        )
        wishes = urgent, status.heard & (changes.ceiling_kw < now_kw), changes.spare_kw, changes.borrowed_kw
        uncertain_kw = now_kw * (1 - changes.reliable) * self._capacity.unbalanced
        inputs = np.concatenate(
            [*wishes, uncertain_kw, status.heard & unsure, changes.in_use & hurried.any()]
        )
        before, self._last_inputs = self._last_inputs, (slot, inputs.tobytes())
        return changes if before is None or (before != self._last_inputs and inputs.any()) else None

    def note_change(self, changes: SlotChanges, holding: Bools, before_kw: Floats, now_s: float) -> Bools:
        """Call after the commit. Returns the chargers that have changed, other than by a trial or a pause."""
        after_kw = self._record.allowances.kw[:, changes.slot]
        self._trials.note_change(self._to_try, holding, before_kw, after_kw)
        if (after_kw != before_kw).any():
            self._changed_s = now_s
        changed: Bools = (after_kw != before_kw) & ~self._to_try & (changes.ceiling_kw >= before_kw)
        return changed

    def due_s(self, status: Statuses, slot: int, now_s: float) -> float:
        """When there may next be something to change, even if no charger has news by then."""
        unoffered = status.asleep & (status.spare_kw > self._record.allowances.kw[:, slot])
        may_fail_to_start = self._capacity.unbalanced and status.min_kw.any()
        due = (
            (self._trials.due_s(), True),
            (now_s + _LOOK_FOR_ROOM_S, self._last_chance(status, slot).any()),
            (next_wake_s(self._window, now_s), unoffered.any()),
            (self._window.edges_s[slot] + SETTLING_S, may_fail_to_start),
        )
        return min((at_s for at_s, wanted in due if wanted and at_s > now_s), default=math.inf)

    def _last_chance(self, status: Statuses, slot: int) -> Bools:
        """The car draws in its last slot and is short, so it takes any room that the others leave."""
        leaving = np.minimum(status.leave_s, self._window.end_s) <= self._window.edges_s[slot + 1]
        scheduled = self._record.allowances.scheduled_kw[:, slot] > 0
        last_chance: Bools = self.short & status.wants_energy & status.detailed & leaving & scheduled
        return last_chance

    def _planned_load_kw(self, slot: int) -> Floats:
        """[slot] The feeder's load: as metered before this slot, and as scheduled from there."""
        record, past = self._record, np.arange(self._window.slots) < slot
        cars_kw = np.where(past, record.drawn_kw, record.allowances.scheduled_kw).sum(axis=0)
        load_kw: Floats = self._capacity.grid.baseline_kw + cars_kw
        return load_kw

    def _reliable(self, status: Statuses, slot: int, now_s: float) -> Floats:
        old, reliable = self._record.allowances, reliable_share(status)
        if now_s - max(self._changed_s, self._window.edges_s[slot]) >= SETTLING_S:
            share = (status.draw_kw / old.kw[:, slot].clip(min=1e-9)).clip(max=1)
            reliable = np.where(old.kw[:, slot] > 0, share.round(1), reliable)
        return reliable * (slot < old.lease_slots)
