"""The limits of a balanced feeder, in LinDistFlow and in the AC power flow."""

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from valleyfill.arrays import Complexes, Floats, Ints
from valleyfill.errors import InputError
from valleyfill.grid.base import Flow, model_headroom, signed_bounds
from valleyfill.grid.circuit import ScaledCircuit
from valleyfill.problem.feeder import BalancedFeeder, Baseline
from valleyfill.problem.limits import OperatingLimits

if TYPE_CHECKING:
    from valleyfill.grid.powerflow import BalancedPowerFlow

_SETPOINT_TOLERANCE_PU = 1e-6
_MAX_SETPOINT_STEPS = 100


class BalancedGrid:
    """A `Grid` whose voltage limits follow the feeder's nodes, and whose arrays over buses follow `tree`."""

    couples_phases = False

    def __init__(
        self,
        feeder: BalancedFeeder,
        baseline: Baseline,
        buses: Iterable[str],
        rules: OperatingLimits,
        linear: bool,
    ) -> None:
        self.feeder, self.linear = feeder, linear
        self._circuit = circuit = ScaledCircuit(feeder)
        self.tree = tree = circuit.tree
        self.point_bus: Ints = np.unique(tree.position[[feeder.index[bus] for bus in buses]])  # [point]
        self.points = tuple(self.tree.buses[bus] for bus in self.point_bus)

        voltages, ratings = [], []
        for node, bus in enumerate(tree.position[: feeder.nodes].tolist()):
            voltages += rules.voltage_limit(f"bus {feeder.bus_names[node]}", bus).sides()
        for node, rating in feeder.ratings.items():
            name, bus = feeder.branch_names[node], int(tree.position[node])
            ratings += rules.rating_limit(name, bus, rating.bound, rating.unit).sides()
        self.limits = (*voltages, *ratings)
        self._nodes = np.array([limit.bus for limit in voltages], dtype=np.intp)
        self._rated = np.array([limit.bus for limit in ratings], dtype=np.intp)
        self._unit = np.array([limit.unit for limit in ratings], dtype=str)[:, None]
        self._bound_pu, bound = signed_bounds(voltages), signed_bounds(ratings)
        no_load_kv = (feeder.kv[tree.order] * circuit.no_load_pu)[self._rated, None]
        self._capacity_kva = np.where(self._unit == "A", bound * np.sqrt(3) * no_load_kv, bound)

        # In LinDistFlow, the cars use up `weight` times a quantity. For a rating, that is their flow into its
        # bus. For a voltage, it is the sum of `resistance` times their flow, over the path to its bus.
        self.resistance: Floats = circuit.impedance.real.copy()  # [bus] of the branch that feeds it, per kW
        voltage_weight = circuit.no_load_pu[self._nodes, None] ** 2 / self._bound_pu
        self.weight: Floats = np.vstack([voltage_weight, 1 / self._capacity_kva])[:, 0]  # [limit]
        self._path_resistance = np.zeros(len(tree.parent) + 1)  # the last is for "in another tree"
        for bus, above in enumerate(tree.parent):
            self._path_resistance[bus] = self._path_resistance[above] + self.resistance[bus]

        load_kva = feeder.load_kva[:, None] * baseline.factor  # [bus, slot] in the feeder's own order
        for name, kw in baseline.bus_kw.items():
            nominal = feeder.load_kva[feeder.index[name]]
            load_kva[feeder.index[name]] = kw * (nominal / nominal.real if nominal.real else 1)
        self.baseline_kw: Floats = load_kva.real.sum(axis=0)
        self._base_kva = (load_kva + feeder.fixed_kva[:, None])[tree.order]
        if feeder.setpoint_pu:
            self._hold_voltages()
        self._base_headroom = self._lindistflow_without_cars()

    def rows(self, limits: Ints) -> Floats:
        rows = np.empty((len(limits), len(self.points)))
        for row, limit in zip(rows, limits, strict=True):
            bus = self.limits[limit].bus
            if self.limits[limit].is_drop:
                row[:] = self._path_resistance[self.tree.common_ancestors(bus)[self.point_bus]]
            else:
                row[:] = (bus <= self.point_bus) & (self.point_bus < self.tree.end[bus])
            row *= self.weight[limit]
        return rows

    def resistance_matrix(self) -> Floats:
        """[node, node] The paper's dense `R`, in ohms: the resistance that two nodes' paths share.

        With several voltage levels, it is referred to the first source's, `feeder.kv[feeder.nodes]`.
        """
        nodes = self.tree.position[: self.feeder.nodes]
        path_ohm = self._path_resistance * 1e3 * self.feeder.kv[self.feeder.nodes] ** 2
        return np.array([path_ohm[self.tree.common_ancestors(bus)[nodes]] for bus in nodes])

    def headroom(self, point_kw: Floats) -> Floats:
        linear = self.linear_headroom(point_kw)
        if self.linear:
            return linear
        flow = self.flow(point_kw)
        solved = flow.voltage_pu[0] > 0
        return np.where(
            solved, model_headroom(flow.voltage_pu**2, self._bound_pu, flow.relative_flow), linear
        )

    def linear_headroom(self, point_kw: Floats) -> Floats:
        """[limit, slot] `b - A p`, whichever model the problem names."""
        flow_kw = self.tree.downstream_sum(self._at_buses(point_kw))
        drop = self.tree.path_sum(self.resistance[:, None] * flow_kw)
        used = np.vstack([drop[self._nodes], flow_kw[self._rated]])
        used *= self.weight[:, None]
        return np.subtract(self._base_headroom, used, out=used)

    def settle(self, point_kw: Floats) -> bool:
        return False  # taps stay where the file has them

    def flow(self, point_kw: Floats) -> Flow:
        kva = self._base_kva + self._at_buses(point_kw)
        voltage = self._power_flow.voltages(kva)
        solved = ~np.isnan(voltage[0])
        voltage[:, ~solved] = 1
        voltage_pu = (self._circuit.no_load_pu[:, None] * np.abs(voltage))[self._nodes]
        return Flow(voltage_pu * solved, self._rated_kva(kva, voltage) / self._capacity_kva)

    def _hold_voltages(self) -> None:
        """Adds to the baseline the reactive power with which generators hold their voltages against it."""
        buses = self.tree.position[list(self.feeder.setpoint_pu)]
        wanted = (np.array(list(self.feeder.setpoint_pu.values())) / self._circuit.no_load_pu[buses])[:, None]
        path_reactance = np.append(self.tree.path_sum(self._circuit.impedance.imag[:, None]), 0.0)
        kvar_per_pu = np.linalg.pinv(
            [path_reactance[self.tree.common_ancestors(bus)[buses]] for bus in buses]
        )
        for _ in range(_MAX_SETPOINT_STEPS):
            excess = np.nan_to_num(np.abs(self._power_flow.voltages(self._base_kva)[buses]) - wanted)
            if np.abs(excess).max() < _SETPOINT_TOLERANCE_PU:
                return
            self._base_kva[buses] += 1j * kvar_per_pu @ excess
        raise InputError("its generators cannot hold their voltages under this baseline", self.feeder.path)

    def _lindistflow_without_cars(self) -> Floats:
        flow_kva = self.tree.downstream_sum(self._base_kva + self._circuit.shunt_kva[:, None])
        drop = self.tree.path_sum((self._circuit.impedance.conj()[:, None] * flow_kva).real)
        squared_pu = (self._circuit.no_load_pu[:, None] ** 2 * (1 - 2 * drop))[self._nodes]
        rated_kva = flow_kva[self._rated]
        relative_flow = np.where(self._unit == "kW", rated_kva.real, rated_kva) / self._capacity_kva
        return model_headroom(squared_pu, self._bound_pu, relative_flow)

    def _rated_kva(self, kva: Complexes, voltage: Complexes) -> Complexes:
        """[rating, slot] What each rating bounds: the load beyond it, a current, or an apparent power."""
        if not len(self._rated):
            return kva[:0]
        shunt_kva = self._circuit.shunt_kva[:, None]
        lossless_kw = self.tree.downstream_sum((kva + shunt_kva).real)[self._rated]
        if (self._unit == "kW").all():
            return lossless_kw.astype(np.complex128)
        # This is the conjugate of each current, so a voltage times it is a power.
        current = self.tree.downstream_sum(kva / voltage + shunt_kva * voltage.conj())[self._rated]
        near, far = voltage[self.tree.parent[self._rated]], voltage[self._rated]
        higher = np.where(np.abs(near) > np.abs(far), near, far)
        by_unit = [self._unit == "kW", self._unit == "A"]
        return np.select(by_unit, [lossless_kw, current * far / np.abs(far)], current * higher)

    def _at_buses(self, point_kw: Floats) -> Floats:
        bus_kw = np.zeros(self._base_kva.shape)
        bus_kw[self.point_bus] = point_kw
        return bus_kw

    @cached_property
    def _power_flow(self) -> "BalancedPowerFlow":
        from valleyfill.grid.powerflow import BalancedPowerFlow

        return BalancedPowerFlow(self._circuit, len(self.baseline_kw))
