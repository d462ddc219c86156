"""Cuts the allowances when the feeder has less room than they were granted for. Nothing rises here."""

from dataclasses import dataclass

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints
from valleyfill.live.feeder_capacity import FeederCapacity, reliable_share
from valleyfill.live.power_range import PowerRange
from valleyfill.live.rounding import last_slots
from valleyfill.live.site import Statuses
from valleyfill.live.window_record import Allowances, WindowRecord

_ATTEMPTS = 4
_NEGLIGIBLE_KWH = 0.01
_WORTH_CUTTING = 0.2  # a charger that loads a limit less than this share of the most is left alone at first
_PRESSED_S = 3600  # a car with less slack than this is stopped last
_TRICKLE = 0.1  # of its rating: a car without a minimum is not cut below this while others have more to give


@dataclass(frozen=True)
class Urgency:
    """How much a cut would cost each car. Arrays are [charger]."""

    slack_s: Floats  # how long it could wait and still be charged at full rate; infinite if it needs nothing
    wants_energy: Bools
    running: Bools
    starts_left: Ints
    reliable: Floats  # [charger, slot] see FeederCapacity


def urgency_of(status: Statuses, record: WindowRecord, power: PowerRange, now_s: float) -> Urgency:
    """A board of version 0.1 states neither need nor departure, so its schedule stands for both."""
    window, scheduled_kw = record.window, record.allowances.scheduled_kw
    arrival_s = np.array([stays[-1].arrival_s if stays else now_s for stays in record.stays])
    drawn_kwh = (record.drawn_kw * (window.edges_s[1:] > arrival_s[:, None])).sum(axis=1) * window.slot_hours
    coming_kwh = scheduled_kw @ np.diff(window.edges_s.clip(min=now_s)) / 3600
    lacking_kwh = np.where(status.detailed, status.need_kwh - status.earlier_kwh - drawn_kwh, coming_kwh)
    leave_s = np.where(status.detailed, status.leave_s, window.edges_s[last_slots(scheduled_kw) + 1])
    slack_s = leave_s - now_s - 3600 * lacking_kwh / power.max_kw[:, 0].clip(min=1e-3)
    slack_s = np.where(status.wants_energy, slack_s, np.inf)
    # A car relieves no other phase from the slot in which it fills up. Its meter was read as this one began.
    ahead_kwh = (scheduled_kw * (window.edges_s[1:] > now_s)).cumsum(axis=1) * window.slot_hours
    outlasts = (ahead_kwh <= lacking_kwh[:, None] + _NEGLIGIBLE_KWH) | ~status.detailed[:, None]
    reliable = reliable_share(status)[:, None] * outlasts
    return Urgency(slack_s, status.wants_energy, status.draw_kw > 0, status.starts_left, reliable)


def cut_allowances(
    capacity: FeederCapacity,
    old: Allowances,
    first: int,
    heard: Bools,
    fallback_kw: Floats,
    cars: Urgency,
    power: PowerRange,
) -> Allowances:
    """Allowances that fit from slot `first` on, as far as those of the chargers that are `heard` can do that.

    No fallback is above `fallback_kw` [charger].
    """
    slots = np.arange(old.kw.shape[1])
    free, fallback_kw = heard[:, None] & (slots >= first), np.minimum(old.fallback_kw, fallback_kw)
    uncut_kw = np.where(free & ~old.leased, np.minimum(old.kw, fallback_kw[:, None]), old.kw)
    kw, floor_kw, reliable = uncut_kw.copy(), uncut_kw * ~free, cars.reliable * old.leased
    in_use = cars.wants_energy[:, None] & old.leased
    in_use[:, first] = cars.wants_energy | cars.running
    for attempt in range(_ATTEMPTS):
        if not (broken := capacity.broken_limits(kw, reliable, floor_kw)):
            break
        for slot, (rows, excess) in broken.items():
            running = cars.running if slot == first else kw[:, slot - 1] > 0
            cut = _SlotCut(kw[:, slot] * heard, rows, excess * (1 + 0.1 * attempt), power.in_slot(slot))
            kw[heard, slot] = cut.make(cars, in_use[:, slot], running)[heard]
    else:
        kw = capacity.trim_in_steps(kw, reliable, floor_kw, power)

    # A board has its fallback once its lease ends. So where that was cut, the lease runs on, at zero power.
    lease_slots = np.maximum(old.lease_slots, last_slots(kw < uncut_kw) + 1)
    kw[free & ~old.leased & (slots < lease_slots[:, None]) & ~in_use] = 0
    return Allowances(kw, lease_slots, fallback_kw)


