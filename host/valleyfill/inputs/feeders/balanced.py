"""A balanced radial feeder: what tables, pandapower nets and MATPOWER cases are all read into."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from valleyfill.arrays import Floats, Ints
from valleyfill.errors import InputError
from valleyfill.inputs.feeders.radial import grow_forest
from valleyfill.wording import abbreviate

Complexes = NDArray[np.complex128]


@dataclass(frozen=True)
class Rating:
    """What a branch may carry. "kW" bounds the load beyond it, without losses; "A" is at its `end`."""

    bound: float
    unit: Literal["kW", "kVA", "A"] = "kW"


@dataclass(frozen=True)
class Branch:
    """A line or transformer as a file gives it: from `start`, an ideal ratio and then an impedance."""

    start: str
    end: str
    ohm: complex  # for each phase, at the voltage level of `end`
    row: int | None = None  # in the file
    rating: Rating | None = None
    name: str = ""  # "line START-END" if empty
    ratio: float = 1.0  # pu at `end` over pu at `start`, with no current flowing

    @property
    def label(self) -> str:
        return self.name or f"line {self.start}-{self.end}"


@dataclass(frozen=True)
class BalancedFeeder:
    """One tree for each source. Buses are the nodes, in the order of the branches that feed them, and
    then the sources. Powers are three-phase totals, kW + j kvar.
    """

    path: Path
    bus_names: tuple[str, ...]  # [bus]
    kv: Floats  # [bus] nominal, line to line
    load_kva: Complexes  # [bus] follows the baseline
    fixed_kva: Complexes  # [bus] drawn in every slot alike; generation is negative
    shunt_kva: Complexes  # [bus] drawn at 1 pu by constant impedances; a capacitor has negative kvar
    source_pu: Floats  # [source]
    parent: Ints  # [node] index of the bus that feeds it
    ohm: Complexes  # [node] of the branch that feeds it, at the node's own voltage level
    ratio: Floats  # [node] its pu over its parent's, with no current flowing
    branch_names: tuple[str, ...]  # [node]
    ratings: Mapping[int, Rating]  # by node, for the branches that have one; amperes are at the node
    notes: tuple[str, ...] = ()
    held_pu: Mapping[int, float] = field(default_factory=dict)  # by node, where a generator holds the voltage
    aliases: Mapping[str, str] = field(default_factory=dict)  # other names that users may call a bus by
    dead: frozenset[str] = frozenset()  # buses of the file that no source reaches

    @property
    def nodes(self) -> int:
        return len(self.parent)

    @property
    def nominal_kw(self) -> float:
        return float(self.load_kva.real.sum())

    @cached_property
    def load_buses(self) -> tuple[str, ...]:
        return tuple(self.bus_names[bus] for bus in np.flatnonzero(self.load_kva.real))

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: bus for bus, name in enumerate(self.bus_names)}

    def rough_drop_pu(self) -> Floats:
        """[bus] The linear drop under the nominal load: enough to tell units that are far out."""
        parents, names = self.parent.tolist(), self.bus_names
        forest = grow_forest(
            [(names[up], names[node]) for node, up in enumerate(parents)], names[self.nodes :]
        )
        outward = [node for node in forest.feeds.values() if node is not None]
        flow_kva, drop_pu = self.load_kva + self.fixed_kva, np.zeros(len(names))
        for node in reversed(outward):
            flow_kva[parents[node]] += flow_kva[node]
        own_pu = (self.ohm.conj() * flow_kva[: self.nodes]).real / (1e3 * self.kv[: self.nodes] ** 2)
        for node in outward:
            drop_pu[node] = drop_pu[parents[node]] + own_pu[node]
        return drop_pu

    def load_kw_at(self, bus: str) -> float:
        return float(self.load_kva[self.index[bus]].real)

    def find_bus(self, name: str) -> str | None:
        name = name.strip()
        found = name if name in self.index else self.aliases.get(name) or self._spellings.get(_loose(name))
        if (found or name) in self.dead:
            raise InputError(f'bus "{name}" is out of service or cut off from the source')
        return found

    @cached_property
    def _spellings(self) -> dict[str, str | None]:
        """Buses by their loose spelling; None where two share one."""
        spellings: dict[str, str | None] = {}
        for alias, name in [*zip(self.bus_names, self.bus_names, strict=True), *self.aliases.items()]:
            key = _loose(alias)
            spellings[key] = name if spellings.get(key, name) == name else None
        return spellings


def _loose(name: str) -> str:
    """Without letter case, or the ".0" that a spreadsheet adds to a number."""
    return name.casefold().removesuffix(".0")


def build_feeder(
    path: Path,
    branches: Sequence[Branch],
    load_kva: Mapping[str, complex],
    kv: float | Mapping[str, float],
    *,
    sources: Mapping[str, float],
    fixed_kva: Mapping[str, complex] | None = None,
    shunt_kva: Mapping[str, complex] | None = None,
) -> BalancedFeeder:
    """Turn branches, in any order and direction, into trees. Loops and islands are refused.

    `sources` gives each source's voltage in pu.
    """
    if not branches:
        raise InputError("the feeder has no lines", path)
    forest = grow_forest([(branch.start, branch.end) for branch in branches], list(sources))
    for loop in forest.loops():
        raise _loop_error(path, [branches[i] for i in loop])
    cut_off = [branch for branch, fed in zip(branches, forest.fed, strict=True) if fed is None]
    if cut_off:
        cause = f"not connected to the source {abbreviate(list(sources))}: {_named(cut_off)}"
        raise InputError(f"an island is {cause}", path, cut_off[0].row)

    names = (*(fed for fed in forest.fed if fed is not None), *sources)
    index = {name: bus for bus, name in enumerate(names)}
    bus_kv = {name: kv[name] if isinstance(kv, Mapping) else kv for name in names}
    outward = [
        branch if branch.end == fed else _turned(branch, bus_kv)
        for branch, fed in zip(branches, forest.fed, strict=True)
    ]

    def by_bus(powers: Mapping[str, complex] | None) -> Complexes:
        kva = np.zeros(len(names), dtype=np.complex128)
        for name, power in (powers or {}).items():
            if name in index:
                kva[index[name]] = power
            elif power:
                raise InputError(f'bus "{name}" has a load, but no line reaches it', path)
        return kva

    return BalancedFeeder(
        path=path,
        bus_names=names,
        kv=np.array(list(bus_kv.values()), dtype=np.float64),
        load_kva=by_bus(load_kva),
        fixed_kva=by_bus(fixed_kva),
        shunt_kva=by_bus(shunt_kva),
        source_pu=np.array(list(sources.values()), dtype=np.float64),
        parent=np.array([index[branch.start] for branch in outward], dtype=np.intp),
        ohm=np.array([branch.ohm for branch in outward], dtype=np.complex128),
        ratio=np.array([branch.ratio for branch in outward], dtype=np.float64),
        branch_names=tuple(branch.label for branch in outward),
        ratings={node: branch.rating for node, branch in enumerate(outward) if branch.rating},
    )


def _turned(branch: Branch, kv: Mapping[str, float]) -> Branch:
    """The same branch seen from its other end."""
    turns = kv[branch.start] / (kv[branch.end] * branch.ratio)
    rating = branch.rating
    if rating and rating.unit == "A":
        rating = Rating(rating.bound / turns, "A")
    ohm = branch.ohm * turns**2
    return Branch(branch.end, branch.start, ohm, branch.row, rating, branch.label, 1 / branch.ratio)


def _named(branches: Sequence[Branch], most: int = 8) -> str:
    return abbreviate([b.label if b.row is None else f"{b.label} (row {b.row})" for b in branches], most)


def _loop_error(path: Path, loop: Sequence[Branch]) -> InputError:
    last_row = max((branch.row for branch in loop if branch.row is not None), default=None)
    cause = f"a loop is closed by {_named(loop, most=60)}. The feeder must be radial: open one of them"
    return InputError(cause, path, last_row)
