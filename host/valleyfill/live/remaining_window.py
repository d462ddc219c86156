"""The grid that a re-plan sees: the rest of the window, beside the load that is reserved."""

import numpy as np

from valleyfill.arrays import Floats, Ints
from valleyfill.grid.base import Flow, Grid


class RemainingGrid:
    """A `Grid` over the slots from `first_slot` on, in which reserved load is part of the baseline."""

    def __init__(self, whole: Grid, first_slot: int, reserved_kw: Floats, uncertain_headroom: Floats) -> None:
        """`reserved_kw` [point, slot] and `uncertain_headroom` [limit, slot] are over the whole window."""
        self.points, self.limits = whole.points, whole.limits
        self.tree, self.linear, self.couples_phases = whole.tree, whole.linear, whole.couples_phases
        self.first_slot = first_slot
        self.baseline_kw: Floats = (whole.baseline_kw + reserved_kw.sum(axis=0))[first_slot:]
        self._whole, self._reserved_kw, self._uncertain = whole, reserved_kw, uncertain_headroom

    def rows(self, limits: Ints) -> Floats:
        return self._whole.rows(limits)

    def headroom(self, point_kw: Floats) -> Floats:
        return (self._whole.headroom(self._window(point_kw)) - self._uncertain)[:, self.first_slot :]

    def settle(self, point_kw: Floats) -> bool:
        return self._whole.settle(self._window(point_kw))

    def flow(self, point_kw: Floats) -> Flow:
        flow = self._whole.flow(self._window(point_kw))
        return Flow(flow.voltage_pu[:, self.first_slot :], flow.relative_flow[:, self.first_slot :])

    def _window(self, point_kw: Floats) -> Floats:
        return self._reserved_kw + np.pad(point_kw, ((0, 0), (self.first_slot, 0)))
