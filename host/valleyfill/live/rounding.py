"""Turns planned mean powers into powers that the chargers can offer, and makes up the energy that this loses.

A planner knows a charger's minimum, but not its step of current, the time that a car takes to follow an
increase, or that a short last slot still needs the whole minimum. Energy is in kW x slots.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints
from valleyfill.live.free_room import FreeRoom
from valleyfill.live.power_range import WATT_KW, PowerRange

NEGLIGIBLE = 10 * WATT_KW  # of a need
_LAG_MARGIN = 1.02  # a real car may draw this much under its offer before its board plans for that


@dataclass(frozen=True)
class Demand:
    """What the cars want of the slots that are being planned. It is zero for every other slot and charger."""

    plan_kw: Floats  # [charger, slot] as the boards planned it
    need: Floats  # [charger] all that the car lacks, or zero if its schedule is already rounded
    presence: Floats  # [charger, slot] the part of the slot for which it can be counted on to be there
    starts_left: Ints  # [charger]
    running: Bools  # [charger] it draws now, so going on costs no start
    spare_kw: Floats  # [charger] see Status.spare_w


def delivered(kw: Floats, demand: Demand, power: PowerRange) -> Floats:
    """[charger, slot] The energy that a car draws in each slot, if it needs all that it is offered."""
    rises_kw = np.diff(kw, prepend=0).clip(min=0)
    energy: Floats = (kw * demand.presence - rises_kw * power.rise_share).clip(min=0)
    return energy


class _Reach(IntEnum):
    """The slots in which a car may be given more."""

    ON = 0  # those in which it is on already
    BESIDE = 1  # and those next to them
    ANYWHERE = 2  # and any other, while it has starts left


class Rounding:
    """Raises `kw` [charger, slot] from the slot `first` on, in place, as far as `room` allows."""

    def __init__(self, kw: Floats, first: int, demand: Demand, power: PowerRange, room: FreeRoom) -> None:
        self._kw, self._first, self._demand, self._power, self._room = kw, first, demand, power, room
        self._slots = range(first, kw.shape[1])

    def round_up(self) -> None:
        """Raises some cars by a step in each slot, so that each car and each slot keeps its planned energy.

        What a car gets too much or too little is carried forward, and its last slot is rounded up.
        """
        kw, power = self._kw, self._power
        plan_kw = self._demand.plan_kw * (self._demand.need > 0)[:, None]
        step_kw, rise_share, last = power.step_kw[:, 0], power.rise_share[:, 0], last_slots(plan_kw)
        owed, before_kw = np.zeros(len(kw)), kw[:, self._first - 1] * (self._first > 0)
        for slot in self._slots:
            owed += plan_kw[:, slot]
            # A short last slot is worth a start only if it has half of the minimum's energy.
            on = (plan_kw[:, slot] > 0) & (
                (before_kw > 0) | (2 * plan_kw[:, slot] >= power.in_slot(slot).min_kw)
            )
            lacking_kw = (owed + rise_share * (owed - before_kw).clip(min=0) - kw[:, slot]) * on
            steps, fraction = np.divmod(lacking_kw / step_kw + 1e-6, 1)
            order = np.argsort(-fraction, kind="stable")
            steps = np.where((last == slot) & (fraction > 2e-6), steps + 1, steps).clip(min=0)
            may_rise = (lacking_kw > steps * step_kw)[order]
            rises_kw = step_kw[order] * may_rise
            left_kw = (lacking_kw - steps * step_kw)[last > slot].sum()
            steps[order] += may_rise & (rises_kw.cumsum() - rises_kw / 2 < left_kw)
            self.raise_to(slot, order, kw[:, slot] + steps * step_kw)
            owed -= (kw[:, slot] - rise_share * (kw[:, slot] - before_kw).clip(min=0)) * (
                plan_kw[:, slot] > 0
            )
            before_kw = kw[:, slot]

    def make_up(self) -> None:
        """Gives each car what it still lacks, where there is room, and with as few new starts as may be."""
        planned, most_kw = self._demand.plan_kw > 0, self._power.max_kw[:, 0]
        for slots, allowed, reach in (
            (self._slots, False, _Reach.ON),
            (self._slots, False, _Reach.BESIDE),
            (self._slots[::-1], False, _Reach.BESIDE),
            (self._slots, planned, _Reach.ON),
            (self._slots, False, _Reach.ANYWHERE),
        ):
            lacking = self._demand.need - delivered(self._kw, self._demand, self._power).sum(axis=1)
            self._add(slots, lacking * (lacking > NEGLIGIBLE), most_kw, allowed, reach)

    def add_margin(self) -> None:
        """Raises each real car's last slot. That costs no energy, since a car stops at its need.

        A car that has no slot after its last could not catch up, so it gets the rest in earlier slots.
        """
        demand, kw, power = self._demand, self._kw, self._power

        def margin() -> Floats:
            lacking = _LAG_MARGIN * demand.need - delivered(kw, demand, power).sum(axis=1)
            return np.where(power.rise_share[:, 0] > 0, lacking.clip(min=0), 0)

        lacking, last = margin(), last_slots(kw)
        for slot in np.unique(last[(lacking > 0) & (last >= self._first)]).tolist():
            self.raise_to(slot, np.flatnonzero((last == slot) & (lacking > 0)), kw[:, slot] + lacking)
        at_full_rate = kw[np.arange(len(kw)), last] >= power.floor(power.max_kw)[:, 0] - WATT_KW
        no_time = at_full_rate & (last >= last_slots(demand.presence > 0.5))
        self._add(self._slots[::-1], margin() * no_time, power.max_kw[:, 0], False, _Reach.ON)

    def add_spare(self) -> None:
        """Gives the room that is left to cars that are to charge now, and then to those that may draw."""
        demand = self._demand
        hurried = (demand.spare_kw > 0) & (demand.need > 0)
        self._add(self._slots, demand.need * hurried, demand.spare_kw, False, _Reach.ANYWHERE)
        idle = np.where((demand.spare_kw > 0) & ~hurried, np.inf, 0)
        self._add(self._slots, idle, demand.spare_kw, True, _Reach.ON)

    def raise_to(self, slot: int, order: Ints, wanted_kw: Floats) -> Floats:
        """Raises these chargers, in turn, towards `wanted_kw` [charger]. Returns what each charger gained."""
        return raise_in_slot(self._kw, slot, order, wanted_kw, self._power.in_slot(slot), self._room)

    def _add(
        self, slots: Iterable[int], lacking: Floats, most_kw: Floats, allowed: Bools | bool, reach: _Reach
    ) -> None:
        """Adds up to `lacking` [charger] in slots within `reach`, or `allowed` [charger, slot]."""
        kw, demand = self._kw, self._demand
        allowed = np.broadcast_to(allowed, kw.shape)
        for slot in slots:
            if not (lacking > 0).any():
                return
            usable = allowed[:, slot] | (kw[:, slot] > 0)
            if reach >= _Reach.BESIDE:
                on = np.column_stack(
                    [demand.running, kw[:, self._first :] > 0, np.zeros(len(kw), dtype=bool)]
                )
                usable |= on[:, slot - self._first] | on[:, slot - self._first + 2]
                if reach == _Reach.ANYWHERE:
                    starts = (on[:, 1:] > on[:, :-1]).sum(axis=1)
                    usable |= (starts < demand.starts_left) | (self._power.min_kw[:, 0] == 0)
            gain = demand.presence[:, slot] - self._power.rise_share[:, 0]
            order = np.flatnonzero(usable & (lacking > 0) & (gain > 0))
            order = order[np.argsort(-lacking[order] / demand.need[order].clip(min=1e-9), kind="stable")]
            wanted_kw = np.minimum(kw[:, slot] + lacking / gain.clip(min=1e-9), most_kw)
            lacking = lacking - gain * self.raise_to(slot, order, wanted_kw)


def last_slots(values: Floats | Bools) -> Ints:
    """[row] The index of each row's last value that is not zero, or -1."""
    ends: Ints = ((values != 0) * np.arange(1, values.shape[1] + 1)).max(axis=1, initial=0)
    return ends - 1


def raise_in_slot(
    kw: Floats, slot: int, order: Ints, wanted_kw: Floats, power: PowerRange, room: FreeRoom
) -> Floats:
    """Raises the chargers of `order` in turn towards `wanted_kw` [charger]. Returns what each has gained."""
    before_kw = kw[:, slot].copy()
    wanted_kw = power.ceil(wanted_kw)
    while len(order := order[wanted_kw[order] > kw[order, slot]]):
        wanted_kw[order] = kw[order, slot] + room.most_kw(slot, order, wanted_kw[order] - kw[order, slot])
        wanted_kw = power.floor(wanted_kw)
        order = order[wanted_kw[order] > kw[order, slot]]
        if not len(taken := order[room.take(slot, order, wanted_kw[order] - kw[order, slot])]):
            break
        kw[taken, slot] = wanted_kw[taken]
    gained_kw: Floats = kw[:, slot] - before_kw
    return gained_kw
