"""An OpenDSS model with its chargers, solved slot by slot."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from valleyfill.arrays import Bools, Complexes, Floats
from valleyfill.grid.base import Flow
from valleyfill.grid.unbalanced.engine import DssEngine, as_complex
from valleyfill.grid.unbalanced.monitoring import MonitoredFeeder
from valleyfill.problem.feeder import Baseline
from valleyfill.problem.opendss_feeder import PHASES, DssFeeder, split_nodes

_PREFIX = "valleyfill_"  # of the names of the loads that are added to the model


@dataclass(frozen=True)
class TapPositions:
    """Where the controls have left the regulators and capacitors."""

    ratios: tuple[float, ...]  # [regulated winding]
    steps: tuple[tuple[int, ...], ...]  # [switched capacitor][step] 1 if switched in


@dataclass(frozen=True)
class DssSolution(Flow):
    """Its flows are currents, and are 0 in a slot that is not solved."""

    solved: Bools  # [slot]
    taps: tuple[TapPositions, ...]  # [slot]


class DssPowerFlow:
    """Owns one engine, in which each connection point is a load."""

    def __init__(self, feeder: DssFeeder, baseline: Baseline, monitored: MonitoredFeeder) -> None:
        self.engine = DssEngine()
        self.feeder, self.monitored, self._factor = feeder, monitored, baseline.factor
        self._added: dict[str, str] = {}  # the command that prepares each load whose kW is set here, by name
        curves_kw = list(self._add_bus_curves(baseline))
        self._curve_kw = np.array(curves_kw).reshape(len(curves_kw), len(baseline.factor))
        scaled_kw = sum(load.kw for load in feeder.loads if load.name not in self._added)
        self.baseline_kw: Floats = scaled_kw * baseline.factor + self._curve_kw.sum(axis=0)
        for i, point in enumerate(monitored.points):
            self._add_load(f"{_PREFIX}car{i}", point)

        self._cache: dict[tuple[int, bool], tuple[tuple[bytes, TapPositions], DssSolution]] = {}
        self._load_kw: Floats  # as the engine has them
        self._start()
        dss = self.engine.dss
        index = {load.Name(): load.Idx() for load in dss.Loads}
        self._loads = [index[name] for name in self._added]
        transformers = set(dss.Transformers.AllNames())
        windings = {(control.Transformer().lower(), control.TapWinding()) for control in dss.RegControls}
        self._windings = sorted(winding for winding in windings if winding[0] in transformers)
        self._capacitors = sorted({control.Capacitor() for control in dss.CapControls})

        # Where the engine keeps each voltage limit's voltage, and each rating's voltage and current.
        self.node_index = {name.lower(): i for i, name in enumerate(dss.Circuit.YNodeOrder())}
        self.voltage_nodes = np.array([self.node_index[node] for node in monitored.nodes], dtype=np.intp)
        self.terminals = [self.node_index.get(conductor.node, 0) for conductor in monitored.conductors]
        sizes = np.multiply(dss.PDElements.AllNumConductors(), dss.PDElements.AllNumTerminals())
        first = dict(zip(map(str.lower, dss.PDElements.AllNames()), np.cumsum(sizes) - sizes, strict=False))
        self._currents = [first[conductor.element] + conductor.number for conductor in monitored.conductors]

    def with_controls(self, point_kw: Floats) -> DssSolution:
        """Solves the slots in order, from the script's own state. Each begins with the last one's taps."""
        if not self.feeder.has_controls:
            return self.with_fixed_taps(point_kw, [self._taps()] * len(self._factor))
        if self._used:
            self._start()
        return _join_slots([self._read(slot, kw, None) for slot, kw in enumerate(point_kw.T)])

    def with_fixed_taps(self, point_kw: Floats, taps: Sequence[TapPositions]) -> DssSolution:
        return _join_slots([self._read_cached(slot, kw, taps[slot]) for slot, kw in enumerate(point_kw.T)])

    def solve(self, slot: int, kw: Floats, taps: TapPositions | None) -> bool:
        """One slot, with `kw` [point] at the chargers. The controls act, unless `taps` holds them."""
        dss = self.engine.dss
        self._used = True
        if taps is not None and self.feeder.has_controls:
            self._set_taps(taps)
        dss.Solution.LoadMult(self._factor[slot])
        load_kw = np.concatenate([self._curve_kw[:, slot], kw])
        for load in np.flatnonzero(load_kw != self._load_kw).tolist():
            dss.Loads.Idx(self._loads[load])
            dss.Loads.kW(load_kw[load])
        self._load_kw = load_kw
        return self.engine.solve()

    def relative_flow(self) -> Complexes:
        """[rating limit] In the solution that the engine holds now."""
        if not self._currents:
            return np.empty(0, dtype=np.complex128)
        amps = as_complex(self.engine.dss.PDElements.AllCurrents())[self._currents]
        return np.conj(amps * self.flow_per_amp())

    def flow_per_amp(self) -> Complexes:
        """[rating limit] Refers a current's angle to its terminal's voltage, and divides it by the bound."""
        rotation: Complexes = np.exp(-1j * np.angle(self.engine.volts[self.terminals]))
        return rotation / self.monitored.signed_amps

    def _add_bus_curves(self, baseline: Baseline) -> Iterator[Floats]:
        """Prepares the loads at the buses that have their own curve, and yields the kW [slot] of each.

        Of the curves that cover its phases, a load follows the one with the fewest phases. The loads of one
        curve share it in proportion to their nominal kW.
        """
        for i, bus in enumerate(sorted(baseline.bus_kw, key=lambda name: name.count("."))):
            loads = [load for load in self.feeder.loads_at(bus) if load.kw and load.name not in self._added]
            kw, total_kw = baseline.bus_kw[bus], sum(load.kw for load in loads)
            for load in loads:
                self._added[load.name] = f'edit "load.{load.name}" status=fixed'
                yield kw * (total_kw and load.kw / total_kw)
            if not total_kw:
                self._add_load(f"{_PREFIX}base{i}", bus)
                yield kw

    def _add_load(self, name: str, point: str) -> None:
        """It draws constant real power over a wide range of voltages, so a rough kV is enough."""
        bus, nodes = split_nodes(point)
        across_phases = len(nodes) > 1 and nodes[1] in PHASES
        kv = self.feeder.buses[bus].kv * (np.sqrt(3) if across_phases else 1)
        phases = 3 if len(nodes) == 3 else 1
        connection = "delta" if any(end for _, end in node_pairs(self.feeder, point)) else "wye"
        self._added[name] = (
            f'new load.{name} bus1="{point}" phases={phases} conn={connection} kv={kv} kw=0 pf=1 model=1 '
            "vminpu=0.5 vmaxpu=1.5 status=fixed"
        )

    def _start(self) -> None:
        self.engine.load([*self.feeder.commands, *self._added.values(), "solve"])
        self._load_kw = np.full(len(self._added), np.nan)
        self._used = False

    def _read_cached(self, slot: int, kw: Floats, taps: TapPositions) -> DssSolution:
        """Keeps each slot's last solution with cars and without, since a live run changes few at a time."""
        key, inputs = (slot, bool(kw.any())), (kw.tobytes(), taps)
        cached_inputs, solution = self._cache.get(key, (None, None))
        if solution is None or cached_inputs != inputs:
            solution = self._read(slot, kw, taps)
            self._cache[key] = (inputs, solution)
        return solution

    def _read(self, slot: int, kw: Floats, taps: TapPositions | None) -> DssSolution:
        voltage_pu, flow = np.zeros(len(self.voltage_nodes)), np.zeros(len(self._currents), np.complex128)
        if solved := self.solve(slot, kw, taps):
            voltage_pu = np.abs(self.engine.volts[self.voltage_nodes]) / self.monitored.base_volts
            flow = self.relative_flow()
        return DssSolution(voltage_pu[:, None], flow[:, None], np.array([solved]), (self._taps(),))

    def _taps(self) -> TapPositions:
        dss = self.engine.dss
        ratios, steps = [], []
        for name, winding in self._windings:
            dss.Transformers.Name(name)
            dss.Transformers.Wdg(winding)
            ratios.append(dss.Transformers.Tap())
        for name in self._capacitors:
            dss.Capacitors.Name(name)
            closed = not dss.CktElement.IsOpen(1, 0)
            steps.append(tuple(int(step) * closed for step in dss.Capacitors.States()))
        return TapPositions(tuple(ratios), tuple(steps))

    def _set_taps(self, taps: TapPositions) -> None:
        """Sets only what differs, since any change makes the engine factorize its matrix again."""
        dss, now = self.engine.dss, self._taps()
        self.engine.run("set controlmode=off")
        for (name, winding), ratio, present in zip(self._windings, taps.ratios, now.ratios, strict=True):
            if ratio != present:
                dss.Transformers.Name(name)
                dss.Transformers.Wdg(winding)
                dss.Transformers.Tap(ratio)
        for name, steps, present_steps in zip(self._capacitors, taps.steps, now.steps, strict=True):
            if steps != present_steps:
                self.engine.run(f'close "capacitor.{name}" 1')
                self.engine.run(f'edit "capacitor.{name}" states={list(steps)}')


def _join_slots(slots: Sequence[DssSolution]) -> DssSolution:
    return DssSolution(
        voltage_pu=np.hstack([slot.voltage_pu for slot in slots]),
        relative_flow=np.hstack([slot.relative_flow for slot in slots]),
        solved=np.hstack([slot.solved for slot in slots]),
        taps=tuple(taps for slot in slots for taps in slot.taps),
    )


def node_pairs(feeder: DssFeeder, point: str) -> list[tuple[int, int]]:
    """The pairs of nodes that a charger draws equal powers across. Node 0 is the ground."""
    bus, nodes = split_nodes(point)
    if len(nodes) < 3:
        return [(nodes[0], (*nodes, 0)[1])]
    return [(node, 0 if feeder.buses[bus].grounded else node % 3 + 1) for node in nodes]
