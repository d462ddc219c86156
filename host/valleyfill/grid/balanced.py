"""The limits of a balanced feeder, in LinDistFlow and in the AC power flow."""

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints
from valleyfill.errors import InputError
from valleyfill.grid.base import Flow, Limit, Tree
from valleyfill.grid.circuit import baseline_kva, circuit_of
from valleyfill.grid.headroom import loading, rating_headroom, voltage_headroom
from valleyfill.inputs.feeders.balanced import BalancedFeeder, Complexes
from valleyfill.problem.feeder import Baseline

if TYPE_CHECKING:
    from valleyfill.grid.powerflow import PowerFlow

_HELD_PU = 1e-6
_MOST_HOLDING_STEPS = 100


class BalancedGrid:
    """A `Grid`. Voltage limit `j` is at node `j` of the feeder. Arrays over buses follow `tree`."""

    def __init__(
        self, feeder: BalancedFeeder, baseline: Baseline, buses: Iterable[str], min_pu: float, linear: bool
    ) -> None:
        self.feeder, self.min_voltage_pu, self.linear = feeder, min_pu, linear
        self._circuit = circuit_of(feeder)
        self._sweeps = sweeps = self._circuit.sweeps
        self.tree = Tree(tuple(feeder.bus_names[bus] for bus in sweeps.order), sweeps.parent)
        self.point_bus: Ints = np.unique(sweeps.place[[feeder.index[bus] for bus in buses]])  # [point]
        self.points = tuple(self.tree.buses[bus] for bus in self.point_bus)

        self._nodes = sweeps.place[: feeder.nodes]
        self._rated = sweeps.place[list(feeder.ratings)]
        self.limits = self._limits()
        self._unit = np.array([rating.unit for rating in feeder.ratings.values()], dtype=str)[:, None]

        # In LinDistFlow, a limit loses `weight` times: for a voltage, the sum of `resistance` times the
        # cars' flow over the branches from the source to its bus; for a rating, the flow into its bus.
        self.resistance: Floats = self._circuit.impedance.real.copy()  # [bus] of its branch, per kW
        self._capacity_kva = self._capacities()
        self.weight: Floats = np.concatenate(  # [limit]
            [self._circuit.idle_pu[self._nodes] ** 2 / min_pu, 1 / self._capacity_kva[:, 0]]
        )
        self._path_resistance = np.zeros(len(sweeps.parent) + 1)  # the last is for "in another tree"
        for bus, above in enumerate(sweeps.parent):
            self._path_resistance[bus] = self._path_resistance[above] + self.resistance[bus]

        load_kva = baseline_kva(feeder, baseline)
        self.baseline_kw: Floats = load_kva.real.sum(axis=0)
        self._base_kva = (load_kva + feeder.fixed_kva[:, None])[sweeps.order]
        if feeder.held_pu:
            self._hold_voltages()
        self._base_headroom = self._lindistflow_without_cars()

    def rows(self, limits: Ints) -> Floats:
        rows = np.empty((len(limits), len(self.points)))
        for row, limit in zip(rows, limits, strict=True):
            bus = self.limits[limit].bus
            if limit < len(self._nodes):
                row[:] = self._path_resistance[self._sweeps.forks(bus)[self.point_bus]]
            else:
                row[:] = (bus <= self.point_bus) & (self.point_bus < self._sweeps.end[bus])
            row *= self.weight[limit]
        return rows

    def headroom(self, point_kw: Floats) -> Floats:
        linear = self._linear_headroom(point_kw)
        if self.linear:
            return linear
        voltage_pu, share, solved = self._ac(point_kw)
        ac = np.vstack([voltage_headroom(voltage_pu**2, self.min_voltage_pu), rating_headroom(share)])
        return np.where(solved, ac, linear)

    def settle(self, point_kw: Floats) -> bool:
        return False  # taps stay where the file has them

    def flow(self, point_kw: Floats) -> Flow:
        voltage_pu, share, solved = self._ac(point_kw)
        return Flow(np.where(solved, voltage_pu, 0.0), loading(share))

    def _limits(self) -> tuple[Limit, ...]:
        voltages = [
            Limit("voltage", f"bus {self.tree.buses[bus]}", bus, self.min_voltage_pu, "pu")
            for bus in self._nodes.tolist()
        ]
        ratings = [
            Limit("rating", self.feeder.branch_names[node], bus, rating.bound, rating.unit)
            for (node, rating), bus in zip(self.feeder.ratings.items(), self._rated.tolist(), strict=True)
        ]
        return (*voltages, *ratings)

    def _capacities(self) -> Floats:
        """[rating, 1] What each rated branch may carry at its idle voltage."""
        bound = np.array([rating.bound for rating in self.feeder.ratings.values()])[:, None]
        idle_kv = self.feeder.kv[self._sweeps.order] * self._circuit.idle_pu
        return np.where(self._unit == "A", bound * np.sqrt(3) * idle_kv[self._rated, None], bound)

    def _hold_voltages(self) -> None:
        """Adds to the baseline the reactive power with which generators hold their voltages against it."""
        buses = self._sweeps.place[list(self.feeder.held_pu)]
        wanted = (np.array(list(self.feeder.held_pu.values())) / self._circuit.idle_pu[buses])[:, None]
        path_reactance = np.append(self._sweeps.along(self._circuit.impedance.imag[:, None]), 0.0)
        kvar_per_pu = np.linalg.pinv([path_reactance[self._sweeps.forks(bus)[buses]] for bus in buses])
        for _ in range(_MOST_HOLDING_STEPS):
            excess = np.nan_to_num(np.abs(self._power_flow.voltages(self._base_kva)[buses]) - wanted)
            if np.abs(excess).max() < _HELD_PU:
                return
            self._base_kva[buses] += 1j * kvar_per_pu @ excess
        raise InputError("its generators cannot hold their voltages under this baseline", self.feeder.path)

    def _lindistflow_without_cars(self) -> Floats:
        flow_kva = self._sweeps.beyond(self._base_kva + self._circuit.shunt_kva[:, None])
        drop = self._sweeps.along((self._circuit.impedance.conj()[:, None] * flow_kva).real)
        squared_pu = (self._circuit.idle_pu[:, None] ** 2 * (1 - 2 * drop))[self._nodes]
        rated_kva = flow_kva[self._rated]
        share = np.where(self._unit == "kW", rated_kva.real, rated_kva) / self._capacity_kva
        return np.vstack([voltage_headroom(squared_pu, self.min_voltage_pu), rating_headroom(share)])

    def _linear_headroom(self, point_kw: Floats) -> Floats:
        flow_kw = self._sweeps.beyond(self._at_buses(point_kw))
        drop = self._sweeps.along(self.resistance[:, None] * flow_kw)
        used = np.vstack([drop[self._nodes], flow_kw[self._rated]])
        used *= self.weight[:, None]
        return np.subtract(self._base_headroom, used, out=used)

    def _ac(self, point_kw: Floats) -> tuple[Floats, Complexes, Bools]:
        """Voltages [node, slot], flows as shares of their ratings [rating, slot], and the slots solved."""
        kva = self._base_kva + self._at_buses(point_kw)
        voltage = self._power_flow.voltages(kva)
        solved = ~np.isnan(voltage[0])
        voltage[:, ~solved] = 1
        voltage_pu = (self._circuit.idle_pu[:, None] * np.abs(voltage))[self._nodes]
        return voltage_pu, self._rated_kva(kva, voltage) / self._capacity_kva, solved

    def _rated_kva(self, kva: Complexes, voltage: Complexes) -> Complexes:
        """[rating, slot] What each rating bounds: the load beyond it, a current, or an apparent power."""
        shunt_kva = self._circuit.shunt_kva[:, None]
        lossless_kw = self._sweeps.beyond((kva + shunt_kva).real)[self._rated] if self._unit.size else kva[:0]
        if (self._unit == "kW").all():
            return lossless_kw.astype(np.complex128)
        current = self._sweeps.beyond(kva / voltage + shunt_kva * voltage.conj())[self._rated]  # conjugate
        near, far = voltage[self._sweeps.parent[self._rated]], voltage[self._rated]
        higher = np.where(np.abs(near) > np.abs(far), near, far)
        by_unit = [self._unit == "kW", self._unit == "A"]
        return np.select(by_unit, [lossless_kw, current * far / np.abs(far)], current * higher)

    def _at_buses(self, point_kw: Floats) -> Floats:
        bus_kw = np.zeros(self._base_kva.shape)
        bus_kw[self.point_bus] = point_kw
        return bus_kw

    @cached_property
    def _power_flow(self) -> "PowerFlow":
        from valleyfill.grid.powerflow import PowerFlow

        return PowerFlow(self._circuit)


def resistance_matrix(feeder: BalancedFeeder) -> Floats:
    """[node, node] The paper's dense `R`, in ohms: the resistance that two nodes' paths share.

    With several voltage levels, it is referred to the first source's, `feeder.kv[feeder.nodes]`.
    """
    circuit = circuit_of(feeder)
    sweeps, nodes = circuit.sweeps, circuit.sweeps.place[: feeder.nodes]
    ohm = circuit.impedance.real * 1e3 * feeder.kv[feeder.nodes] ** 2
    path_ohm = np.where(sweeps.parent < 0, 0.0, sweeps.along(ohm[:, None])[:, 0])
    return np.array([np.append(path_ohm, 0.0)[sweeps.forks(bus)[nodes]] for bus in nodes])