class _SlotCut:
    """Takes `excess` [limit] off some limits. `rows` [limit, charger] is the headroom that one kW uses."""

    def __init__(self, kw: Floats, rows: Floats, excess: Floats, power: PowerRange) -> None:
        rows = rows * (kw > 0)
        self._rows = rows * (rows >= _WORTH_CUTTING * rows.max(axis=1, keepdims=True)) * (rows > 0)
        self._before_kw, self._kw, self._excess, self._power = kw, kw.copy(), excess, power

    def make(self, cars: Urgency, in_use: Bools, running: Bools) -> Floats:
        """Unused allowances go first. Cars are stopped only as far as their minimums do not all fit."""
        kw, power = self._kw, self._power
        self._lower(np.flatnonzero(~in_use), np.zeros(len(kw)))
        trickle_kw = np.where(power.min_kw > 0, power.min_kw, power.ceil(_TRICKLE * power.max_kw))
        least_kw = np.minimum(kw, trickle_kw)
        while len(stopped := self._next_stops(least_kw, cars, running)):
            kw[stopped] = least_kw[stopped] = 0
        self._lower(np.argsort(-cars.slack_s, kind="stable"), least_kw)
        return kw

    def _left(self, kw: Floats) -> Floats:
        """[limit] What is left of the excess under these allowances."""
        left: Floats = self._excess - self._rows @ (self._before_kw - kw)
        return left * (left > 1e-9)

    def _lower(self, order: Ints, least_kw: Floats) -> None:
        """Lowers these chargers in turn towards `least_kw` [charger], for one limit after another."""
        kw = self._kw
        for limit, row in enumerate(self._rows):
            relief = ((kw - least_kw) * row)[order]
            taken = (self._left(kw)[limit] - (relief.cumsum() - relief)).clip(0, relief)
            lowered, wanted_kw = order[taken > 1e-9], kw.copy()
            wanted_kw[lowered] -= taken[taken > 1e-9] / row[lowered]
            kw[lowered] = np.clip(self._power.floor(wanted_kw), least_kw, kw)[lowered]

    def _next_stops(self, least_kw: Floats, cars: Urgency, running: Bools) -> Ints:
        """Cars to stop, until one more limit holds with the rest at `least_kw` [charger].

        A car that has not started loses no start, so it goes first. One that is pressed for time goes last,
        and one that has no start left next to last. Then it is the car whose stop does most, such as one on
        three phases that are all over, and among equals the least urgent.
        """
        left, relief = self._left(least_kw), self._rows * least_kw
        mendable = (left > 0) & relief.any(axis=1)
        left, relief = left[mendable, None], relief[mendable]
        if not len(left):
            return np.zeros(0, dtype=np.intp)
        worth = np.minimum(relief, left).sum(axis=0)
        keys = -cars.slack_s, -(worth / worth.max()).round(1), cars.starts_left <= 0, running
        order = np.lexsort((*keys, cars.slack_s < _PRESSED_S))
        order = order[worth[order] > 0]
        enough = (relief[:, order].cumsum(axis=1) >= left - 1e-9).any(axis=0)
        stopped: Ints = order[: enough.argmax() + 1] if enough.any() else order
        return stopped
