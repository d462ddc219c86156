"""An OpenDSS model with its chargers, solved slot by slot."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from valleyfill.arrays import Bools, Floats
from valleyfill.grid.unbalanced.watch import Layout, Meters
from valleyfill.inputs.feeders.balanced import Complexes
from valleyfill.inputs.feeders.opendss.engine import Engine
from valleyfill.inputs.feeders.opendss.model import PHASES, DssFeeder, split_nodes
from valleyfill.problem.feeder import Baseline

_ADDED = "valleyfill_"  # the names of our own loads begin so


@dataclass(frozen=True)
class Taps:
    """Where the controls have left the regulators and capacitors."""

    ratios: tuple[float, ...]  # [regulated winding]
    steps: tuple[tuple[int, ...], ...]  # [switched capacitor][step] 1 if in


@dataclass(frozen=True)
class Readings:
    voltage_pu: Floats  # [voltage limit, slot] 0 where not solved
    share: Complexes  # [rating limit, slot] of the rating
    solved: Bools  # [slot]
    taps: tuple[Taps, ...]  # [slot]


_Reading = tuple[Floats, Complexes, bool, Taps]  # one slot of Readings


class Night:
    """Owns one engine. `acting` starts it afresh; `held` goes on from wherever it is."""

    def __init__(self, feeder: DssFeeder, baseline: Baseline, layout: Layout) -> None:
        self.engine = Engine()
        self._feeder, self._layout, self._factor = feeder, layout, baseline.factor
        given = list(_given_loads(feeder, baseline))
        self._given_kw = np.array([kw for *_, kw in given]).reshape(len(given), len(baseline.factor))
        chargers = [_new_load(feeder, f"{_ADDED}car{i}", point) for i, point in enumerate(layout.points)]
        self._additions = [*(command for _, command, _ in given), *chargers]
        replaced = {name for name, *_ in given}
        following_kw = sum(load.kw for load in feeder.loads if load.name not in replaced)
        self.baseline_kw: Floats = following_kw * baseline.factor + self._given_kw.sum(axis=0)

        self._answers: dict[tuple[int, bool], tuple[tuple[bytes, Taps], _Reading]] = {}
        self._load_kw: Floats  # as the engine has them
        self._start()
        self.meters = Meters(layout, self.engine)
        dss = self.engine.dss
        index = {load.Name(): load.Idx() for load in dss.Loads}
        names = [*(name for name, *_ in given), *(f"{_ADDED}car{i}" for i in range(len(chargers)))]
        self._loads = [index[name] for name in names]
        transformers = set(dss.Transformers.AllNames())
        windings = {(control.Transformer().lower(), control.TapWinding()) for control in dss.RegControls}
        self._windings = sorted(winding for winding in windings if winding[0] in transformers)
        self._capacitors = sorted({control.Capacitor() for control in dss.CapControls})

    def acting(self, point_kw: Floats) -> Readings:
        """The slots in order, from the script's own state. Each begins with the last one's taps."""
        if not self._feeder.has_controls:
            return self.held(point_kw, [self._taps()] * len(self._factor))
        if self._used:
            self._start()
        return _gathered(self._read(slot, kw, None) for slot, kw in enumerate(point_kw.T))

    def held(self, point_kw: Floats, taps: Sequence[Taps]) -> Readings:
        return _gathered(self._recalled(slot, kw, taps[slot]) for slot, kw in enumerate(point_kw.T))

    def solve(self, slot: int, kw: Floats, taps: Taps | None) -> bool:
        """One slot, with `kw` [point] at the chargers. The controls act, unless `taps` holds them."""
        dss = self.engine.dss
        self._used = True
        if taps is not None and self._feeder.has_controls:
            self._hold(taps)
        dss.Solution.LoadMult(self._factor[slot])
        load_kw = np.concatenate([self._given_kw[:, slot], kw])
        for load in np.flatnonzero(load_kw != self._load_kw).tolist():
            dss.Loads.Idx(self._loads[load])
            dss.Loads.kW(load_kw[load])
        self._load_kw = load_kw
        return self.engine.solve()

    def _start(self) -> None:
        self.engine.load([*self._feeder.commands, *self._additions, "solve"])
        self._load_kw = np.full(len(self._additions), np.nan)
        self._used = False

    def _recalled(self, slot: int, kw: Floats, taps: Taps) -> _Reading:
        """Each slot remembers its last answer with cars and without: a live run changes few at a time."""
        key, question = (slot, bool(kw.any())), (kw.tobytes(), taps)
        if key not in self._answers or self._answers[key][0] != question:
            self._answers[key] = (question, self._read(slot, kw, taps))
        return self._answers[key][1]

    def _read(self, slot: int, kw: Floats, taps: Taps | None) -> _Reading:
        if self.solve(slot, kw, taps):
            return self.meters.voltage_pu(), self.meters.share(), True, self._taps()
        nothing = np.zeros(len(self._layout.conductors), dtype=np.complex128)
        return np.zeros(len(self._layout.nodes)), nothing, False, self._taps()

    def _taps(self) -> Taps:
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
        return Taps(tuple(ratios), tuple(steps))

    def _hold(self, taps: Taps) -> None:
        """Touches only what differs, since any change has the engine factorize its matrix again."""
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


def _gathered(slots: Iterable[_Reading]) -> Readings:
    voltage_pu, share, solved, taps = zip(*slots, strict=True)
    return Readings(np.stack(voltage_pu, axis=1), np.stack(share, axis=1), np.array(solved), taps)


def pairs(feeder: DssFeeder, point: str) -> list[tuple[int, int]]:
    """The pairs of nodes that a charger draws equal powers across. Node 0 is the ground."""
    bus, nodes = split_nodes(point)
    if len(nodes) < 3:
        return [(nodes[0], (*nodes, 0)[1])]
    return [(node, 0 if feeder.buses[bus].grounded else node % 3 + 1) for node in nodes]


def _new_load(feeder: DssFeeder, name: str, point: str) -> str:
    """Constant real power. Its band is wide, so the rated kV need only be roughly right."""
    bus, nodes = split_nodes(point)
    across_phases = len(nodes) > 1 and nodes[1] in PHASES
    kv = feeder.buses[bus].kv * (np.sqrt(3) if across_phases else 1)
    phases, connection = (3 if len(nodes) == 3 else 1), ("delta" if pairs(feeder, point)[0][1] else "wye")
    return (
        f'new load.{name} bus1="{point}" phases={phases} conn={connection} kv={kv} kw=0 pf=1 model=1 '
        "vminpu=0.5 vmaxpu=1.5 status=fixed"
    )


def _given_loads(feeder: DssFeeder, baseline: Baseline) -> Iterator[tuple[str, str, Floats]]:
    """The loads whose kW the baseline gives outright: a name, the command that readies it, and kW [slot].

    A load belongs to the narrowest column that covers its phases, and shares it by its nominal kW.
    """
    taken: set[str] = set()
    for i, column in enumerate(sorted(baseline.bus_kw, key=lambda name: name.count("."))):
        loads = [load for load in feeder.loads_at(column) if load.kw and load.name not in taken]
        taken |= {load.name for load in loads}
        kw, total_kw = baseline.bus_kw[column], sum(load.kw for load in loads)
        for load in loads:
            yield load.name, f'edit "load.{load.name}" status=fixed', kw * (total_kw and load.kw / total_kw)
        if not total_kw:
            yield f"{_ADDED}base{i}", _new_load(feeder, f"{_ADDED}base{i}", column), kw
