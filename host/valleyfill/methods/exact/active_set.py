"""The active set: the few limits that get a price, because some round has broken them."""

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints
from valleyfill.grid.base import Grid
from valleyfill.methods.base import attainable_headroom, tolerances

FEASIBLE = 0.5  # the largest violation of a feasible plan, in tolerances; the other half is left for rounding
_JOIN_VIOLATION = 0.1  # the violation, in tolerances, from which a limit may join
_MAX_CANDIDATES = 128  # rows fetched from the grid in one round


class ActiveSet:
    """Rows are scaled to unit length under the chargers' weights, so every excess and price is in kW."""

    def __init__(self, grid: Grid, weight: Floats) -> None:
        """`weight` [point] is each point's share of the chargers' ratings."""
        self._grid, self._weight = grid, weight
        self._bus = np.array([limit.bus for limit in grid.limits], dtype=np.intp)
        self._is_drop = np.array([limit.is_drop for limit in grid.limits], dtype=bool)
        self.tolerance = tolerances(grid)[:, None]
        self.limits: Ints = np.zeros(0, dtype=np.intp)  # [row] index into grid.limits
        self.rows: Floats = np.zeros((0, len(weight)))  # [row, point]
        self.length: Floats = np.zeros((0, 1))  # [row, 1] of the rows before they were scaled
        self.read_baseline(use_load=True)

    def read_baseline(self, *, use_load: bool) -> None:
        """Work out the headroom that a plan must leave: see `attainable_headroom`."""
        self._attainable = attainable_headroom(self._grid, use_load=use_load)
        self._required = np.minimum(self._attainable, 0)
        self.uses_load = bool(np.isinf(self._attainable).any())

    def violation(self, headroom: Floats, margin: float = 0.0) -> float:
        """The worst violation of any limit, tightened by `margin`. Both are in tolerances."""
        wanted = np.minimum(self._attainable, margin * self.tolerance) if margin else self._required
        return float(((wanted - headroom).max(axis=1, keepdims=True) / self.tolerance).max(initial=0))

    def in_tolerances(self, kw: Floats) -> Floats:
        """[row, 1] The largest of these amounts [row, slot] on each active limit, in its tolerances."""
        largest: Floats = np.abs(kw).max(axis=1, keepdims=True)
        return largest * self.length / self.tolerance[self.limits]

    def excess(self, headroom: Floats, margin: Floats | float) -> Floats:
        """[row, slot] The violation in kW of each active limit, tightened by `margin` tolerances."""
        wanted = np.minimum(self._attainable[self.limits], margin * self.tolerance[self.limits])
        result: Floats = (wanted - headroom[self.limits]) / self.length
        return result

    def extend(self, headroom: Floats) -> bool:
        """Add the broken limits that relieving the worse ones would leave broken. True if any joined."""
        violation = self._required - headroom
        candidates = self._candidates(violation / self.tolerance)
        if not len(candidates):
            return False
        rows, length = self._unit_rows(candidates)
        new = _dominant_rows(violation[candidates] / length, (rows * self._weight) @ rows.T)
        new |= np.isin(candidates, (violation / self.tolerance).argmax(axis=0))
        new &= ~np.isin(candidates, self.limits)
        return bool(self._join(candidates, rows, length, new).any())

    def include(self, limits: Ints) -> Bools:
        """Add these limits before the first round. Returns which of them joined."""
        return self._join(limits, *self._unit_rows(limits), np.ones(len(limits), dtype=bool))

    def _unit_rows(self, limits: Ints) -> tuple[Floats, Floats]:
        """The rows and their lengths. A row that no charger affects is all zeros, of infinite length."""
        rows = self._grid.rows(limits)
        length = np.sqrt(rows**2 @ self._weight)[:, None]
        length[length == 0] = np.inf
        return rows / length, length

    def _join(self, limits: Ints, rows: Floats, length: Floats, wanted: Bools) -> Bools:
        joins: Bools = wanted & np.isfinite(length[:, 0])
        self.limits = np.concatenate([self.limits, limits[joins]])
        self.rows = np.concatenate([self.rows, rows[joins]])
        self.length = np.concatenate([self.length, length[joins]])
        return joins

    def _candidates(self, violation: Floats) -> Ints:
        """Each slot's worst limit, and the worst others. A voltage is left out if the next bus's is worse."""
        if not violation.size:
            return self.limits
        worst = violation.max(axis=1)
        inactive = worst > _JOIN_VIOLATION
        inactive[self.limits] = False
        if not inactive.any():
            return np.zeros(0, dtype=np.intp)
        parent = self._grid.tree.parent[self._bus]
        worst_child = np.full(len(self._grid.tree.buses), -np.inf)
        fed = self._is_drop & (parent >= 0)
        np.maximum.at(worst_child, parent[fed], worst[fed])
        worse_downstream = self._is_drop & (worst_child[self._bus] >= worst)
        ends = np.flatnonzero((worst > _JOIN_VIOLATION) & ~worse_downstream)
        ends = ends[np.lexsort((-worst[ends], ~inactive[ends]))][:_MAX_CANDIDATES]
        broken_slots = violation.max(axis=0) > _JOIN_VIOLATION
        return np.union1d(ends, violation.argmax(axis=0)[broken_slots])


def _dominant_rows(excess: Floats, cosine: Floats) -> Bools:
    """Pick the worst row, lower the others' excess by as much as relieving it would, and repeat."""
    picked = np.zeros(len(excess), dtype=bool)
    small = 0.1 * excess.max(initial=0)
    while (left := np.where(picked, 0, excess.max(axis=1))).max(initial=0) > small:
        row = left.argmax()
        picked[row] = True
        excess = excess - np.outer(cosine[row], excess[row].clip(min=0))
    return picked
