"""Which voltages and currents of an OpenDSS model have limits."""

from collections.abc import Iterable

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.grid.base import signed_bounds
from valleyfill.grid.tree import FeederTree
from valleyfill.problem.limits import OperatingLimits
from valleyfill.problem.opendss_feeder import PHASES, DssFeeder, RatedConductor, split_nodes


class MonitoredFeeder:
    """Each phase with a load or a charger has a voltage limit, and each phase of a rated branch a rating."""

    def __init__(self, feeder: DssFeeder, buses: Iterable[str], rules: OperatingLimits) -> None:
        names = list(feeder.buses)
        number: dict[str | None, int] = {name: i for i, name in enumerate(names)}
        self.tree = FeederTree(names, np.array([number.get(bus.parent, -1) for bus in feeder.buses.values()]))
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
        for rated in feeder.ratings:
            for side in rules.rating_limit(rated.name, position[rated.fed], rated.amps, "A").sides():
                if side.needs_load and rated.in_loop:
                    continue  # a branch in a loop is limited in both directions already
                ratings.append(side)
                self.conductors.append(rated)
        directions = [conductor.direction for conductor in self.conductors]
        self.signed_amps: Floats = signed_bounds(ratings)[:, 0] * directions  # [rating limit]
        self.limits = (*voltages, *ratings)
