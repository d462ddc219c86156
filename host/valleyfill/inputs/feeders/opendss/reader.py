"""Reads a master file, and finds which buses of its circuit are energized, their voltages and their links."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from valleyfill.errors import InputError
from valleyfill.grid.unbalanced.engine import DssEngine
from valleyfill.inputs.feeders.opendss.script import DssScript
from valleyfill.inputs.feeders.radial import SpanningForest, spanning_forest
from valleyfill.problem.opendss_feeder import PHASES, DssBus, DssFeeder, DssLoad, RatedConductor
from valleyfill.wording import abbreviate

_SOLVER = "set mode=snapshot loadmodel=powerflow maxcontroliter=100"
# Meters are switched off: nothing reads them, and one that is attached to no element crashes the engine.
_NO_METERS = ("batchedit energymeter..* enabled=no", "batchedit monitor..* enabled=no")
_CONTROLS = """RegControl CapControl InvControl ExpControl SwtControl StorageController GenDispatcher
    UPFCControl Relay Recloser Fuse"""
_CONTROLS_OFF = -1
_LIGHT_LOAD = 0.01  # enough to pull down a dead phase that floats on its neighbours' capacitance
_DEAD_PU = 0.25
_PLAUSIBLE_PU = (0.7, 1.4)  # at light load; outside this, the base belongs to another voltage level


@dataclass(frozen=True)
class _Element:
    """A line, transformer, reactor or capacitor."""

    name: str
    buses: tuple[str, ...]  # [terminal]
    nodes: tuple[int, ...]  # [phase] of the first terminal
    closed: bool
    amps: float

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]

    @property
    def links(self) -> list[tuple[str, str]]:
        return [(self.buses[0], bus) for bus in self.buses[1:] if self.closed and bus != self.buses[0]]


class _Winding(NamedTuple):
    bus: str
    nodes: list[int]
    kv: float  # rated
    grounded: bool


def read_opendss(path: Path, *, ratings: bool = False, generation: float = 1.0) -> DssFeeder:
    engine = DssEngine()
    script = DssScript(path, engine)
    if not engine.dss.Basic.NumCircuits():
        raise InputError('it defines no circuit; name the master file, which has "New Circuit"', path)
    try:
        return _inspect_circuit(path, engine, script, ratings, generation)
    except engine.error as error:
        raise InputError(f"OpenDSS cannot solve the model: {error.args[-1]}", path) from None


def _inspect_circuit(
    path: Path, engine: DssEngine, script: DssScript, ratings: bool, generation: float
) -> DssFeeder:
    dss = engine.dss
    controls = _controls(dss)
    notes = [*_script_notes(script, dss), *_generation_notes(dss, generation)]
    settings = [
        *_NO_METERS,
        _SOLVER,
        f"set controlmode={'static' if controls else 'off'}",
        *_scaling(dss, generation),
    ]
    for command in (*settings, "set controlmode=off", f"set loadmult={_LIGHT_LOAD}"):
        engine.run(command)
    if not engine.solve():
        engine.run("set loadmult=1")  # large generators may need their load
        if not engine.solve():
            raise InputError(f"OpenDSS finds no solution, with its loads or without: {engine.failure}", path)

    elements = list(_elements(dss))
    links = list({frozenset(link): link for element in elements for link in element.links}.values())
    forest = spanning_forest(links, [_buses(dss)[0] for _ in dss.Vsources])
    node_kv = _node_kv(engine)
    base_kv, rebased = _voltage_bases(engine, {bus: node_kv[bus] for bus in forest.feeding_edge})
    buses = _live_buses(forest, node_kv, base_kv, _grounded(dss, elements))
    loads, dead_loads = _loads(dss, buses)
    if not loads:
        raise InputError("the model has no load that a source reaches", path)
    rated = tuple(_ratings(elements, forest, buses)) if ratings else ()

    notes += _circuit_notes(buses, controls, [bus for bus in rebased if bus in buses], dead_loads)
    if ratings:
        count = len({conductor.element for conductor in rated})
        notes.append(f"The normal ratings of {count} lines and transformers are limits.")
    return DssFeeder(
        path=path,
        commands=(*script.commands, *settings),
        buses=buses,
        dead=frozenset(node_kv.keys() - buses.keys()),
        loads=loads,
        ratings=rated,
        has_controls=bool(controls),
        notes=tuple(notes),
    )


def _controls(dss: Any) -> dict[str, int]:
    """How many controls of each class there are, unless the script has switched them off."""
    counts = {}
    for kind in _CONTROLS.split() if dss.Solution.ControlMode() != _CONTROLS_OFF else ():
        dss.Circuit.SetActiveClass(kind)
        counts[kind] = dss.ActiveClass.Count()
    return {kind: count for kind, count in counts.items() if count}


def _scaling(dss: Any, generation: float) -> Iterator[str]:
    """Commands that scale the generators, and let the baseline scale the loads if all are marked fixed."""
    if all(load.Status() for load in dss.Loads):
        yield "batchedit load..* status=variable"
    if generation != 1:
        for unit in dss.Generators:
            kw, kvar = unit.kW() * generation, unit.kvar() * generation
            setting = f"kw={kw} kvar={kvar}" if generation else "enabled=no"
            yield f'edit "generator.{unit.Name()}" {setting}'
        for unit in dss.PVsystems:
            yield f'edit "pvsystem.{unit.Name()}" irradiance={unit.Irradiance() * generation}'


def _buses(dss: Any) -> tuple[str, ...]:
    return tuple(name.partition(".")[0].lower() for name in dss.CktElement.BusNames())


def _elements(dss: Any) -> Iterator[_Element]:
    element = dss.CktElement
    more = dss.PDElements.First()
    while more:
        buses, phases = _buses(dss), element.NumPhases()
        closed = any(
            not any(element.IsOpen(terminal + 1, phase + 1) for terminal in range(len(buses)))
            for phase in range(phases)
        )
        nodes = tuple(element.NodeOrder()[:phases])
        yield _Element(element.Name().lower(), buses, nodes, closed, element.NormalAmps())
        more = dss.PDElements.Next()


def _node_kv(engine: DssEngine) -> dict[str, dict[int, float]]:
    found: dict[str, dict[int, float]] = defaultdict(dict)
    for name, volts in zip(engine.dss.Circuit.YNodeOrder(), np.abs(engine.volts).tolist(), strict=True):
        bus, _, node = name.lower().rpartition(".")
        found[bus][int(node)] = volts / 1e3
    return found


def _voltage_bases(
    engine: DssEngine, node_kv: Mapping[str, Mapping[int, float]]
) -> tuple[dict[str, float], list[str]]:
    """Each bus's base, line to ground, and the buses for which the script gave none that fits."""
    dss = engine.dss
    levels = {source.BasekV() / (np.sqrt(3) if source.Phases() > 1 else 1) for source in dss.Vsources}
    for winding in _windings(dss):
        to_ground = len(winding.nodes) == 2 and not set(winding.nodes) <= set(PHASES)
        levels.add(winding.kv if to_ground else winding.kv / np.sqrt(3))
    bases, rebased = {}, []
    for bus, nodes_kv in node_kv.items():
        dss.Circuit.SetActiveBus(bus)
        bases[bus] = base = float(dss.Bus.kVBase())
        phase_kv = [kv for node, kv in nodes_kv.items() if node in PHASES] or [0.0]
        kv = median(kv for kv in phase_kv if kv >= _DEAD_PU * max(phase_kv))
        nearest = float(min(levels, key=lambda level: abs(kv / level - 1)))
        if not base or (_fits(kv, nearest) and not any(_fits(kv, base) for kv in phase_kv)):
            bases[bus] = nearest
            rebased.append(bus)
    return bases, rebased


