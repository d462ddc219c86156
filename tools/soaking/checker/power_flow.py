"""The flows and voltages of a radial feeder, by backward and forward sweeps, and the currents of fuses."""

import math
from collections.abc import Mapping

from .night import Load, Night

_SWEEPS = 50


def line_loads_kw(night: Night, load: Load, cars_kw: Mapping[str, float]) -> dict[str, float]:
    """The load beyond each line, without losses, by the bus that it feeds. `cars_kw` is by charger."""
    return {bus: kva.real for bus, kva in _beyond(night, _loads_kva(night, load, cars_kw)).items()}


def fuse_currents_a(night: Night, load: Load, cars_kw: Mapping[str, float]) -> dict[tuple[str, int], float]:
    """By the board that the fuse feeds, and the phase."""
    currents_a, own_kw = {}, dict(load.phases_kw)
    for phase in 1, 2, 3:
        at_bus = {
            fuse.to_bus: complex(own_kw.get(f"{fuse.to_bus}.{phase}", load.factor * fuse.load_kva / 3))
            for fuse in night.lines
        }
        for name, charger in night.chargers.items():
            at_bus[charger.bus] += cars_kw.get(name, 0) * (charger.phase == phase if charger.phase else 1 / 3)
        for bus, kw in _beyond(night, at_bus).items():
            currents_a[bus, phase] = kw.real * math.sqrt(3) / night.kv
    return currents_a


def other_load_kw(night: Night, load: Load) -> float:
    """Of the whole feeder."""
    nominal_kw = {line.to_bus: line.load_kva.real for line in night.lines}
    replaced_kw = sum(nominal_kw[name.partition(".")[0]] / 3 for name, _ in load.phases_kw)
    return load.factor * (sum(nominal_kw.values()) - replaced_kw) + sum(kw for _, kw in load.phases_kw)


def voltages_pu(night: Night, load: Load, cars_kw: Mapping[str, float], model: str) -> dict[str, float]:
    """At each bus but the source."""
    loads_kva, base_ohm = _loads_kva(night, load, cars_kw), 1000 * night.kv**2  # for a base of 1 kVA
    if model == "lindistflow":
        flows_kva, squared = _beyond(night, loads_kva), dict[str, float]()
        for line in night.lines:
            drop = 2 * (line.ohm.conjugate() * flows_kva[line.to_bus]).real / base_ohm
            squared[line.to_bus] = squared.get(line.from_bus, 1) - drop
        return {bus: math.sqrt(max(value, 0)) for bus, value in squared.items()}

    voltage = dict.fromkeys(loads_kva, 1 + 0j)
    for _ in range(_SWEEPS):
        last = dict(voltage)
        currents = _beyond(night, {bus: (kva / voltage[bus]).conjugate() for bus, kva in loads_kva.items()})
        for line in night.lines:
            voltage[line.to_bus] = voltage.get(line.from_bus, 1) - line.ohm / base_ohm * currents[line.to_bus]
        if all(abs(voltage[bus] - last[bus]) < 1e-8 for bus in voltage):
            return {bus: abs(value) for bus, value in voltage.items()}
    return dict.fromkeys(voltage, 0.0)  # the feeder has collapsed


def _loads_kva(night: Night, load: Load, cars_kw: Mapping[str, float]) -> dict[str, complex]:
    loads_kva = {line.to_bus: load.factor * line.load_kva for line in night.lines}
    for name, charger in night.chargers.items():
        loads_kva[charger.bus] += cars_kw.get(name, 0)
    return loads_kva


def _beyond(night: Night, at_bus: Mapping[str, complex]) -> dict[str, complex]:
    """The sum over each bus and all that it feeds."""
    total = dict(at_bus)
    for line in reversed(night.lines):
        if line.from_bus in total:
            total[line.from_bus] += total[line.to_bus]
    return total
