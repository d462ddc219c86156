"""A network in per unit, as MATPOWER and pandapower describe one, made into a feeder."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from valleyfill.errors import InputError
from valleyfill.inputs.feeders.balanced import Branch, build_feeder
from valleyfill.inputs.feeders.radial import spanning_forest
from valleyfill.problem.feeder import BalancedFeeder
from valleyfill.wording import abbreviate


@dataclass
class PerUnitNetwork:
    """Filled in by a reader. Powers are kW + j kvar, drawn from the bus.

    Phase shifts are not kept, since they change no magnitude in a radial feeder.
    """

    base_kva: float
    kv: dict[str, float]  # every bus, in service or not
    branches: list[Branch] = field(default_factory=list)  # those in service
    sources: dict[str, float] = field(default_factory=dict)  # the voltage of each, in pu
    setpoint_pu: dict[str, float] = field(default_factory=dict)  # the voltages that generators hold
    load_kva: dict[str, complex] = field(default_factory=lambda: defaultdict(complex))
    fixed_kva: dict[str, complex] = field(default_factory=lambda: defaultdict(complex))
    shunt_kva: dict[str, complex] = field(default_factory=lambda: defaultdict(complex))
    aliases: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def ohm(self, impedance_pu: complex, bus: str) -> complex:
        """The impedance at the voltage level of this bus."""
        return impedance_pu * 1e3 * self.kv[bus] ** 2 / self.base_kva

    def add_shunt(self, bus: str, admittance_pu: complex) -> None:
        self.shunt_kva[bus] += self.base_kva * admittance_pu.conjugate()


def to_feeder(path: Path, network: PerUnitNetwork, generation: float) -> BalancedFeeder:
    """What no source reaches is left out. `generation` is only for the notes: the reader applies it."""
    if not network.sources:
        raise InputError("the network has no source: no reference bus or external grid is in service", path)
    live = spanning_forest([(b.start, b.end) for b in network.branches], list(network.sources)).feeding_edge
    branches = [branch for branch in network.branches if branch.start in live]
    merged = [_merge(parallel, network.kv) for parallel in _parallel_groups(branches)]
    load_kva = {bus: network.load_kva[bus] for bus in live}
    feeder = build_feeder(path, merged, load_kva, network.kv, sources=network.sources)
    held = {bus: pu for bus, pu in network.setpoint_pu.items() if bus in live and bus not in network.sources}
    feeder = replace(
        feeder,
        fixed_kva=np.array([network.fixed_kva[bus] for bus in feeder.bus_names]),
        shunt_kva=np.array([network.shunt_kva[bus] for bus in feeder.bus_names]),
        setpoint_pu={feeder.index[bus]: pu for bus, pu in held.items()},
        aliases={alias: bus for alias, bus in network.aliases.items() if alias not in network.kv},
        dead=frozenset(network.kv.keys() - live.keys()),
    )
    notes = (*network.notes, *_notes(feeder, network, len(branches) - len(merged), generation))
    return replace(feeder, notes=notes)


def _parallel_groups(branches: Sequence[Branch]) -> list[list[Branch]]:
    """Parallel branches count as one, unless their taps differ and would drive a circulating current."""
    groups = defaultdict(list)
    for branch in branches:
        ends = (branch.start, branch.end)
        groups[frozenset(ends) if branch.ratio == 1 else (ends, round(branch.ratio, 9))].append(branch)
    return list(groups.values())


def _merge(parallel: Sequence[Branch], kv: Mapping[str, float]) -> Branch:
    parallel = [branch.towards(parallel[0].end, kv) for branch in parallel]
    carrying = [branch for branch in parallel if not branch.ohm] or parallel
    siemens = np.array([1 / (branch.ohm or 1) for branch in carrying])
    ratings = [  # together they are at their rating as soon as one of them is
        replace(branch.rating, bound=branch.rating.bound / share)
        for branch, share in zip(carrying, np.abs(siemens / siemens.sum()).tolist(), strict=True)
        if branch.rating
    ]
    return replace(
        parallel[0],
        ohm=complex(1 / siemens.sum()) if carrying[0].ohm else 0j,
        rating=min(ratings, key=lambda rating: rating.bound, default=None),
        name=" with ".join(dict.fromkeys(branch.name for branch in parallel)),
    )


def _notes(feeder: BalancedFeeder, network: PerUnitNetwork, merged: int, generation: float) -> list[str]:
    sources = abbreviate([f"bus {bus} at {pu:g} pu" for bus, pu in network.sources.items()])
    notes = [f"Fed from {sources}. Taps stay where the file has them."]
    if merged:
        notes.append(f"{merged} branches are in parallel with another, and are merged with it.")
    if feeder.dead:
        lost_kw = sum(network.load_kva.get(bus, 0).real for bus in feeder.dead)
        dead = abbreviate([bus for bus in network.kv if bus in feeder.dead])
        notes.append(f"Out of service or cut off, and left out with {lost_kw:,.1f} kW of load: bus {dead}.")
    if generated_kw := -feeder.fixed_kva.real.clip(max=0).sum():
        notes.append(
            f"Generators give {generated_kw:,.1f} kW all night, {generation:g} times their output in the "
            "file; [feeder] generation changes that."
        )
    if feeder.setpoint_pu:
        buses = abbreviate([feeder.bus_names[bus] for bus in feeder.setpoint_pu])
        notes.append(f"Generators hold the voltage at bus {buses} under the baseline, but ignore the cars.")
    if feeder.ratings:
        notes.append(f"The ratings of {len(feeder.ratings)} lines and transformers are limits.")
    return notes
