"""The limits of a tree of fuses: the current on each phase of each fuse."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from valleyfill.arrays import Floats, Ints, sum_by
from valleyfill.grid.base import Flow, signed_bounds
from valleyfill.grid.tree import FeederTree
from valleyfill.problem.feeder import Baseline
from valleyfill.problem.fuse_feeder import PHASE_NAMES, FuseFeeder
from valleyfill.problem.limits import FuseLimit, OperatingLimits


class FuseCurrent(NamedTuple):
    """The current in one fuse."""

    name: str  # of the board that it feeds
    limit_a: float
    phase_a: tuple[float, ...]  # L1 to L3

    @property
    def loading(self) -> float:
        """That of its fullest phase, rounded so that fuses which are both full compare as equal."""
        return round(max(self.phase_a) / self.limit_a, 3)

    def __str__(self) -> str:
        amps = ", ".join(f"{a:,.1f} A on {name}" for a, name in zip(self.phase_a, PHASE_NAMES, strict=True))
        return f"fuse {self.name} ({self.limit_a:,g} A): {amps}"


def fuse_records(fuses: Iterable[FuseCurrent]) -> list[dict[str, Any]]:
    """As `summary.json` and `check --json` list them."""
    return [
        {"name": fuse.name, "limit_a": fuse.limit_a, "peak_a": [round(amps, 4) for amps in fuse.phase_a]}
        for fuse in fuses
    ]


class FuseGrid:
    """A `Grid` that has no voltages. Its limits go fuse by fuse, in the order of `tree`, and L1 to L3."""

    linear, couples_phases = True, False

    def __init__(
        self, feeder: FuseFeeder, baseline: Baseline, buses: Iterable[str], rules: OperatingLimits
    ) -> None:
        self.feeder = feeder
        self.tree = tree = FeederTree((feeder.source, *feeder.boards), np.append(-1, feeder.parent + 1))
        self._board_bus = board_bus = tree.position[1:]
        place = {name: feeder.connections[name] for name in buses}
        self.points = tuple(sorted(place, key=lambda name: (board_bus[place[name].board], name)))
        self._point_bus = board_bus[[place[name].board for name in self.points]]
        # [phase, point] The part of a point's power that is on each phase.
        self.phase_share: Floats = np.full((3, len(self.points)), 1 / 3)
        for point, name in enumerate(self.points):
            if (own := place[name].phase) is not None:
                self.phase_share[:, point] = np.arange(3) == own

        self.limit_a: Floats = feeder.limit_a[tree.order[1:] - 1]  # [fuse]
        self.limits: tuple[FuseLimit, ...] = tuple(
            side
            for bus, amps in enumerate(self.limit_a.tolist(), 1)
            for phase, label in enumerate(PHASE_NAMES)
            for side in rules.fuse_limit(
                f"fuse {tree.buses[bus]} on {label}", bus, amps, phase, is_main=bool(tree.parent[bus] == 0)
            ).sides()
        )
        self._bus = np.array([limit.bus for limit in self.limits], dtype=np.intp)
        self._phase = np.array([limit.phase for limit in self.limits], dtype=np.intp)
        self._capacity_kw = signed_bounds(self.limits) * feeder.kw_per_amp  # [limit, 1]

        self._base_kw = self._baseline_flow_kw(baseline)
        # [phase, slot] The site's load without the cars, as a meter at its head would read it.
        self.baseline_phase_kw: Floats = self._base_kw[0]
        self.baseline_kw: Floats = self.baseline_phase_kw.sum(axis=0)

    def rows(self, limits: Ints) -> Floats:
        bus = self._bus[limits, None]
        behind = (bus <= self._point_bus) & (self._point_bus < self.tree.end[bus])
        rows: Floats = behind * self.phase_share[self._phase[limits]] / self._capacity_kw[limits]
        return rows

    def headroom(self, point_kw: Floats) -> Floats:
        return 1 - self._loading(point_kw)

    def settle(self, point_kw: Floats) -> bool:
        return False

    def flow(self, point_kw: Floats) -> Flow:
        return Flow(np.zeros((0, point_kw.shape[1])), self._loading(point_kw).astype(np.complex128))

    def current_a(self, flow: Flow) -> Floats:
        """[fuse, phase, slot] Positive away from the source. Fuse `i` feeds bus `i + 1` of `tree`."""
        loading = flow.loading[self._capacity_kw[:, 0] > 0]
        return loading.reshape(len(self.limit_a), 3, -1) * self.limit_a[:, None, None]

    def added_current_a(self) -> Floats:
        """[fuse, phase, point] The current that one more kW at a point adds."""
        rows = self.rows(np.flatnonzero(self._capacity_kw[:, 0] > 0))
        return rows.reshape(len(self.limit_a), 3, len(self.points)) * self.limit_a[:, None, None]

    def peaks(self, flow: Flow, slots: slice = slice(None)) -> list[FuseCurrent]:
        """[fuse] The highest current on each phase in these slots."""
        peak_a = self.current_a(flow)[:, :, slots].max(axis=2).tolist()
        return list(map(FuseCurrent, self.tree.buses[1:], self.limit_a.tolist(), map(tuple, peak_a)))

    def fullest(self, flow: Flow, slots: slice = slice(None)) -> FuseCurrent:
        return max(self.peaks(flow, slots), key=lambda fuse: fuse.loading)

    def _loading(self, point_kw: Floats) -> Floats:
        phase_kw = self.phase_share.T[:, :, None] * point_kw[:, None, :]
        flow_kw = self._base_kw + self._downstream(sum_by(self._point_bus, phase_kw, len(self.tree.buses)))
        loading: Floats = flow_kw[self._bus, self._phase] / self._capacity_kw
        return loading

    def _downstream(self, kw: Floats) -> Floats:
        """[bus, phase, slot] The load at each bus and behind it."""
        return self.tree.downstream_sum(kw.reshape(len(kw), -1)).reshape(kw.shape)

    def _baseline_flow_kw(self, baseline: Baseline) -> Floats:
        """[bus, phase, slot]"""
        kw = np.zeros((len(self.tree.buses), 3, len(baseline.factor)))
        kw[self._board_bus] = self.feeder.load_kw[:, None, None] * baseline.factor / 3
        curves = [(*self.feeder.connections[name], own_kw) for name, own_kw in baseline.bus_kw.items()]
        for board, phase, own_kw in sorted(curves, key=lambda curve: curve[1] is not None):
            if phase is None:
                kw[self._board_bus[board]] = own_kw / 3
            else:
                kw[self._board_bus[board], phase] = own_kw
        flow_kw = self._downstream(kw)
        if baseline.head_kw is not None:
            # With several main fuses, it is not known which of them carries the difference. So an excess is
            # counted on each, and a load that is below the forecast relieves none.
            main = np.flatnonzero(self.tree.parent == 0)
            flow_kw[main] += baseline.head_kw if len(main) == 1 else baseline.head_kw.clip(min=0)
            flow_kw[0] += baseline.head_kw
        return flow_kw
