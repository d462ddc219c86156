"""The slope of an OpenDSS power flow, from one factorization.

The engine solves `Y V = I(V)`, where `I` is what sources, loads and generators inject. A little more
power at the points injects `B dp`, so `(Y - dI/dV) dV = B dp`, and the limits lose `Re(W dV)`. A load's
current is not analytic in `V`, so the system is written in real and imaginary parts.
"""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from valleyfill.arrays import Floats, Ints
from valleyfill.grid.unbalanced.engine import DssEngine, as_complex
from valleyfill.grid.unbalanced.powerflow import DssPowerFlow, node_pairs
from valleyfill.problem.opendss_feeder import split_nodes

_STEP = 1e-6  # of a node's voltage
_LEAK_SIEMENS = 1e-14  # a node that nothing is connected to would make the matrix singular
_BATCH = 64  # right-hand sides at once, to bound the memory


class Sensitivity:
    """The matrix `A`, linearized at the solution that `flow` holds now. It is never formed whole."""

    def __init__(self, flow: DssPowerFlow) -> None:
        engine, index = flow.engine, flow.node_index
        admittance = sparse.csc_array(engine.dss.YMatrix.getYsparse(), shape=(len(index), len(index)))
        by_real, by_imaginary = (_injection_slope(engine, index, unit) for unit in (1, 1j))
        jacobian = _stacked(sparse.hstack([admittance - by_real, 1j * admittance - by_imaginary]))
        self._factors = splu((jacobian + _LEAK_SIEMENS * sparse.eye_array(2 * len(index))).tocsc())
        self._injection = _stacked(_injection_per_kw(flow))
        loss = sparse.vstack([_voltage_loss(flow), _rating_loss(flow)])
        self._loss = sparse.hstack([loss.real, -loss.imag], format="csr")

    def rows(self, limits: Ints) -> Floats:
        """[len(limits), point] By one adjoint solve for each row."""
        rows = np.empty((len(limits), self._injection.shape[1]))
        for start in range(0, len(limits), _BATCH):
            wanted = self._loss[limits[start : start + _BATCH]].toarray().T
            rows[start : start + _BATCH] = (self._injection.T @ self._factors.solve(wanted, trans="T")).T
        return rows

    def used(self, point_kw: Floats) -> Floats:
        """[limit, slot] `A p`."""
        return np.asarray(self._loss @ self._factors.solve(self._injection @ point_kw))


def _injection_slope(engine: DssEngine, index: dict[str, int], unit: complex) -> Any:
    """[node, node] How injections change as each node's voltage moves along `unit`.

    It is measured on the engine, so it holds for every load model. An element sees only the nodes of its
    own bus, so one node of every bus is moved at once.
    """
    buses = defaultdict(list)
    for name, node in index.items():
        buses[name.rpartition(".")[0]].append(node)
    volts = engine.volts
    solution, amps = volts.copy(), engine.injected_amps()
    step = _STEP * np.abs(solution).clip(min=1)
    entries: list[tuple[complex, int, int]] = []
    for turn in range(max(map(len, buses.values()))):
        moving = [nodes for nodes in buses.values() if turn < len(nodes)]
        moved = [nodes[turn] for nodes in moving]
        volts[moved] += unit * step[moved]
        change = engine.injected_amps() - amps
        volts[:] = solution
        entries += [(change[n] / step[nodes[turn]], n, nodes[turn]) for nodes in moving for n in nodes]
    return _matrix(entries, len(index), len(index))


def _injection_per_kw(flow: DssPowerFlow) -> Any:
    """[node, point] The matrix `B`."""
    volts, index = flow.engine.volts, flow.node_index
    entries = []
    for column, point in enumerate(flow.monitored.points):
        bus, drawn = split_nodes(point)[0], node_pairs(flow.feeder, point)
        for pair in drawn:
            ends = [(index[f"{bus}.{node}"], sign) for node, sign in zip(pair, (1, -1), strict=True) if node]
            amps = np.conj(1e3 / len(drawn) / sum(sign * volts[node] for node, sign in ends))
            entries += [(-sign * amps, node, column) for node, sign in ends]
    return _matrix(entries, len(index), len(flow.monitored.points))


def _voltage_loss(flow: DssPowerFlow) -> Any:
    """[voltage limit, node] The rows of `W` for the voltages."""
    nodes, monitored = flow.voltage_nodes, flow.monitored
    slope = -flow.engine.volts[nodes].conj() / (monitored.base_volts**2 * monitored.bound_pu[:, 0])
    entries = list(zip(slope, range(len(nodes)), nodes, strict=True))
    return _matrix(entries, len(nodes), len(flow.node_index))


def _rating_loss(flow: DssPowerFlow) -> Any:
    """[rating limit, node] The rows of `W` for the ratings.

    A current is a row of its element's admittance matrix times `V`. Its angle is measured against the voltage
    of its terminal, so it also rotates with that voltage.
    """
    dss, relative, volts = flow.engine.dss, flow.relative_flow(), flow.engine.volts[flow.terminals]
    # The headroom that more reactive flow uses up, capped where the reactive flow nearly fills the rating.
    weight = 1 + 1j * (relative.imag / np.sqrt((1 - relative.imag**2).clip(min=0.1)))
    scale = weight * flow.flow_per_amp()
    rotation = 1j * (weight.conj() * relative).imag / np.where(np.abs(volts) > 1, volts, np.inf)
    entries = list(zip(rotation, range(len(relative)), flow.terminals, strict=True))
    for limit, conductor in enumerate(flow.monitored.conductors):
        dss.Circuit.SetActiveElement(conductor.element)
        nodes = dss.CktElement.NodeRef()  # counted from 1, after the ground
        siemens = as_complex(dss.CktElement.YPrim())[conductor.number :: len(nodes)]
        entries += [(y * scale[limit], limit, n - 1) for y, n in zip(siemens, nodes, strict=True) if n]
    return _matrix(entries, len(relative), len(flow.node_index))


def _matrix(entries: list[tuple[complex, int, int]], rows: int, columns: int) -> Any:
    values, at_row, at_column = zip(*entries, strict=True) if entries else ((), (), ())
    places = (np.array(at_row, dtype=np.intp), np.array(at_column, dtype=np.intp))
    return sparse.csr_array((np.array(values, dtype=np.complex128), places), shape=(rows, columns))


def _stacked(matrix: Any) -> Any:
    return sparse.vstack([matrix.real, matrix.imag], format="csr")
