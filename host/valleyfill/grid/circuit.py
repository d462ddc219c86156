"""A balanced feeder as a plain circuit: numbered depth first, and with its transformers scaled away."""

import numpy as np

from valleyfill.arrays import Complexes, Floats
from valleyfill.grid.tree import FeederTree
from valleyfill.problem.feeder import BalancedFeeder


class ScaledCircuit:
    """Voltages are relative to `no_load_pu`, so every source is at 1 and every branch is an impedance."""

    def __init__(self, feeder: BalancedFeeder) -> None:
        sources = len(feeder.source_pu)
        self.tree = tree = FeederTree(feeder.bus_names, np.append(feeder.parent, np.full(sources, -1)))
        step = np.concatenate([feeder.ratio, feeder.source_pu])[tree.order]
        # [bus] Its voltage with no current flowing anywhere.
        self.no_load_pu: Floats = np.exp(tree.path_sum(np.log(step)[:, None])[:, 0])
        ohm = np.concatenate([feeder.ohm, np.zeros(sources)])[tree.order]
        # [bus] That of the branch that feeds it, per kVA; 0 for a source.
        self.impedance: Complexes = ohm / (1e3 * (feeder.kv[tree.order] * self.no_load_pu) ** 2)
        # [bus] What it draws at a relative voltage of 1.
        self.shunt_kva: Complexes = feeder.shunt_kva[tree.order] * self.no_load_pu**2