def _fits(kv: float, base_kv: float) -> bool:
    return _PLAUSIBLE_PU[0] < kv / base_kv < _PLAUSIBLE_PU[1]


def _windings(dss: Any) -> Iterator[_Winding]:
    for transformer in dss.Transformers:
        nodes, conductors = dss.CktElement.NodeOrder(), dss.CktElement.NumConductors()
        for winding, bus in enumerate(_buses(dss)):
            transformer.Wdg(winding + 1)
            own = nodes[winding * conductors : (winding + 1) * conductors]
            own = own[:-1] if transformer.IsDelta() and conductors > 2 else own
            yield _Winding(bus, own, transformer.kV(), grounded=0 in own or transformer.Rneut() >= 0)


def _grounded(dss: Any, elements: list[_Element]) -> set[str]:
    """The buses that lines join to a source, a grounded winding or an earthing reactor."""
    grounds = [w.bus for w in _windings(dss) if w.grounded] + [_buses(dss)[0] for _ in dss.Vsources]
    grounds += [e.buses[0] for e in elements if e.kind in ("reactor", "line") and len(set(e.buses)) == 1]
    wires = [link for element in elements if element.kind != "transformer" for link in element.links]
    return set(spanning_forest(wires, grounds).feeding_edge)


def _live_buses(
    forest: SpanningForest,
    node_kv: Mapping[str, Mapping[int, float]],
    base_kv: Mapping[str, float],
    grounded: set[str],
) -> dict[str, DssBus]:
    buses: dict[str, DssBus] = {}
    for name in forest.feeding_edge:
        parent, base = forest.parent(name), base_kv[name]
        while parent is not None and parent not in buses:  # as when a neutral wire reached it first
            parent = forest.parent(parent)
        live = {node for node, kv in node_kv[name].items() if kv > _DEAD_PU * base}
        if parent is None or live:
            neutrals = node_kv[name].keys() - PHASES
            buses[name] = DssBus(parent, base, frozenset(live | neutrals), name in grounded)
    return buses


