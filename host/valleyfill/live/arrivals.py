"""What a new car is allowed between the poll that finds it and the first slot of its plan."""

from typing import NamedTuple

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints
from valleyfill.live.site import Statuses
from valleyfill.live.window_record import Allowances

_URGENT_SLOTS = 2  # a new car with no more time than this to spare does not wait for its plan


class ReportedNeeds(NamedTuple):
    """Two schedules for each car, [car, slot] from the present slot on, which show its need and its stay."""

    chargers: Ints  # [car]
    spread_kw: Floats  # its need spread evenly over its stay
    full_rate_kw: Floats  # its need drawn as fast as possible


class Arrivals:
    """Arrays are [charger]. None of this is stored: after a restart, every car is planned for anyway."""

    def __init__(self, chargers: int) -> None:
        self.departure_slots = np.zeros(
            chargers, dtype=np.intp
        )  # each car can charge in the slots before this
        self._queried = np.zeros(chargers, dtype=bool)  # a car there has been asked for its need
        self._waiting = np.zeros(chargers, dtype=bool)  # the car has asked for a plan, and has not had it yet
        self._interim_kw = np.full(chargers, np.nan)  # what it is allowed until its plan begins, if anything
        self._until = np.zeros(chargers, dtype=np.intp)  # the slot in which that plan begins

    def find_new(self, status: Statuses) -> Ints:
        """The cars to ask for their needs: those that want a plan, or after a restart all that charge."""
        self._waiting &= status.wants_energy
        self._interim_kw[~status.wants_energy] = np.nan
        self.departure_slots[status.heard & ~status.wants_energy] = 0
        new = np.flatnonzero(status.wants_energy & (~self._queried | (status.stale & ~self._waiting)))
        self._waiting[new], self._queried[new] = status.stale[new], True
        return new

    def admit(self, needs: ReportedNeeds, slot: int, old: Allowances, max_kw: Floats) -> None:
        """A car that cannot wait gets its full rate. One that can wait, and has no schedule, is paused.

        It does not get its fallback, which is meant for when no coordinator is there to plan.
        """
        chargers, stay_slots = needs.chargers, (needs.spread_kw > 0).sum(axis=1)
        spare_slots = stay_slots - (needs.full_rate_kw > 0).sum(axis=1)
        planned = old.scheduled_kw[chargers, slot + 1 :].any(axis=1)
        # A car with no schedule has stopped asking for one if the last coordinator died just after a grant.
        urgent = np.where(planned, self._waiting[chargers] & (spare_slots <= 0), spare_slots <= _URGENT_SLOTS)
        known = (self.departure_slots[chargers] > 0) | ~self._waiting[chargers]
        waiting_kw = np.where(planned | (known & (slot < old.lease_slots[chargers])), np.nan, 0)
        self._interim_kw[chargers] = np.where(urgent, max_kw[chargers], waiting_kw)
        self._until[chargers] = np.where(urgent, old.kw.shape[1], slot + 1)
        self.departure_slots[chargers] = slot + stay_slots

    def interim_kw(self, slot: int) -> Floats:
        """What each is to be allowed in this slot; NaN where it is to stay as it is."""
        return np.where(slot < self._until, self._interim_kw, np.nan)

    def planned(self, chargers: Bools, first_slot: int) -> None:
        self._waiting &= ~chargers
        self._until[chargers] = np.minimum(self._until[chargers], first_slot)
