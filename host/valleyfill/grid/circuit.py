"""A balanced feeder as a plain circuit: numbered depth first, and with its transformers scaled away."""

from dataclasses import dataclass

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.grid.sweeps import Sweeps
from valleyfill.inputs.feeders.balanced import BalancedFeeder, Complexes
from valleyfill.problem.feeder import Baseline


@dataclass(frozen=True)
class Circuit:
    """Voltages are relative to `idle_pu`, so every source is at 1 and every branch is an impedance."""

    sweeps: Sweeps
    idle_pu: Floats  # [bus] its voltage with no current flowing anywhere
    impedance: Complexes  # [bus] of the branch that feeds it, per kVA; 0 for a source
    shunt_kva: Complexes  # [bus] drawn at a relative voltage of 1


def circuit_of(feeder: BalancedFeeder) -> Circuit:
    sources = len(feeder.source_pu)
    sweeps = Sweeps(np.concatenate([feeder.parent, np.full(sources, -1)]))
    step = np.concatenate([feeder.ratio, feeder.source_pu])[sweeps.order]
    idle_pu = np.exp(sweeps.along(np.log(step)[:, None])[:, 0])
    ohm = np.concatenate([feeder.ohm, np.zeros(sources)])[sweeps.order]
    impedance = ohm / (1e3 * (feeder.kv[sweeps.order] * idle_pu) ** 2)
    return Circuit(sweeps, idle_pu, impedance, feeder.shunt_kva[sweeps.order] * idle_pu**2)


def baseline_kva(feeder: BalancedFeeder, baseline: Baseline) -> Complexes:
    """[bus, slot] The loads through the night, in the feeder's own order of buses."""
    kva = feeder.load_kva[:, None] * baseline.factor
    for name, kw in baseline.bus_kw.items():
        nominal = feeder.load_kva[feeder.index[name]]
        kva[feeder.index[name]] = kw * (nominal / nominal.real if nominal.real else 1)
    return kva
