"""Which voltages and currents of an OpenDSS model have limits."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.grid.base import FeederTree
from valleyfill.grid.headroom import signed_bounds
from valleyfill.grid.sweeps import TreeSweeps
from valleyfill.problem.limits import OperatingLimits
from valleyfill.problem.opendss_feeder import PHASES, DssFeeder, split_nodes


class RatedConductor(NamedTuple):
    element: str  # "line.650632"
    number: int  # among the conductors of the element's first terminal, from 0
    node: str  # "632.1"
    direction: int  # 1 if the flow that counts as positive enters at that terminal, and -1 if it leaves


class MonitoredFeeder:
    """Each phase with a load or a charger has a voltage limit, and each phase of a rated branch a rating."""

    def __init__(self, feeder: DssFeeder, buses: Iterable[str], rules: OperatingLimits) -> None:
        names = list(feeder.buses)
        number: dict[str | None, int] = {name: i for i, name in enumerate(names)}
        sweeps = TreeSweeps(np.array([number.get(bus.parent, -1) for bus in feeder.buses.values()]))
        self.tree = FeederTree(tuple(names[bus] for bus in sweeps.order), sweeps.parent)
        position = {name: i for i, name in enumerate(self.tree.buses)}
        self.points = tuple(sorted(set(buses), key=lambda point: (position[split_nodes(point)[0]], point)))

        users = [*map(split_nodes, self.points), *((load.bus, load.phases) for load in feeder.loads)]
        phases = sorted({(position[bus], bus, n) for bus, nodes in users for n in nodes if n in PHASES})
        self.nodes: list[str] = []  # [voltage limit]
        voltages = []
        for index, bus, phase in phases:
            for side in rules.voltage_limit(f"bus {bus}.{phase}", index).sides():
                voltages.append(side)
                self.nodes.append(f"{bus}.{phase}")
        self.base_volts = np.array([1e3 * feeder.buses[self.tree.buses[limit.bus]].kv for limit in voltages])
        self.bound_pu = signed_bounds(voltages)

        self.conductors: list[RatedConductor] = []  # [rating limit]
        ratings = []
        for branch in feeder.ratings:
            for direction in branch.directions:
                for conductor, node in enumerate(branch.nodes):
                    name = f"{branch.element.replace('.', ' ', 1)} at {node}"
                    name += "" if direction == branch.directions[0] else ", in reverse"
                    for side in rules.rating_limit(name, position[branch.fed], branch.amps, "A").sides():
                        if side.needs_load and len(branch.directions) > 1:
                            continue  # a branch in a loop is limited in both directions already
                        ratings.append(side)
                        self.conductors.append(RatedConductor(branch.element, conductor, node, direction))
        directions = [conductor.direction for conductor in self.conductors]
        self.signed_amps: Floats = signed_bounds(ratings)[:, 0] * directions  # [rating limit]
        self.limits = (*voltages, *ratings)
