"""A balanced feeder as a plain circuit: numbered depth first, and with its transformers scaled away."""

from dataclasses import dataclass

import numpy as np

from valleyfill.arrays import Complexes, Floats
from valleyfill.grid.sweeps import TreeSweeps
from valleyfill.problem.feeder import BalancedFeeder, Baseline


@dataclass(frozen=True)
class ScaledCircuit:
    """Voltages are relative to `no_load_pu`, so every source is at 1 and every branch is an impedance."""

    sweeps: TreeSweeps
    no_load_pu: Floats  # [bus] its voltage with no current flowing anywhere
    impedance: Complexes  # [bus] of the branch that feeds it, per kVA; 0 for a source
    shunt_kva: Complexes  # [bus] drawn at a relative voltage of 1


def build_circuit(feeder: BalancedFeeder) -> ScaledCircuit:
    sources = len(feeder.source_pu)
    sweeps = TreeSweeps(np.concatenate([feeder.parent, np.full(sources, -1)]))
    step = np.concatenate([feeder.ratio, feeder.source_pu])[sweeps.order]
    no_load_pu = np.exp(sweeps.path_sum(np.log(step)[:, None])[:, 0])
    ohm = np.concatenate([feeder.ohm, np.zeros(sources)])[sweeps.order]
    impedance = ohm / (1e3 * (feeder.kv[sweeps.order] * no_load_pu) ** 2)
    return ScaledCircuit(sweeps, no_load_pu, impedance, feeder.shunt_kva[sweeps.order] * no_load_pu**2)


def baseline_kva(feeder: BalancedFeeder, baseline: Baseline) -> Complexes:
    """[bus, slot] The loads in each slot, in the feeder's own order of buses."""
    kva = feeder.load_kva[:, None] * baseline.factor
    for name, kw in baseline.bus_kw.items():
        nominal = feeder.load_kva[feeder.index[name]]
        kva[feeder.index[name]] = kw * (nominal / nominal.real if nominal.real else 1)
    return kva
