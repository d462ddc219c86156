"""Turns planned mean powers into powers that the chargers can offer, and makes up the energy that this loses.

A planner knows a charger's minimum, but not its step of current, the time that a car takes to follow an
increase, or that a short last slot still needs the whole minimum. Energy is in kW x slots.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints
from valleyfill.live.free_room import FreeRoom
from valleyfill.live.power_range import WATT_KW, PowerRange

_LAG_MARGIN = 1.02  # a real car may draw this much under its offer before its board plans for that


@dataclass(frozen=True)
class Demand:
    """What the cars want of the slots that are being planned. It is zero for every other slot and charger."""

    plan_kw: Floats  # [charger, slot] as the boards planned it
    need: Floats  # [charger] all that the car lacks, even if the plan leaves it short
    presence: Floats  # [charger, slot] the part of the slot for which it can be counted on to be there
    starts_left: Ints  # [charger]
    running: Bools  # [charger] it draws now, so going on costs no start
    spare_kw: Floats  # [charger] see Status.spare_w


class Rounding:
    """Raises `kw` [charger, slot] from the slot `first` on, in place, as far as `room` allows."""

    def __init__(self, kw: Floats, first: int, demand: Demand, power: PowerRange, room: FreeRoom) -> None:
        self._kw, self._first, self._demand, self._power, self._room = kw, first, demand, power, room
        self._slots = range(first, kw.shape[1])
        self._need = demand.need * np.where(power.rise_share[:, 0] > 0, _LAG_MARGIN, 1)

    def delivered(self, kw: Floats) -> Floats:
        """[charger, slot] The energy that a car draws in each slot, if it needs all that it is offered."""
        rises_kw = np.diff(kw, prepend=0).clip(min=0)
        energy: Floats = (kw * self._demand.presence - rises_kw * self._power.rise_share).clip(min=0)
        return energy

    def round_up(self) -> None:
        """Raises some cars by a step in each slot, so that each car and each slot keeps its planned sum."""
        kw, demand, step_kw = self._kw, self._demand, self._power.step_kw[:, 0]
        plan_kw = demand.plan_kw * (kw > 0)
        # Each schedule grows by what its car would lack, to a whole number of steps.
        planned = (demand.plan_kw * demand.presence).sum(axis=1)
        wanted = planned * np.divide(self._need, demand.need, out=np.ones(len(kw)), where=demand.need > 0)
        total = plan_kw.sum(axis=1)
        grown = total + (wanted - self.delivered(plan_kw).sum(axis=1)).clip(min=0)
        plan_kw *= (np.ceil(grown / step_kw - 1e-6) * step_kw / total.clip(min=1e-9))[:, None]
        later = plan_kw[:, ::-1].cumsum(axis=1)[:, ::-1] - plan_kw
        owed = np.zeros(len(kw))
        for slot in self._slots:
            owed += (plan_kw[:, slot] - kw[:, slot]) * (plan_kw[:, slot] > 0)
            owing = owed * (plan_kw[:, slot] > 0)
            steps = owing / step_kw
            fraction = np.where(later[:, slot] > 1e-9, steps % 1, np.ceil(steps % 1 - 1e-6)) * (steps > 0)
            order = np.argsort(-fraction, kind="stable")
            whole_kw = np.floor(steps).clip(min=0) * step_kw
            up = np.cumsum(step_kw[order]) - step_kw[order] / 2 < (owing - whole_kw).sum()
            whole_kw[order] += step_kw[order] * ((up & (fraction[order] > 0)) | (fraction[order] == 1))
            owed -= self.raise_to(slot, order, kw[:, slot] + whole_kw)

    def make_up(self) -> None:
        """Gives each car what it still lacks, where there is room, and with as few new starts as may be."""
        planned, most_kw = self._demand.plan_kw > 0, self._power.max_kw[:, 0]
        for slots, allowed, beside, anywhere in (
            (self._slots, planned, False, False),
            (self._slots, False, True, False),
            (self._slots[::-1], False, True, False),
            (self._slots, False, True, True),
        ):
            delivered = self.delivered(self._kw).sum(axis=1)
            lacking = (self._need - delivered) * (self._demand.need - delivered > 10 * WATT_KW)
            self._add(slots, lacking, most_kw, allowed, beside=beside, anywhere=anywhere)

    def add_spare(self) -> None:
        """Gives the room that is left to cars that are to charge now, and then to those that may draw."""
        demand = self._demand
        hurried = (demand.spare_kw > 0) & (demand.need > 0)
        self._add(self._slots, self._need * hurried, demand.spare_kw, False, beside=True, anywhere=True)
        idle = np.where((demand.spare_kw > 0) & ~hurried, np.inf, 0)
        self._add(self._slots, idle, demand.spare_kw, True, beside=True, anywhere=True)

    def raise_to(self, slot: int, order: Ints, wanted_kw: Floats) -> Floats:
        """Raises these chargers, in turn, towards `wanted_kw` [charger]. Returns what each charger gained."""
        return raise_in_slot(self._kw, slot, order, wanted_kw, self._power.in_slot(slot), self._room)

    def _add(
        self,
        slots: Iterable[int],
        lacking: Floats,
        most_kw: Floats,
        allowed: Bools | bool,
        *,
        beside: bool,
        anywhere: bool,
    ) -> None:
        """Adds up to `lacking` [charger] in slots that are on or `allowed` [charger, slot].

        With `beside` a slot next to one that is on will do, and with `anywhere` any, while starts are left.
        """
        kw, demand = self._kw, self._demand
        allowed = np.broadcast_to(allowed, kw.shape)
        for slot in slots:
            if not (lacking > 0).any():
                return
            usable = allowed[:, slot] | (kw[:, slot] > 0)
            if beside:
                on = np.column_stack(
                    [demand.running, kw[:, self._first :] > 0, np.zeros(len(kw), dtype=bool)]
                )
                usable |= on[:, slot - self._first] | on[:, slot - self._first + 2]
                if anywhere:
                    starts = (on[:, 1:] > on[:, :-1]).sum(axis=1)
                    usable |= (starts < demand.starts_left) | (self._power.min_kw[:, 0] == 0)
            gain = demand.presence[:, slot] - self._power.rise_share[:, 0]
            order = np.flatnonzero(usable & (lacking > 0) & (gain > 0))
            order = order[np.argsort(-lacking[order] / demand.need[order].clip(min=1e-9), kind="stable")]
            wanted_kw = np.minimum(kw[:, slot] + lacking / gain.clip(min=1e-9), most_kw)
            lacking = lacking - gain * self.raise_to(slot, order, wanted_kw)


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
