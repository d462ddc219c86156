"""Energy before flatness: charges cars sooner than planned, behind the limits that may turn out too tight.

Room that is left unused is lost for good. So each limit is tested against the pessimistic guess of the cars
to come. Its *deficit* is the headroom x slots that it would lack by some deadline, after the slot at hand.
Slots and energy are as in `Needs`.
"""

from typing import NamedTuple

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints, sum_by
from valleyfill.grid.base import Grid
from valleyfill.live.expected_cars import ExpectedCars
from valleyfill.live.limit_room import LimitRoom, cautious_rows
from valleyfill.live.needs import Needs, PresentCars
from valleyfill.live.power_range import WATT_KW
from valleyfill.live.rounding import NEGLIGIBLE

# A car is *behind* a limit if a kW of it loads the limit by this share of what a kW at the worst point does.
# Nearly every car lowers every voltage a little, and moving them all would raise a peak for little relief.
_BEHIND_RATING, _BEHIND_VOLTAGE = 0.25, 0.55
_USABLE = 0.95  # of the later room; steps of current and cars that leave in mid-slot waste the rest
_TRICKLE = 0.02  # a car with no minimum is kept on at this share of its highest rate


class _Deficits(NamedTuple):
    """Of the limits that have one."""

    amount: Floats  # [limit]
    weights: Floats  # [limit, car] the part of it that one kW x slot makes up; zero unless the car is behind
    useful: Floats  # [car] its energy that is due by a deadline for which one of its limits has a deficit


class EarlyCharging:
    """Acts on the first few `slots` of a plan."""

    def __init__(self, grid: Grid, rows: Floats, slots: int, expected: ExpectedCars | None) -> None:
        """`rows` [limit, point] are all of the grid's."""
        self._grid, self._slots = grid, min(slots, len(grid.baseline_kw) - 1)
        no_use = np.zeros((len(rows), len(grid.baseline_kw)))
        self._expected_use = expected.pessimistic_use(rows) if expected else no_use
        self._rows, self._cautious = rows.clip(min=0), cautious_rows(grid, rows)
        share = np.array([_BEHIND_VOLTAGE if limit.is_drop else _BEHIND_RATING for limit in grid.limits])
        self._weights = self._rows * (self._rows > (share * self._rows.max(axis=1))[:, None])

    def displaced_kw(self, cars: PresentCars, flat_kw: Floats) -> Floats:
        """[slot] How far a plan should stay below the cars' flat load, to allow for what `revise` will add.

        The cars behind the other limits then wait in place of those that go early, and the load stays flat.
        """
        early_kw, behind = self._revise(cars, np.zeros_like(cars.needs.cap_kw), is_final=False)
        # A plan divides each slot's load among all the cars, roughly by their needs.
        others_share = cars.needs.energy @ ~behind / max(cars.needs.energy.sum(), NEGLIGIBLE)
        if not (others_share and behind.any()):
            return np.zeros_like(flat_kw)
        planned_kw = (flat_kw - early_kw.sum(axis=0)).clip(min=0) / others_share
        displaced_kw: Floats = (flat_kw - planned_kw).clip(min=0)
        return displaced_kw

    def revise(self, cars: PresentCars, plan_kw: Floats) -> Floats:
        """`plan_kw` [car, slot], with energy moved from the end of the schedules into the first slots."""
        return self._revise(cars, plan_kw, is_final=True)[0]

    def _revise(self, cars: PresentCars, plan_kw: Floats, *, is_final: bool) -> tuple[Floats, Bools]:
        """Also returns the cars that were behind a limit with a deficit."""
        kw, behind = plan_kw.copy(), np.zeros(len(plan_kw), dtype=bool)
        point_kw, rows = self._at_points(cars, plan_kw), self._cautious[:, cars.point]
        headroom = self._grid.headroom(point_kw)
        supply = (headroom + self._rows @ point_kw).clip(min=0)
        blocked = self._blocked_limits(cars, plan_kw, headroom) & is_final
        for slot in range(self._slots):
            left = (cars.needs.energy - kw[:, :slot].sum(axis=1)).clip(min=0)
            deficits = self._deficits(cars, slot, left, kw[:, slot], supply, blocked)
            if deficits.useful.any():
                behind |= deficits.weights.any(axis=0)
                free = headroom[:, slot] + rows @ plan_kw[:, slot]
                kw[:, slot] = _share_slot(cars, kw, slot, left, deficits, free, rows)
                kw = np.minimum(kw, (cars.needs.energy[:, None] - kw.cumsum(axis=1) + kw).clip(min=0))
        return kw, behind

    def _blocked_limits(self, cars: PresentCars, plan_kw: Floats, headroom: Floats) -> Bools:
        """[limit] Whether the plan leaves a car short, and in some slot no room here for its minimum rate."""
        short = cars.is_short(plan_kw)
        minimum_use = self._weights[:, cars.point[short]] * cars.power.min_kw[short]
        blocked: Bools = minimum_use.max(axis=1, initial=0) > headroom.min(axis=1).clip(min=0)
        return blocked

    def _deficits(
        self, cars: PresentCars, slot: int, left: Floats, kw: Floats, supply: Floats, blocked: Bools
    ) -> _Deficits:
        """If the cars draw `kw` of what is `left` [car] in this slot. `supply` is the headroom for cars."""
        due, expected = Needs(left, cars.needs.cap_kw[:, slot:]).due, self._expected_use[:, slot:]
        demand = self._rows @ self._at_points(cars, (due - kw[:, None]).clip(min=0))
        later_supply = supply[:, slot:].cumsum(axis=1) - supply[:, slot, None]
        deficit = (demand + expected - _USABLE * later_supply) * (expected > 0)  # [limit, deadline]
        # Where the energy would fit but for the minimum rates, the later room cannot be counted on.
        blocked = blocked & (demand <= later_supply + supply[:, slot, None]).all(axis=1)
        deficit[blocked] = (demand + expected)[blocked]
        short = np.flatnonzero((deficit > 0).any(axis=1))
        weights = self._weights[short][:, cars.point]
        last_deadline = deficit.shape[1] - 1 - (deficit[short, ::-1] > 0).argmax(axis=1)
        useful = (due[:, last_deadline].T * (weights > 0)).max(axis=0, initial=0)
        return _Deficits(deficit[short].max(axis=1), weights, useful * (useful > NEGLIGIBLE))

    def _at_points(self, cars: PresentCars, kw: Floats) -> Floats:
        return sum_by(cars.point, kw, len(self._grid.points))


