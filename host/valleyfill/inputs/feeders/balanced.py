"""Builds a balanced feeder from the branches and loads of a table, a pandapower net or a MATPOWER case."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.errors import InputError
from valleyfill.grid.tree import FeederTree
from valleyfill.inputs.feeders.radial import spanning_forest
from valleyfill.problem.feeder import BalancedFeeder, Rating
from valleyfill.wording import abbreviate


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

    def towards(self, end: str, kv: Mapping[str, float]) -> "Branch":
        """The same branch, turned round if need be so that it ends at this bus. `kv` is by bus."""
        if end == self.end:
            return self
        turns = kv[self.start] / (kv[self.end] * self.ratio)
        rating = self.rating
        if rating and rating.unit == "A":
            rating = Rating(rating.bound / turns, "A")
        return Branch(self.end, self.start, self.ohm * turns**2, self.row, rating, self.label, 1 / self.ratio)


def build_feeder(
    path: Path,
    branches: Sequence[Branch],
    load_kva: Mapping[str, complex],
    kv: float | Mapping[str, float],
    *,
    sources: Mapping[str, float],
) -> BalancedFeeder:
    """Turn branches, in any order and direction, into trees. Loops and islands are refused.

    `sources` gives each source's voltage in pu.
    """
    if not branches:
        raise InputError("the feeder has no lines", path)
    forest = spanning_forest([(branch.start, branch.end) for branch in branches], list(sources))
    for loop in forest.loops():
        members = [branches[i] for i in loop]
        cause = f"a loop is closed by {_list_branches(members, most=60)}"
        last_row = max((branch.row for branch in members if branch.row is not None), default=None)
        raise InputError(f"{cause}. The feeder must be radial: open one of them", path, last_row)
    cut_off = [branch for branch, fed in zip(branches, forest.fed_bus, strict=True) if fed is None]
    if cut_off:
        cause = f"not connected to the source {abbreviate(list(sources))}: {_list_branches(cut_off)}"
        raise InputError(f"an island is {cause}", path, cut_off[0].row)

    names = (*(fed for fed in forest.fed_bus if fed is not None), *sources)
    index = {name: bus for bus, name in enumerate(names)}
    bus_kv = {name: kv[name] if isinstance(kv, Mapping) else kv for name in names}
    outward = [branch.towards(fed, bus_kv) for branch, fed in zip(branches, names, strict=False)]
    for name, kva in load_kva.items():
        if kva and name not in index:
            raise InputError(f'bus "{name}" has a load, but no line reaches it', path)

    return BalancedFeeder(
        path=path,
        bus_names=names,
        kv=np.array(list(bus_kv.values()), dtype=np.float64),
        load_kva=np.array([load_kva.get(name, 0) for name in names], dtype=np.complex128),
        fixed_kva=np.zeros(len(names), dtype=np.complex128),
        shunt_kva=np.zeros(len(names), dtype=np.complex128),
        source_pu=np.array(list(sources.values()), dtype=np.float64),
        parent=np.array([index[branch.start] for branch in outward], dtype=np.intp),
        ohm=np.array([branch.ohm for branch in outward], dtype=np.complex128),
        ratio=np.array([branch.ratio for branch in outward], dtype=np.float64),
        branch_names=tuple(branch.label for branch in outward),
        ratings={node: branch.rating for node, branch in enumerate(outward) if branch.rating},
    )


def estimate_drop_pu(feeder: BalancedFeeder) -> Floats:
    """Each bus's linear voltage drop under the nominal load, in no set order. It exposes wrong units."""
    sources = (0, len(feeder.source_pu))
    tree = FeederTree(feeder.bus_names, np.pad(feeder.parent, sources, constant_values=-1))
    pu_per_kva = (np.pad(feeder.ohm, sources) / (1e3 * feeder.kv**2))[tree.order, None]
    flow_kva = tree.downstream_sum((feeder.load_kva + feeder.fixed_kva)[tree.order, None])
    return tree.path_sum((pu_per_kva.conj() * flow_kva).real)[:, 0]


def _list_branches(branches: Sequence[Branch], most: int = 8) -> str:
    return abbreviate([b.label if b.row is None else f"{b.label} (row {b.row})" for b in branches], most)
