"""A grid with what its baseline cannot express: the load at its head, and the grid operator's limit."""

import numpy as np

from valleyfill.arrays import Floats, Ints
from valleyfill.grid.base import Flow, Grid
from valleyfill.problem.limits import Limit, RatingLimit

_LEAST_SCALE_KW = 10.0


class OperatorCap(RatingLimit):
    """Its headroom is a fraction of `scale_kw`, since its bound may be zero."""

    kind, label = "operator", "limit of"

    @property
    def scale_kw(self) -> float:
        return max(self.bound, _LEAST_SCALE_KW)

    def value_at(self, headroom: float, *, linear: bool) -> float:
        return self.bound - headroom * self.scale_kw

    def describe_violation(self, value: float) -> str:
        return f"allows {self.bound:,.6g} kW, and {value:,.1f} kW is drawn"


def operator_cap(kw: float) -> OperatorCap:
    return OperatorCap("the grid operator", 0, "kW", upper=kw)


class AdjustedGrid:
    """A `Grid`. The operator's limit, if there is one, is its last."""

    def __init__(self, grid: Grid, baseline_kw: Floats, chargers_kw: Floats | None) -> None:
        """`baseline_kw` [slot] is the load at the head. `chargers_kw` [slot] is the most for all chargers."""
        self.points, self.tree, self.linear = grid.points, grid.tree, grid.linear
        self.couples_phases, self.baseline_kw = grid.couples_phases, baseline_kw
        self.feeder_grid, self._chargers_kw = grid, chargers_kw
        self.limits: tuple[Limit, ...] = grid.limits
        if chargers_kw is not None:
            self._cap = operator_cap(max(float(chargers_kw.min()), 0))
            self.limits += (self._cap,)
        # Only a rating that carries the whole feeder is sure to be relieved of what the head lacks.
        self._relief = np.zeros((len(grid.limits), len(baseline_kw)))
        if len(head := _head_ratings(grid)):
            self._relief[head] = np.outer(grid.rows(head).min(axis=1), grid.baseline_kw - baseline_kw)

    def rows(self, limits: Ints) -> Floats:
        limits = np.asarray(limits, dtype=np.intp)
        rows, own = np.empty((len(limits), len(self.points))), limits < len(self.feeder_grid.limits)
        rows[own] = self.feeder_grid.rows(limits[own])
        if not own.all():
            rows[~own] = 1 / self._cap.scale_kw
        return rows

    def headroom(self, point_kw: Floats) -> Floats:
        return np.vstack([self.feeder_grid.headroom(point_kw) + self._relief, self._cap_headroom(point_kw)])

    def settle(self, point_kw: Floats) -> bool:
        return self.feeder_grid.settle(point_kw)

    def flow(self, point_kw: Floats) -> Flow:
        flow = self.feeder_grid.flow(point_kw)
        relative_flow = flow.relative_flow - self._relief[len(flow.voltage_pu) :]
        return Flow(flow.voltage_pu, np.vstack([relative_flow, 1 - self._cap_headroom(point_kw)]))

    def _cap_headroom(self, point_kw: Floats) -> Floats:
        """[0 or 1, slot]"""
        if self._chargers_kw is None:
            return np.zeros((0, point_kw.shape[1]))
        headroom: Floats = (self._chargers_kw - point_kw.sum(axis=0))[None] / self._cap.scale_kw
        return headroom


def _head_ratings(grid: Grid) -> Ints:
    """The ratings of the one branch that leaves the one source, where all phases count as one."""
    parent = grid.tree.parent
    if grid.couples_phases or (parent <= 0).sum() != 2 or (parent < 0).sum() != 1:
        return np.zeros(0, dtype=np.intp)
    return np.flatnonzero([limit.kind == "rating" and limit.bus == 1 for limit in grid.limits])
