"""The firmware's planner, for a whole fleet at once in NumPy. Each stay is a row, planned on its own."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from valleyfill.arrays import Bools, Floats, Ints
from valleyfill.chargers.model.projection import fill_in_order, project
from valleyfill.chargers.planning import Action, InitialState, Prices, Schedules, Slices, Step, Sums
from valleyfill.chargers.price_rounding import point_prices
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon
from vfcharger.planning import on_off_slots
from vfcharger.planning.need import MAX_STARTS

SLICE_ROWS = 128  # as on every board that has a profile
_CELLS_AT_ONCE = 32_768  # stays x slots: arrays of this size stay in the processor's cache


class ModelPlanners:
    """`points` lists the buses in the grid's order. The last three arguments are for a re-plan.

    `warm_kw` [charger, slot] is the schedule to start from. `starts_left` [stay] is how often each car may
    still be started, and `charging` [stay] says whether it draws now.
    """

    def __init__(
        self,
        fleet: Fleet,
        horizon: Horizon,
        points: Sequence[str],
        *,
        slice_rows: int = SLICE_ROWS,
        warm_kw: Floats | None = None,
        starts_left: Ints | None = None,
        charging: Bools | None = None,
    ) -> None:
        stays = len(fleet.charger)
        self._ids, self._slot_hours, self._slice_rows = fleet.ids, horizon.slot_hours, slice_rows
        self._charger_point = fleet.points_of(points)
        self._point = self._charger_point[fleet.charger]
        self._by_point = _adder(self._point, len(points))
        self._by_charger = _adder(fleet.charger, len(fleet.ids))
        self._charger_rating = fleet.highest(fleet.max_kw)
        self._rating = self._charger_rating[fleet.charger]

        self._cap = fleet.cap_kw(horizon)
        self._floor_share = np.divide(fleet.min_kw, fleet.max_kw, out=np.zeros(stays), where=fleet.max_kw > 0)
        self._full_need = fleet.need_kwh(horizon) / horizon.slot_hours
        self._warm = None if warm_kw is None else warm_kw[fleet.charger] * (self._cap > 0)
        self._has_minimum = (self._floor_share > 0) & (self._full_need > 0)
        self._bucket = np.array([on_off_slots.hash_bucket(name) for name in fleet.ids], dtype=np.intp)[
            fleet.charger
        ]
        self._starts_left = np.full(stays, MAX_STARTS) if starts_left is None else starts_left
        self._charging = np.zeros(stays, dtype=bool) if charging is None else charging
        block = max(_CELLS_AT_ONCE // horizon.slots, 1)
        self._blocks = [slice(first, first + block) for first in range(0, stays, block)]
        self._kw: Floats  # replaced each round, never changed in place
        self._reset()

    def begin(self, *, empty: bool = False) -> InitialState:
        self._reset()
        if not empty:
            target = self._kw if self._warm is None else self._warm
            self._kw = self._project(slice(None), target, 0 * self._need)
        sums, buckets = self._sums(change=0.0, cheapest=0.0), self._bucket[self._has_minimum].tolist()
        return InitialState.of(sums, self._charger_point, self._charger_rating, self._slice_rows, buckets)

    def set_slices(self, slices: Slices) -> None:
        self._slices = slices.copied(self._slice_rows)

    def update(self, step: Step, prices: tuple[Prices, ...]) -> Sums:
        before = self._kw
        if step.keep:
            self._kept = before
        if step.accept:
            self._accept()
        price = point_prices(self._slices, prices, precise=step.precise)
        self._choose_slots(*step.relaxed)
        if step.action == Action.TRIM:
            self._trim(price)
        elif step.size > 0:
            self._descend(step, price)
        moved = self._kw - before
        change = np.einsum("ik,ik->i", moved, moved) @ np.maximum(self._rating, 1e-9) ** -2
        return self._sums(float(change), self._cheapest(price) if step.bound else 0.0)

    def finish(self, *, kept: bool = False) -> Schedules:
        kw = self._kept if kept else self._kw
        return Schedules(
            ids=self._ids,
            kw=self._by_charger @ kw,
            uncontrolled_kw=self._by_charger @ fill_in_order(self._cap, self._full_need),
            shortfall_kwh=self._by_charger @ self._shortfall_kwh(kw),
        )

    def figures(self) -> None:
        return None

    def _reset(self) -> None:
        self._slices = Slices.empty(self._by_point.shape[0])
        self._need = self._full_need
        self._kw = self._kept = np.zeros_like(self._cap)
        self._low, self._high = np.zeros_like(self._cap), self._cap.copy()
        self._free = self._cap > 0
        self._chosen = np.zeros(len(self._cap), dtype=bool)

    def _descend(self, step: Step, price: Floats) -> None:
        """The paper's shrunken primal update: u <- Proj(Proj(tau u - alpha gradient) / tau)."""
        size = step.size * self._rating**step.exponent
        softness = self._need / np.maximum(size, 1e-30) * (step.action == Action.SHARE)
        before, self._kw = self._kw, np.empty_like(self._kw)
        for block in self._blocks:
            target = step.shrink * before[block] - size[block, None] * price[self._point[block]]
            kw = self._project(block, target, softness[block])
            self._kw[block] = (
                kw if step.shrink == 1 else self._project(block, kw / step.shrink, softness[block])
            )

    def _project(self, block: slice, target: Floats, softness: Floats) -> Floats:
        return project(
            target, self._low[block], self._high[block], self._need[block], softness, self._free[block]
        )

    def _accept(self) -> None:
        self._need = np.minimum(self._need, self._kw.sum(axis=1))

    def _choose_slots(self, first: int, end: int) -> None:
        bound = self._has_minimum & ~((first <= self._bucket) & (self._bucket < end))
        released = self._chosen & ~bound
        self._low[released], self._high[released] = 0, self._cap[released]
        for stay in np.flatnonzero(bound & ~self._chosen).tolist():
            slots, on, power, floor = self._in_watts(stay, self._kw[stay])
            cap = np.floor(1000 * self._cap[stay, slots]).astype(int).tolist()
            need = int(np.ceil(1000 * self._need[stay]))
            on_off_slots.choose(on, power, floor, cap, need, *self._switching_rules(stay))
            self._confine(stay, slots[np.flatnonzero(on)])
        self._chosen = bound

    def _trim(self, price: Floats) -> None:
        kw = self._kw * (1 - price.clip(0, 1))[self._point]
        for stay in np.flatnonzero(self._chosen & (kw < self._kw).any(axis=1)).tolist():
            slots, on, power, floor = self._in_watts(stay, kw[stay])
            on_off_slots.thin(on, power, floor, *self._switching_rules(stay))
            self._confine(stay, slots[np.flatnonzero(on)])
            kw[stay] = np.minimum(kw[stay].clip(self._low[stay], self._high[stay]), self._kw[stay])
        self._kw = kw
        self._need = kw.sum(axis=1)

    def _in_watts(self, stay: int, kw: Floats) -> tuple[Ints, bytearray, list[int], list[int]]:
        slots = np.flatnonzero(self._cap[stay])
        floor = np.ceil(1000 * self._floor_share[stay] * self._cap[stay, slots])
        power = np.round(1000 * kw[slots])
        return slots, bytearray(len(slots)), power.astype(int).tolist(), floor.astype(int).tolist()

    def _switching_rules(self, stay: int) -> tuple[int, bool, int]:
        return int(self._starts_left[stay]), bool(self._charging[stay]), int(self._bucket[stay])

    def _confine(self, stay: int, on: Ints) -> None:
        """Keeps a stay off outside these slots, and at its minimum or more in all of them but the last."""
        self._low[stay] = self._high[stay] = 0
        self._high[stay, on] = self._cap[stay, on]
        self._low[stay, on[:-1]] = self._floor_share[stay] * self._cap[stay, on[:-1]]

    def _cheapest(self, price: Floats) -> float:
        """The cost of each need in its cheapest slots. It ignores minimum rates, so it is a lower bound."""
        order = price.argsort(axis=1)
        rising, cost = np.take_along_axis(price, order, axis=1), 0.0
        for block in self._blocks:
            point = self._point[block]
            cap = np.take_along_axis(self._cap[block], order[point], axis=1)
            cost += float(np.vdot(fill_in_order(cap, self._need[block]), rising[point]))
        return cost

    def _shortfall_kwh(self, kw: Floats) -> Floats:
        short: Floats = (self._full_need - kw.sum(axis=1)).clip(min=0) * self._slot_hours
        return short

    def _sums(self, change: float, cheapest: float) -> Sums:
        self._free = (self._kw > self._low) & (self._kw < self._high)
        return Sums(
            kw=self._by_point @ self._kw,
            free_kw=self._by_point @ (self._free * self._rating[:, None]),
            change=change,
            shortfall_kwh=float(self._shortfall_kwh(self._kw).sum()),
            cheapest=cheapest,
        )


def _adder(owner: Ints, owners: int) -> csr_array:
    """[owner, stay] Multiplying by it adds up the stays of each owner."""
    return csr_array((np.ones(len(owner)), (owner, np.arange(len(owner)))), shape=(owners, len(owner)))