def _share_slot(
    cars: PresentCars, kw: Floats, slot: int, left: Floats, deficits: _Deficits, free: Floats, rows: Floats
) -> Floats:
    """[car] The slot's powers. The cars may use `free` [limit], by `rows` [limit, car].

    The cars behind a deficit come down to their least rate. They are then raised again, least laxity first,
    until the deficits are made up or the room is gone. No start is spent while a car that is on can do it.
    """
    min_kw, planned_kw = cars.power.min_kw, kw[:, slot]
    least_kw = np.where(min_kw > 0, min_kw, _TRICKLE * cars.power.max_kw)
    was_on = kw[:, slot - 1] > 0 if slot else cars.running
    # One start is left over, in case a limit forces a pause later.
    spare_starts = np.where(min_kw > 0, cars.starts_left - _starts(kw, cars.running), np.inf)
    has_start = spare_starts > (kw[:, slot + 1] == 0)
    needs_start = ~was_on & (planned_kw == 0) & (min_kw > 0)
    movable = (deficits.useful > 0) & (has_start | ~needs_start)
    most_kw = np.minimum(np.maximum(deficits.useful, planned_kw), cars.needs.cap_kw[:, slot]) * movable

    held_kw = np.maximum(planned_kw, min_kw) * (planned_kw > 0)  # a short last slot holds the whole minimum
    # A car that gives way may need another start to catch up, and must have the time to.
    kept_kw = np.maximum(least_kw, left - cars.needs.cap_kw[:, slot + 1 :].sum(axis=1))
    new_kw = np.where(movable & (spare_starts > 0), np.minimum(held_kw, kept_kw), held_kw)
    room = LimitRoom(free - rows @ new_kw, rows, np.maximum(most_kw, min_kw))
    weights = deficits.weights.T
    lacking = deficits.amount + (held_kw - new_kw) @ weights
    kw_per_unit = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
    order = np.lexsort((cars.laxity(left), needs_start))
    for wanted_kw in np.minimum(most_kw, least_kw) * was_on, most_kw:
        for car in order[wanted_kw[order] > new_kw[order]].tolist():
            if (asked_kw := (lacking * kw_per_unit[car]).max()) <= 0:
                continue
            to_kw = max(min(wanted_kw[car], new_kw[car] + asked_kw), min_kw[car])
            to_kw = min(to_kw, new_kw[car] + room.free_kw(car))
            if to_kw >= max(min_kw[car], new_kw[car] + WATT_KW):
                room.take(car, to_kw - new_kw[car])
                lacking -= weights[car] * (to_kw - new_kw[car])
                new_kw[car] = to_kw
    return np.where(movable, new_kw, planned_kw)


def _starts(kw: Floats, running: Bools) -> Ints:
    on = np.column_stack([running, kw > WATT_KW])
    count: Ints = (on[:, 1:] > on[:, :-1]).sum(axis=1)
    return count
