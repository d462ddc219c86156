"""A network of pi sections in per unit, as MATPOWER and pandapower describe one, made into a feeder."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from valleyfill.errors import InputError
from valleyfill.inputs.feeders.balanced import Branch, build_feeder
from valleyfill.inputs.feeders.radial import spanning_forest
from valleyfill.problem.feeder import BalancedFeeder, Rating
from valleyfill.wording import abbreviate


@dataclass(frozen=True)
class PiSection:
    """From `start`: an ideal transformer, an admittance to ground, an impedance, and another admittance.

    A phase shift changes no magnitude in a radial feeder, so it is not kept.
    """

    start: str
    end: str
    name: str
    impedance_pu: complex
    admittance_pu: tuple[complex, complex] = (0, 0)
    tap: float = 1.0  # pu at `start` over pu behind the transformer
    rating: Rating | None = None
    row: int | None = None


@dataclass
class PerUnitNetwork:
    """Filled in by a reader. Powers are kW + j kvar, drawn from the bus."""

    base_kva: float
    kv: dict[str, float]  # every bus, in service or not
    sections: list[PiSection] = field(default_factory=list)  # those in service
    sources: dict[str, float] = field(default_factory=dict)  # the voltage of each, in pu
    held_pu: dict[str, float] = field(
        default_factory=dict
    )  # the setpoints of generators that control their voltage
    load_kva: dict[str, complex] = field(default_factory=lambda: defaultdict(complex))
    fixed_kva: dict[str, complex] = field(default_factory=lambda: defaultdict(complex))
    shunt_kva: dict[str, complex] = field(default_factory=lambda: defaultdict(complex))
    aliases: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def to_feeder(path: Path, network: PerUnitNetwork, generation: float) -> BalancedFeeder:
    """What no source reaches is left out. `generation` is only for the notes: the reader applies it."""
    if not network.sources:
        raise InputError("the network has no source: no reference bus or external grid is in service", path)
    live = spanning_forest([(s.start, s.end) for s in network.sections], list(network.sources)).feeds
    sections = [section for section in network.sections if section.start in live]
    shunt_kva = defaultdict(complex, network.shunt_kva)
    for section in sections:
        near, far = (network.base_kva * admittance.conjugate() for admittance in section.admittance_pu)
        shunt_kva[section.start] += near / section.tap**2
        shunt_kva[section.end] += far

    def energized(powers: Mapping[str, complex]) -> dict[str, complex]:
        return {bus: kva for bus, kva in powers.items() if bus in live}

    branches = [_branch(parallel, network) for parallel in _parallel_groups(sections)]
    feeder = build_feeder(
        path,
        branches,
        energized(network.load_kva),
        network.kv,
        sources=network.sources,
        fixed_kva=energized(network.fixed_kva),
        shunt_kva=energized(shunt_kva),
    )
    held = {bus: pu for bus, pu in network.held_pu.items() if bus in live and bus not in network.sources}
    feeder = replace(
        feeder,
        held_pu={feeder.index[bus]: pu for bus, pu in held.items()},
        aliases={alias: bus for alias, bus in network.aliases.items() if alias not in network.kv},
        dead=frozenset(network.kv.keys() - live.keys()),
    )
    notes = (*network.notes, *_notes(feeder, network, len(sections) - len(branches), generation))
    return replace(feeder, notes=notes)


def _parallel_groups(sections: Sequence[PiSection]) -> list[list[PiSection]]:
    """Parallel sections become one branch, unless their taps differ and would drive a circulating current."""
    groups = defaultdict(list)
    for section in sections:
        ends = (section.start, section.end)
        groups[frozenset(ends) if section.tap == 1 else (ends, round(section.tap, 9))].append(section)
    return list(groups.values())


def _branch(parallel: Sequence[PiSection], network: PerUnitNetwork) -> Branch:
    first = parallel[0]
    carrying = [section for section in parallel if not section.impedance_pu] or parallel
    siemens = np.array([1 / (section.impedance_pu or 1) for section in carrying])
    impedance_pu = complex(1 / siemens.sum()) if carrying[0].impedance_pu else 0j
    ratings = [  # the branch is at its rating as soon as one of its sections is
        replace(section.rating, bound=section.rating.bound / share)
        for section, share in zip(carrying, np.abs(siemens / siemens.sum()).tolist(), strict=True)
        if section.rating
    ]
    return Branch(
        start=first.start,
        end=first.end,
        ohm=impedance_pu * 1e3 * network.kv[first.end] ** 2 / network.base_kva,
        row=first.row,
        rating=min(ratings, key=lambda rating: rating.bound, default=None),
        name=" with ".join(dict.fromkeys(section.name for section in parallel)),
        ratio=1 / first.tap,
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
    if feeder.held_pu:
        buses = abbreviate([feeder.bus_names[bus] for bus in feeder.held_pu])
        notes.append(f"Generators hold the voltage at bus {buses} under the baseline, but ignore the cars.")
    if feeder.ratings:
        notes.append(f"The ratings of {len(feeder.ratings)} lines and transformers are limits.")
    return notes
