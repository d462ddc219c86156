"""An unbalanced feeder: the commands that build its OpenDSS circuit, and a summary of that circuit."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from valleyfill.errors import InputError

PHASES = (1, 2, 3)


@dataclass(frozen=True)
class DssBus:
    parent: str | None  # None for a source
    kv: float  # the base, line to ground
    nodes: frozenset[int]  # those that are energized
    grounded: bool  # whether current can return through the ground, as it cannot in a delta system

    @property
    def phases(self) -> tuple[int, ...]:
        return tuple(phase for phase in PHASES if phase in self.nodes)


@dataclass(frozen=True)
class DssLoad:
    name: str
    bus: str
    phases: tuple[int, ...]  # none if it is on other conductors than 1, 2 and 3
    kw: float


@dataclass(frozen=True)
class RatedConductor:
    """The normal rating of a line or transformer, for one phase of its first terminal and one direction."""

    name: str  # for people: "line 650632 at 632.1"
    element: str  # "line.650632"
    number: int  # among the conductors of that terminal, from 0
    node: str  # "632.1"
    amps: float
    fed: str  # the bus at the element's far end from the source
    direction: int  # 1 if the flow that counts as positive enters at that terminal, and -1 if it leaves
    in_loop: bool  # if so, the conductor is listed once for each direction


@dataclass(frozen=True)
class DssFeeder:
    """A charger's bus names its OpenDSS nodes, which are the conductors at a bus: `34.1` is from phase 1 to
    ground, `34.1.2` is across two nodes, and `34.1.2.3` is balanced over three.
    """

    path: Path
    commands: tuple[str, ...]  # they build the circuit in a DssEngine
    buses: Mapping[str, DssBus]  # those that are energized, each after its parent
    dead: frozenset[str]  # the other buses
    loads: tuple[DssLoad, ...]  # those that are energized
    ratings: tuple[RatedConductor, ...]
    has_controls: bool  # regulators, switched capacitors and the like, that act in a power flow
    notes: tuple[str, ...]

    @property
    def nodes(self) -> int:
        return sum(bus.parent is not None for bus in self.buses.values())

    @property
    def nominal_kw(self) -> float:
        return sum(load.kw for load in self.loads)

    @cached_property
    def bus_names(self) -> tuple[str, ...]:
        return tuple(f"{name}.{phase}" for name, bus in self.buses.items() for phase in bus.phases)

    @cached_property
    def load_buses(self) -> tuple[str, ...]:
        usable = (load for load in self.loads if len(load.phases) + self.buses[load.bus].grounded >= 2)
        return tuple(dict.fromkeys(join_nodes(load.bus, load.phases) for load in usable))

    def loads_at(self, bus: str) -> list[DssLoad]:
        """The loads that lie wholly on the phases that `bus` names."""
        own, nodes = split_nodes(bus)
        return [load for load in self._loads_by_bus.get(own, ()) if set() < set(load.phases) <= set(nodes)]

    def load_kw_at(self, bus: str) -> float:
        return sum(load.kw for load in self.loads_at(bus))

    @cached_property
    def _loads_by_bus(self) -> dict[str, list[DssLoad]]:
        found: dict[str, list[DssLoad]] = {}
        for load in self.loads:
            found.setdefault(load.bus, []).append(load)
        return found

    def find_bus(self, name: str) -> str | None:
        own, *numbers = name.strip().lower().split(".")
        if own in self.dead:
            raise InputError(f'bus "{name}" is cut off from the source')
        if own not in self.buses or not all(number.isdecimal() for number in numbers):
            return None
        bus = self.buses[own]
        nodes = sorted({int(number) for number in numbers} - {0}) or list(bus.phases)
        if len(nodes) > 2:  # a neutral carries nothing of a balanced load
            nodes = [node for node in nodes if node in PHASES or node not in bus.nodes]
        if not nodes or nodes[0] not in PHASES or not bus.nodes.issuperset(nodes):
            live = ", ".join(f"{own}.{phase}" for phase in bus.phases) or "none"
            raise InputError(f'bus "{name}" names a phase that is missing or dead (it has {live})')
        if len(nodes) == 1 and not bus.grounded:
            across = join_nodes(own, bus.phases[:2])
            raise InputError(f'bus "{name}" has no path to ground; name two phases, as in "{across}"')
        return join_nodes(own, tuple(nodes))


def join_nodes(bus: str, nodes: tuple[int, ...]) -> str:
    return ".".join([bus, *map(str, nodes)])


def split_nodes(name: str) -> tuple[str, tuple[int, ...]]:
    bus, *nodes = name.split(".")
    return bus, tuple(map(int, nodes))