def _loads(dss: Any, buses: Mapping[str, DssBus]) -> tuple[tuple[DssLoad, ...], list[DssLoad]]:
    """The loads that are energized, and the rest."""
    live: list[DssLoad] = []
    dead: list[DssLoad] = []
    for load in dss.Loads:
        bus, nodes = _buses(dss)[0], dss.CktElement.NodeOrder()
        phases = tuple(phase for phase in buses[bus].phases if phase in nodes) if bus in buses else ()
        energized = bus in buses and (phases or set(nodes).isdisjoint(PHASES))
        (live if energized else dead).append(DssLoad(load.Name(), bus, phases, load.kW()))
    return tuple(live), dead


def _ratings(
    elements: list[_Element], forest: SpanningForest, buses: Mapping[str, DssBus]
) -> Iterator[RatedConductor]:
    meshed = {frozenset(forest.edges[edge]) for loop in forest.loops() for edge in loop}
    for element in elements:
        if not (element.kind in ("line", "transformer", "autotrans") and element.links and element.amps > 0):
            continue
        first, second = element.links[0]
        if first not in buses or second not in buses:
            continue
        fed, outward = (first, -1) if buses[first].parent == second else (second, 1)
        in_loop = frozenset((first, second)) in meshed
        for direction in (1, -1) if in_loop else (outward,):
            for number, phase in enumerate(element.nodes):
                node = f"{first}.{phase}"
                name = f"{element.name.replace('.', ' ', 1)} at {node}"
                name += ", in reverse" if in_loop and direction < 0 else ""
                yield RatedConductor(name, element.name, number, node, element.amps, fed, direction, in_loop)


def _script_notes(script: DssScript, dss: Any) -> Iterator[str]:
    if script.left_out:
        yield f"Not run, since they do not define the circuit: {abbreviate(list(script.left_out), most=20)}."
    for name, path in script.found_elsewhere.items():
        yield f"{name} does not exist, so {path} was read in its place."
    if (multiplier := dss.Solution.LoadMult()) != 1:
        yield f"The baseline takes the place of the script's LoadMult of {multiplier:g}."
    fixed = {load.Name(): load.kW() for load in dss.Loads if load.Status()}
    if len(fixed) == dss.Loads.Count():
        yield "Every load is marked fixed or exempt; they follow the baseline all the same."
    elif fixed:
        yield (
            f"{sum(fixed.values()):,.1f} kW of load is marked fixed or exempt. The power flow leaves it "
            f"unscaled, as OpenDSS does, though the total load scales it: {abbreviate(list(fixed), most=3)}."
        )


def _generation_notes(dss: Any, generation: float) -> Iterator[str]:
    if units := dss.Generators.Count() + dss.PVsystems.Count():
        yield (
            f"{units} generators and PV systems run all night at {generation:g} times their output in the "
            "model; [feeder] generation changes that."
        )


def _circuit_notes(
    buses: Mapping[str, DssBus], controls: Mapping[str, int], rebased: list[str], dead_loads: list[DssLoad]
) -> Iterator[str]:
    levels = sorted({round(bus.kv * np.sqrt(3), 3) for bus in buses.values()}, reverse=True)
    yield (
        f"An unbalanced OpenDSS model at {abbreviate([f'{kv:g}' for kv in levels], most=8)} kV. A charger "
        "whose bus names no phase draws from all the phases of that bus."
    )
    if controls:
        counted = abbreviate([f"{count} {kind}" for kind, count in controls.items()], most=11)
        yield f"Its controls ({counted}) act in the power flow that checks a plan."
    if rebased:
        places = abbreviate(rebased)
        yield f"Voltage bases were missing or did not fit, and come from the windings at: {places}."
    if floating := [name for name, bus in buses.items() if not bus.grounded]:
        yield f"Buses without a ground, where a charger needs two or three phases: {abbreviate(floating)}."
    if dead_loads:
        kw, names = sum(load.kw for load in dead_loads), [load.name for load in dead_loads]
        yield f"{kw:,.1f} kW of load is cut off from the source, and left out: {abbreviate(names)}."
