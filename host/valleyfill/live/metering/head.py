"""What a meter at the feeder's head sees, and where in the feeder the load that it finds is taken to be."""

from collections import Counter
from dataclasses import replace

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.grid.base import Grid
from valleyfill.grid.fuses import FuseGrid
from valleyfill.problem.base import Problem
from valleyfill.problem.feeder import BalancedFeeder, Baseline
from valleyfill.problem.fuse_feeder import FuseFeeder
from valleyfill.problem.opendss_feeder import PHASES, DssFeeder, split_nodes

_LEAST_PHASE_SHARE = (
    0.1  # with less of a model's load on a phase, that load cannot stand for a surprise there
)


class FeederHead:
    """Loads are in kW on each of three phases. Where those cannot be told apart, each has a third."""

    def __init__(self, problem: Problem, grid: Grid) -> None:
        """`grid` is the problem's own."""
        self._problem, feeder, fleet = problem, problem.feeder, problem.fleet
        self.by_phase = False  # whether a reading for each phase says more than its sum does
        self.kw_per_amp: float | None = None  # of one phase, where the limits are fuses
        self.load_share = np.full(3, 1 / 3)  # [phase] of the other load
        self.charger_share = np.full((3, len(fleet.ids)), 1 / 3)  # [phase, charger]
        self.fixed_kw = 0.0  # what the model draws beside its baseline; generation is negative
        self.generates = bool((grid.baseline_kw < 0).any())
        load_kw = max(feeder.nominal_kw, float(np.abs(grid.baseline_kw).max()))
        chargers_kw, rated_kw = float(fleet.highest(fleet.max_kw).sum()), 0.0
        if isinstance(grid, FuseGrid):
            self.by_phase, self.kw_per_amp = True, grid.feeder.kw_per_amp
            self.charger_share = grid.phase_share[:, fleet.points_of(grid.points)]
            rated_kw = 3 * self.kw_per_amp * float(grid.feeder.limit_a[grid.feeder.parent < 0].sum())
        elif isinstance(feeder, BalancedFeeder):
            self.fixed_kw = float((feeder.fixed_kva + feeder.shunt_kva).real.sum())
            self.generates |= bool(((feeder.fixed_kva.real < 0) | (feeder.load_kva.real < 0)).any())
        elif isinstance(feeder, DssFeeder):
            self._find_phases(feeder, fleet.buses)
        self.size_kw = rated_kw or load_kw or chargers_kw  # margins are shares of this
        self.most_kw = max(rated_kw, load_kw + chargers_kw)  # about the most that it could ever carry

    def phase_kw(self, baseline: Baseline) -> Floats:
        """[phase, slot] What the meter would read under this baseline, with no car charging."""
        feeder = self._problem.feeder
        if isinstance(feeder, FuseFeeder):
            return FuseGrid(feeder, baseline, (), self._problem).baseline_phase_kw
        total_kw = self._scaled_kw(baseline) * baseline.factor + sum(baseline.bus_kw.values())
        return np.outer(self.load_share, total_kw + self.fixed_kw)

    def likeliest(self, forecast: Baseline, other_kw: Floats) -> Baseline:
        """The baseline that reads as `other_kw` [phase, slot] if all loads are off their forecast alike."""
        excess_kw = (other_kw - self.phase_kw(forecast)).sum(axis=0)
        return self._with_head(self._spread(forecast, excess_kw), other_kw)

    def safest(self, forecast: Baseline, other_kw: Floats, *, is_guess: bool) -> Baseline:
        """The baseline for holding the limits, when the meter reads `other_kw` [phase, slot].

        Every phase is taken to be as far over its forecast as the worst is. A load below the forecast
        relieves nothing behind the head, since it may be missing anywhere. But on a feeder with impedances
        it does if the forecast `is_guess`, which is only the nominal load: no voltage would hold under that.
        """
        excess_kw = ((other_kw - self.phase_kw(forecast)) / self.load_share[:, None]).max(axis=0)
        if isinstance(feeder := self._problem.feeder, FuseFeeder):
            return self._with_head(self._on_each_board(feeder, forecast, excess_kw.clip(min=0)), other_kw)
        return self._spread(forecast, excess_kw if is_guess else excess_kw.clip(min=0))

    def _spread(self, forecast: Baseline, excess_kw: Floats) -> Baseline:
        """Shares `excess_kw` [slot] among the loads by their size, or with none among the chargers."""
        sizes_kw = self._sizes_kw(forecast.bus_kw)
        if (total_kw := self._scaled_kw(forecast) + sum(sizes_kw.values())) > 0:
            rise = excess_kw / total_kw
            bus_kw = {bus: kw + rise * sizes_kw[bus] for bus, kw in forecast.bus_kw.items()}
            return Baseline(forecast.factor + rise, bus_kw)
        if isinstance(self._problem.feeder, FuseFeeder):
            return forecast
        buses = self._problem.fleet.buses
        added = {
            bus: forecast.bus_kw.get(bus, 0) + excess_kw * count / len(buses)
            for bus, count in Counter(buses).items()
        }
        return Baseline(forecast.factor, forecast.bus_kw | added)

    def _on_each_board(self, feeder: FuseFeeder, forecast: Baseline, excess_kw: Floats) -> Baseline:
        """Each board takes the whole excess, up to the size of its own load, and at least its share of it."""
        bus_kw = {bus: feeder.load_kw_at(bus) * forecast.factor for bus in feeder.load_buses}
        sizes_kw = {bus: abs(feeder.load_kw_at(bus)) for bus in bus_kw} | self._sizes_kw(forecast.bus_kw)
        bus_kw |= forecast.bus_kw
        boards_worth = np.maximum(excess_kw / (sum(sizes_kw.values()) or 1), 1)
        return Baseline(
            forecast.factor,
            {bus: kw + np.minimum(excess_kw, boards_worth * sizes_kw[bus]) for bus, kw in bus_kw.items()},
        )

    def _with_head(self, baseline: Baseline, other_kw: Floats) -> Baseline:
        if self.kw_per_amp is None:
            return baseline
        return replace(baseline, head_kw=other_kw - self.phase_kw(baseline))

    def _scaled_kw(self, baseline: Baseline) -> float:
        """The nominal load that follows `baseline.factor`."""
        feeder = self._problem.feeder
        return round(feeder.nominal_kw - sum(map(feeder.load_kw_at, baseline.bus_kw)), 9)

    def _sizes_kw(self, curves: dict[str, Floats]) -> dict[str, float]:
        feeder = self._problem.feeder
        return {bus: max(feeder.load_kw_at(bus), float(np.abs(kw).max())) for bus, kw in curves.items()}

    def _find_phases(self, feeder: DssFeeder, buses: tuple[str, ...]) -> None:
        """A transformer between the meter and a load mixes the phases, so all must be at one voltage."""
        chargers = [split_nodes(bus) for bus in buses]
        users = [*chargers, *((load.bus, load.phases) for load in feeder.loads)]
        load_kw = sum((load.kw * _shares(load.phases) for load in feeder.loads), np.zeros(3))
        one_voltage = len({round(feeder.buses[bus].kv, 2) for bus, _ in users}) == 1
        if one_voltage and load_kw.min() > _LEAST_PHASE_SHARE * load_kw.sum():
            self.by_phase, self.load_share = True, load_kw / load_kw.sum()
            self.charger_share = np.column_stack([_shares(nodes) for _, nodes in chargers])


def _shares(nodes: tuple[int, ...]) -> Floats:
    """[phase] Equal parts on those of these nodes that are phases, or on all three if none is."""
    on = np.isin(PHASES, nodes)
    shares: Floats = on / on.sum() if on.any() else np.full(3, 1 / 3)
    return shares
