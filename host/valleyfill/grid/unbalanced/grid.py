"""The `Grid` of an OpenDSS model, and how its regulators are brought to agree with a plan."""

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from valleyfill.arrays import Floats, Ints
from valleyfill.errors import InputError
from valleyfill.grid.base import model_headroom
from valleyfill.grid.unbalanced.monitoring import MonitoredFeeder
from valleyfill.grid.unbalanced.powerflow import DssPowerFlow, DssSolution
from valleyfill.problem.feeder import Baseline
from valleyfill.problem.limits import OperatingLimits
from valleyfill.problem.opendss_feeder import DssFeeder

if TYPE_CHECKING:
    from valleyfill.grid.unbalanced.sensitivity import Sensitivity

_TOLERANCE = 3e-6  # of headroom; so small that, with what a method allows, a limit's tolerance is kept
_BINDING = 1e-3  # a limit with less headroom than this is holding cars back
# A regulator has a dead band, so plans and taps can chase each other for ever. After this many updates of
# the fixed taps, `settle` only takes headroom away, so it must come to an end.
_MAX_TAP_UPDATES = 4


class UnbalancedGrid:
    couples_phases = True

    def __init__(
        self,
        feeder: DssFeeder,
        baseline: Baseline,
        buses: Iterable[str],
        rules: OperatingLimits,
        linear: bool,
    ) -> None:
        self.feeder, self._baseline, self.linear = feeder, baseline, linear
        self._monitored = monitored = MonitoredFeeder(feeder, buses, rules)
        self.points, self.limits, self.tree = monitored.points, monitored.limits, monitored.tree
        self._controlled_flow = DssPowerFlow(feeder, baseline, monitored)
        self.baseline_kw = self._controlled_flow.baseline_kw

        self._no_cars = np.zeros((len(self.points), len(self.baseline_kw)))
        self._base = self._controlled_flow.with_controls(self._no_cars)
        self._base_headroom = self._headroom_of(self._base)
        self._last_kw, self._last_solution = self._no_cars, self._base
        self._taps = self._base.taps
        self._tap_updates = 0

    def rows(self, limits: Ints) -> Floats:
        return self._sensitivity.rows(np.asarray(limits, dtype=np.intp))

    def headroom(self, point_kw: Floats) -> Floats:
        if self.linear:
            return self.linear_headroom(point_kw)
        return self._fixed_tap_headroom(point_kw) + self._offset

    def linear_headroom(self, point_kw: Floats) -> Floats:
        return self._base_headroom - self._sensitivity.used(point_kw)

    def settle(self, point_kw: Floats) -> bool:
        if self.linear or not self.feeder.has_controls:
            return False
        controlled, planned = self.flow(point_kw), self.headroom(point_kw)
        actual = np.where(controlled.solved, self._headroom_of(controlled), planned)
        floor = self._base_headroom.clip(max=0)
        broken = (actual < np.minimum(floor, planned) - _TOLERANCE).any(axis=0)
        freed = (planned < floor + _BINDING) & (actual > planned + _BINDING) & point_kw.any(axis=0)
        if self._tap_updates < _MAX_TAP_UPDATES and (broken.any() or freed.any()):
            self._tap_updates += 1
            slots = zip(controlled.taps, self._taps, controlled.solved, strict=True)
            self._taps = tuple(new if solved else old for new, old, solved in slots)
            offset = actual - self._fixed_tap_headroom(point_kw)
        elif broken.any():
            offset = self._offset + (actual - planned).clip(max=0) * broken
        else:
            return False
        # Charging nothing must stay a plan that is no worse than the baseline.
        self._offset = np.maximum(offset, floor - self._fixed_tap_headroom(self._no_cars))
        return bool(np.abs(self.headroom(point_kw) - planned).max() > _TOLERANCE)

    def flow(self, point_kw: Floats) -> DssSolution:
        if not np.array_equal(point_kw, self._last_kw):
            self._last_solution = self._controlled_flow.with_controls(point_kw)
            self._last_kw = point_kw.copy()
        return self._last_solution

    @cached_property
    def _offset(self) -> Floats:
        """[limit, slot] What the acting controls add to the headroom at fixed taps, as smart inverters do."""
        return self._base_headroom - self._fixed_tap_headroom(self._no_cars)

    def _fixed_tap_headroom(self, point_kw: Floats) -> Floats:
        solution = self._fixed_tap_flow.with_fixed_taps(point_kw, self._taps)
        if solution.solved.all():
            return self._headroom_of(solution)
        return np.where(solution.solved, self._headroom_of(solution), self.linear_headroom(point_kw))

    def _headroom_of(self, solution: DssSolution) -> Floats:
        return model_headroom(solution.voltage_pu**2, self._monitored.bound_pu, solution.relative_flow)

    @cached_property
    def _fixed_tap_flow(self) -> DssPowerFlow:
        """With controls this is a second engine, which a fuse blown by a trial plan cannot affect."""
        if not self.feeder.has_controls:
            return self._controlled_flow
        return DssPowerFlow(self.feeder, self._baseline, self._monitored)

    @cached_property
    def _sensitivity(self) -> "Sensitivity":
        """Linearized at the baseline's peak, which is about the load at which limits bind."""
        from valleyfill.grid.unbalanced.sensitivity import Sensitivity

        for slot in np.argsort(-self.baseline_kw).tolist():
            if self._fixed_tap_flow.solve(slot, self._no_cars[:, slot], self._base.taps[slot]):
                return Sensitivity(self._fixed_tap_flow)
        raise InputError("the baseline is so high that no slot has a power flow", self.feeder.path)
