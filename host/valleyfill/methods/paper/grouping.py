"""The paper's dimension reduction: groups of nodes, each with a subset of the voltages (section II-B)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from valleyfill.arrays import Floats, Ints
from valleyfill.errors import InputError
from valleyfill.grid.balanced import BalancedGrid
from valleyfill.grid.base import Grid
from valleyfill.grid.fuses import FuseGrid

_MAX_NODES = 3000  # the matrices are dense


@dataclass(frozen=True)
class NodeGroup:
    """The nodes of a group's cars, and those of its voltages, counted from 0 in the feeder's file order."""

    nodes: range
    voltages: range


@dataclass(frozen=True)
class Grouping:
    buses: tuple[str, ...]  # [node]
    resistance_ohm: Floats  # [node, node] R
    groups: tuple[NodeGroup, ...]
    point_node: Ints  # [point] -1 for a point at a source
    derived: bool  # by rule, and not given in the scenario

    @property
    def n(self) -> int:
        return len(self.buses)

    @property
    def d(self) -> int:
        """How many of the voltages each group leaves out."""
        return self.n - len(self.groups[0].voltages)

    @property
    def commonly_reduced(self) -> Floats:
        """[node, node] R^all: R less the mean of all its entries."""
        return self.resistance_ohm - float(self.resistance_ohm.mean())

    @property
    def peak_preserved(self) -> Floats:
        """[node, node] R^col: R less the mean of each column."""
        return np.asarray(self.resistance_ohm - self.resistance_ohm.mean(axis=0))

    @property
    def point_group(self) -> Ints:
        """[point] A charger at a source lowers no voltage, and counts with the first group."""
        node_group = np.zeros(self.n + 1, dtype=np.intp)
        for number, group in enumerate(self.groups):
            node_group[group.nodes] = number
        return node_group[self.point_node]


def group_nodes(grid: Grid, given: Sequence[NodeGroup] = (), *, reduce: bool = True) -> Grouping:
    """The given groups, checked, or else derived ones. Without `reduce`, SPDS's one group of all nodes."""
    if isinstance(grid, FuseGrid):
        raise InputError("the paper's methods need voltages, which fuses lack; exact and central take fuses")
    if not isinstance(grid, BalancedGrid):
        raise InputError("the paper's methods need a balanced feeder; exact and central take this one too")
    feeder = grid.feeder
    n = feeder.nodes
    if n > _MAX_NODES:
        raise InputError(f"the paper's matrices are dense, and are built for at most {_MAX_NODES:,} nodes")
    point_node = np.array([feeder.index[bus] for bus in grid.points], dtype=np.intp)
    point_node[point_node >= n] = -1
    whole = NodeGroup(range(n), range(n))
    grouping = Grouping(feeder.bus_names[:n], grid.resistance_matrix(), (whole,), point_node, derived=True)
    if reduce:
        grouping = replace(grouping, groups=tuple(given) or _derive(grouping), derived=not given)
    _check(grouping)
    return grouping


def _derive(grouping: Grouping) -> tuple[NodeGroup, ...]:
    """The fewest groups at the largest `d` that keeps, for each node, the voltages that it affects most.

    Those are its own, and the ones with a positive entry in its column of both of the reduced matrices.
    """
    n, noise = grouping.n, 1e-9 * grouping.resistance_ohm.max()
    relevant = (grouping.commonly_reduced > noise) & (grouping.peak_preserved > noise)
    relevant |= np.eye(n, dtype=bool)
    firsts, ends = relevant.argmax(axis=0), n - relevant[::-1].argmax(axis=0)
    width = int((ends - firsts).max())

    groups, start = [], 0
    for end in range(1, n + 1):
        if end == n or ends[start : end + 1].max() - firsts[start : end + 1].min() > width:
            first = min(int(firsts[start:end].min()), n - width)
            groups.append(NodeGroup(range(start, end), range(first, first + width)))
            start = end
    return tuple(groups)


def _check(grouping: Grouping) -> None:
    n, groups = grouping.n, grouping.groups
    widths = sorted({len(group.voltages) for group in groups})
    if len(widths) > 1:
        raise _group_error(f"every group needs the same number of voltages, but they have {widths}")
    if (d := n - widths[0]) * len(groups) > n * (len(groups) - 1):
        most = n * (len(groups) - 1) // len(groups)
        raise _group_error(
            f"d = {d} is past the bound n(1 - 1/r) = {most}, so the voltages cannot all be covered"
        )
    covered, claims = np.zeros(n, dtype=bool), np.zeros(n, dtype=int)
    for group in groups:
        covered[group.voltages] = True
        claims[group.nodes] += 1
    faults = {
        "is not covered by any group's voltages": ~covered,
        "is in more than one group": claims > 1,
        "has cars but is in no group": (claims == 0) & np.isin(np.arange(n), grouping.point_node),
    }
    for fault, nodes in faults.items():
        if nodes.any():
            node = int(nodes.argmax())
            raise _group_error(f'node {node + 1} (bus "{grouping.buses[node]}") {fault}')


def _group_error(cause: str) -> InputError:
    return InputError(f"[[spmds.groups]]: {cause}", "scenario.toml")
