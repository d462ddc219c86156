"""The feeder, and its baseline: the load that is there without the cars."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np

from valleyfill.arrays import Complexes, Floats, Ints
from valleyfill.errors import InputError
from valleyfill.problem.fuse_feeder import FuseFeeder
from valleyfill.problem.opendss_feeder import DssFeeder


@dataclass(frozen=True)
class Rating:
    """What a branch may carry. "kW" bounds the load beyond it, without losses; "A" is at its far end."""

    bound: float
    unit: Literal["kW", "kVA", "A"] = "kW"


@dataclass(frozen=True)
class BalancedFeeder:
    """One tree for each source. A node is any bus but a source. The buses are the nodes, in the order of the
    branches that feed them, and then the sources. Powers are three-phase totals, kW + j kvar.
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
    notes: tuple[str, ...] = ()  # how the file was understood, in sentences for `check`
    setpoint_pu: Mapping[int, float] = field(default_factory=dict)  # by node, the voltage a generator holds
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

    def load_kw_at(self, bus: str) -> float:
        """The nominal kW of the loads that `Baseline.bus_kw[bus]` would replace."""
        return float(self.load_kva[self.index[bus]].real)

    def find_bus(self, name: str) -> str | None:
        """The feeder's own spelling of a name, or None. Raises InputError if no charger can connect there."""
        name = name.strip()
        found = (
            name if name in self.index else self.aliases.get(name) or self._spellings.get(_normalize(name))
        )
        if (found or name) in self.dead:
            raise InputError(f'bus "{name}" is out of service or cut off from the source')
        return found

    @cached_property
    def _spellings(self) -> dict[str, str | None]:
        """Buses by their normalized names; None where two buses share one."""
        spellings: dict[str, str | None] = {}
        for alias, name in [*zip(self.bus_names, self.bus_names, strict=True), *self.aliases.items()]:
            key = _normalize(alias)
            spellings[key] = name if spellings.get(key, name) == name else None
        return spellings


def _normalize(name: str) -> str:
    """Without letter case, or the ".0" that a spreadsheet adds to a number."""
    return name.casefold().removesuffix(".0")


# All have `path`, `notes`, `bus_names`, `nodes`, `nominal_kw`, `load_buses`, `load_kw_at` and `find_bus`.
Feeder = BalancedFeeder | DssFeeder | FuseFeeder


@dataclass(frozen=True)
class Baseline:
    """The load that a plan cannot move."""

    factor: Floats  # [slot] multiplies every load of the feeder
    # [slot] for each bus with a curve of its own. Its loads ignore `factor`, and keep their power factor.
    bus_kw: dict[str, Floats]
    # [phase, slot] What a meter has found beyond that, or short of it. It passes only the feeder's main fuse.
    head_kw: Floats | None = None
