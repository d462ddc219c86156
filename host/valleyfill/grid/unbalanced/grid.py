"""The `Grid` of an OpenDSS model, and how its regulators are brought to agree with a plan."""

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from valleyfill.arrays import Floats, Ints
from valleyfill.errors import InputError
from valleyfill.grid.base import Flow
from valleyfill.grid.headroom import loading, rating_headroom, voltage_headroom
from valleyfill.grid.unbalanced.night import Night, Readings
from valleyfill.grid.unbalanced.watch import Layout
from valleyfill.inputs.feeders.opendss.model import DssFeeder
from valleyfill.problem.feeder import Baseline

if TYPE_CHECKING:
    from valleyfill.grid.unbalanced.sensitivity import Sensitivity

_TOLERANCE = 3e-6  # of headroom; with what a method leaves, still under what counts as a broken limit
_BINDING = 1e-3  # a limit with less headroom than this is holding cars back
# A regulator has a dead band, so plans and taps can chase each other for ever. After following the taps
# this often, `settle` only ever takes headroom away, which must come to an end.
_MOST_FOLLOWED = 4


class UnbalancedGrid:
    def __init__(
        self, feeder: DssFeeder, baseline: Baseline, buses: Iterable[str], min_pu: float, linear: bool
    ) -> None:
        self.feeder, self.min_voltage_pu, self.linear = feeder, min_pu, linear
        self._baseline = baseline
        self._layout = layout = Layout(feeder, buses, min_pu)
        self.points, self.limits, self.tree = layout.points, layout.limits, layout.tree
        self._acting_night = Night(feeder, baseline, layout)
        self.baseline_kw = self._acting_night.baseline_kw

        self._no_cars = np.zeros((len(self.points), len(self.baseline_kw)))
        self._base = self._acting_night.acting(self._no_cars)
        self._base_headroom = self._measured(self._base)
        self._last_flow = (self._no_cars, self._base)
        self._taps = self._base.taps
        self._followed = 0
        self._learned: Floats | None = None

    def rows(self, limits: Ints) -> Floats:
        return self._sensitivity.rows(np.asarray(limits, dtype=np.intp))

    def headroom(self, point_kw: Floats) -> Floats:
        if self.linear:
            return self._base_headroom - self._sensitivity.used(point_kw)
        return self._held(point_kw) + self._offset

    def settle(self, point_kw: Floats) -> bool:
        if self.linear or not self.feeder.has_controls:
            return False
        acting, planned = self._acting(point_kw), self.headroom(point_kw)
        actual = np.where(acting.solved, self._measured(acting), planned)
        floor = self._base_headroom.clip(max=0)
        broken = (actual < np.minimum(floor, planned) - _TOLERANCE).any(axis=0)
        freed = (planned < floor + _BINDING) & (actual > planned + _BINDING) & point_kw.any(axis=0)
        if self._followed < _MOST_FOLLOWED and (broken.any() or freed.any()):
            self._followed += 1
            slots = zip(acting.taps, self._taps, acting.solved, strict=True)
            self._taps = tuple(new if solved else old for new, old, solved in slots)
            offset = actual - self._held(point_kw)
        elif broken.any():
            offset = self._offset + (actual - planned).clip(max=0) * broken
        else:
            return False
        # Charging nothing must stay a plan that is no worse than the baseline.
        self._learned = np.maximum(offset, floor - self._held(self._no_cars))
        return bool(np.abs(self.headroom(point_kw) - planned).max() > _TOLERANCE)

    def flow(self, point_kw: Floats) -> Flow:
        readings = self._acting(point_kw)
        return Flow(readings.voltage_pu, loading(readings.share))

    @property
    def _offset(self) -> Floats:
        """[limit, slot] What held taps do not explain, such as smart inverters, and dead-band margins."""
        if self._learned is None:
            self._learned = self._base_headroom - self._held(self._no_cars)
        return self._learned

    def _acting(self, point_kw: Floats) -> Readings:
        if not np.array_equal(point_kw, self._last_flow[0]):
            self._last_flow = (point_kw.copy(), self._acting_night.acting(point_kw))
        return self._last_flow[1]

    def _held(self, point_kw: Floats) -> Floats:
        readings = self._held_night.held(point_kw, self._taps)
        if readings.solved.all():
            return self._measured(readings)
        linear = self._base_headroom - self._sensitivity.used(point_kw)
        return np.where(readings.solved, self._measured(readings), linear)

    def _measured(self, readings: Readings) -> Floats:
        voltages = voltage_headroom(readings.voltage_pu**2, self.min_voltage_pu)
        return np.vstack([voltages, rating_headroom(readings.share)])

    @cached_property
    def _held_night(self) -> Night:
        """With controls it is an engine of its own, so that a fuse blown by a trial plan does not stay so."""
        if not self.feeder.has_controls:
            return self._acting_night
        return Night(self.feeder, self._baseline, self._layout)

    @cached_property
    def _sensitivity(self) -> "Sensitivity":
        """Taken at the baseline's peak, which is about the load at which limits bind."""
        from valleyfill.grid.unbalanced.sensitivity import Sensitivity

        for slot in np.argsort(-self.baseline_kw).tolist():
            if self._held_night.solve(slot, self._no_cars[:, slot], self._base.taps[slot]):
                return Sensitivity(self.feeder, self._layout, self._held_night, self.min_voltage_pu)
        raise InputError("the baseline is so high that no slot has a power flow", self.feeder.path)
