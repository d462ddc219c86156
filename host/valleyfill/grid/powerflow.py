"""The AC power flow of a balanced circuit, by power-grid-model."""

from typing import Any

import numpy as np
from power_grid_model import (
    CalculationMethod,
    ComponentType,
    DatasetType,
    LoadGenType,
    PowerGridModel,
    initialize_array,
)

from valleyfill.arrays import Complexes, Ints
from valleyfill.grid.circuit import ScaledCircuit

_VOLTS = 1e3  # the circuit is relative, so any level will do
_OHMS = _VOLTS**2 / 1e3  # for an impedance of 1 per kVA
_IDEAL_SOURCE_VA = 1e40
# A branch below this fraction of the longest path counts as a switch, or the matrix would be ill-conditioned.
_SWITCH_IMPEDANCE = 1e-7
# The first is faster. The second is for the slots that it cannot solve, which are near voltage collapse.
_METHODS = (CalculationMethod.iterative_current, CalculationMethod.newton_raphson)


class BalancedPowerFlow:
    def __init__(self, circuit: ScaledCircuit, slots: int) -> None:
        parent = circuit.tree.parent
        size = np.abs(circuit.impedance)
        starts_node = (parent < 0) | (size > _SWITCH_IMPEDANCE * circuit.tree.path_sum(size[:, None]).max())
        self._node = np.cumsum(starts_node) - 1  # [bus] buses that are joined by switches share a node
        for bus in np.flatnonzero(~starts_node):
            self._node[bus] = self._node[parent[bus]]
        self._by_node = np.argsort(self._node, kind="stable")
        self._node_starts = np.searchsorted(self._node[self._by_node], np.arange(starts_node.sum()))

        fed, nodes = np.flatnonzero(starts_node & (parent >= 0)), np.arange(starts_node.sum())
        ohm = circuit.impedance[fed] * _OHMS
        siemens = self._at_nodes(circuit.shunt_kva).conj() / _OHMS
        roots, shunted = self._node[parent < 0], np.flatnonzero(siemens)
        ends = {"from_node": self._node[parent[fed]], "to_node": self._node[fed]}
        line = {"from_status": 1, "to_status": 1, "r1": ohm.real, "x1": ohm.imag, "c1": 0, "tan1": 0}
        shunt = {"node": shunted, "g1": siemens[shunted].real, "b1": siemens[shunted].imag}
        load = {"node": nodes, "type": LoadGenType.const_power, "p_specified": 0, "q_specified": 0}
        self._model = _model(
            (ComponentType.node, nodes, {"u_rated": _VOLTS}),
            (ComponentType.line, fed, ends | line),
            (ComponentType.source, roots, {"node": roots, "status": 1, "u_ref": 1, "sk": _IDEAL_SOURCE_VA}),
            (ComponentType.shunt, shunted, shunt | {"status": 1}),
            (ComponentType.sym_load, nodes, load | {"status": 1}),
        )
        self._last_va = self._last_voltage = np.full((slots, len(nodes)), np.nan, dtype=np.complex128)

    def voltages(self, kva: Complexes) -> Complexes:
        """[bus, slot] Relative voltages under constant powers `kva` [bus, slot]; NaN where unsolved.

        Only the slots whose load differs from the last call's are solved. In a live run, many do not differ.
        """
        va, voltage = 1e3 * self._at_nodes(kva).T, self._last_voltage.copy()
        unsolved = (va != self._last_va).any(axis=1)
        for method in _METHODS:
            if unsolved.any():
                voltage[unsolved] = self._solve(va[unsolved], method)
                unsolved &= np.isnan(voltage).any(axis=1)
        voltage[unsolved] = np.nan
        self._last_va, self._last_voltage = va, voltage
        return np.ascontiguousarray(voltage.T[self._node])

    def _solve(self, va: Complexes, method: CalculationMethod) -> Complexes:
        powers = {"p_specified": va.real.copy(), "q_specified": va.imag.copy()}
        result: Any = self._model.calculate_power_flow(
            update_data={ComponentType.sym_load: powers},
            calculation_method=method,
            error_tolerance=1e-8,
            max_iterations=40,
            output_component_types={ComponentType.node: ["u_pu", "u_angle"]},
            continue_on_batch_error=True,
        )[ComponentType.node]
        if self._model.batch_error is not None:
            for values in result.values():
                values[self._model.batch_error.failed_scenarios] = np.nan
        voltage: Complexes = result["u_pu"] * np.exp(1j * result["u_angle"])
        return voltage

    def _at_nodes(self, kva: Complexes) -> Complexes:
        return np.add.reduceat(kva[self._by_node], self._node_starts, axis=0)


def _model(*components: tuple[ComponentType, Ints, dict[str, Any]]) -> PowerGridModel:
    """Each argument is a type of component, an array with an entry for each one, and their attributes."""
    data: Any = {}
    next_id = 0
    for kind, members, attributes in components:
        data[kind] = initialize_array(DatasetType.input, kind, len(members))
        data[kind]["id"] = next_id + np.arange(len(members))
        next_id += len(members)
        for name, values in attributes.items():
            data[kind][name] = values
    return PowerGridModel(data)
