"""The whole problem as one sparse quadratic program.

The variables are each car's power in each slot of its stay, each point's sum, the objective's gradient, and
each car's shortfall. A balanced feeder adds the flow into, and the voltage drop at, every bus, so that no row
is dense. Any other feeder enters as the rows of `A` of the limits that are asked for.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse

from valleyfill.arrays import Floats, Ints
from valleyfill.grid.balanced import BalancedGrid
from valleyfill.grid.base import Grid
from valleyfill.problem.objective import Objective

# A need that just fills its stay would leave no interior, which PIQP can take for infeasibility.
_CAP_FACTOR = 1 + 1e-6


@dataclass(frozen=True)
class CarDemand:
    point: Ints  # [stay]
    cap_kw: Floats  # [stay, slot]
    need: Floats  # [stay] in kW x slots


@dataclass(frozen=True)
class QuadraticProgram:
    """Minimize x' diag(curvature) x / 2, with a_eq x = b_eq, a_ub x <= b_ub and low <= x <= high."""

    curvature: Floats
    a_eq: sparse.csc_array
    b_eq: Floats
    a_ub: sparse.csc_array
    b_ub: Floats
    low: Floats
    high: Floats


def formulate(
    grid: Grid, cars: CarDemand, objective: Objective | None, limits: Ints, room: Floats
) -> QuadraticProgram:
    """Minimize the objective, or sum(shortfall^2 / need) if it is None, under `A[limits] p <= room`.

    The first variables are the powers, in the order of `np.nonzero(cars.cap_kw)`.
    """
    (stays, slots), points = cars.cap_kw.shape, len(grid.points)
    stay, slot = np.nonzero(cars.cap_kw)
    in_each_slot = sparse.eye_array(slots)
    balance, used, scale = _network_model(grid, limits)
    states = balance.shape[1]  # for each slot; the points come first
    state_load = _incidence(np.zeros(points, dtype=np.intp), 1, states)
    shortfalls = 0 if objective else stays

    at_point = _incidence(cars.point[stay] * slots + slot, points * slots)
    a_eq = sparse.block_array(
        [
            [_incidence(stay, stays), None, None, sparse.eye_array(stays, shortfalls)],
            [at_point, -sparse.eye_array(points * slots, states * slots), None, None],
            [None, sparse.kron(balance, in_each_slot), None, None],
            [None, sparse.kron(state_load, in_each_slot), -in_each_slot, None],
        ],
        format="csc",
    )
    # The objective's Hessian is the identity, so it is half its squared gradient, plus a constant.
    gradient = objective.gradient(grid.baseline_kw) if objective else grid.baseline_kw
    b_eq = np.concatenate([cars.need, np.zeros((points + balance.shape[0]) * slots), -gradient])
    a_ub = sparse.hstack(
        [
            sparse.csr_array((room.size, len(stay))),
            sparse.kron(used, in_each_slot),
            sparse.csr_array((room.size, slots + shortfalls)),
        ],
        format="csc",
    )
    unbounded = np.full((states + 1) * slots, np.inf)
    mean_kw = np.abs(gradient).mean() + cars.need.sum() / slots
    curvature = [
        np.zeros(len(stay) + states * slots),
        np.full(slots, 1 / mean_kw if objective else 0),
        1 / cars.need[:shortfalls].clip(min=1e-6),
    ]
    return QuadraticProgram(
        curvature=np.concatenate(curvature),
        a_eq=a_eq,
        b_eq=b_eq,
        a_ub=a_ub,
        b_ub=(room * scale[:, None]).ravel(),
        low=np.concatenate([np.zeros(len(stay)), -unbounded, np.zeros(shortfalls)]),
        high=np.concatenate([_CAP_FACTOR * cars.cap_kw[stay, slot], unbounded, np.full(shortfalls, np.inf)]),
    )


def _network_model(grid: Grid, limits: Ints) -> tuple[sparse.csr_array, sparse.csr_array, Floats]:
    """Returns `balance`, `used` and `scale`, which describe the network's variables `s` in one slot.

    They obey `balance s = 0`, and `used s` is `scale * A[limits] p`. The scale puts each row in about kW.
    """
    points = len(grid.points)
    if not isinstance(grid, BalancedGrid):
        rows = grid.rows(limits)
        scale = 1 / np.abs(rows).max(axis=1, initial=1e-12)
        return sparse.csr_array((0, points)), sparse.csr_array(rows * scale[:, None]), scale

    buses, parent = len(grid.tree.buses), grid.tree.parent
    fed = np.flatnonzero(parent >= 0)
    to_parent = sparse.csr_array((np.ones(len(fed)), (fed, parent[fed])), (buses, buses))
    less_parent = sparse.eye_array(buses) - to_parent
    unit = max(float(grid.resistance.sum()), 1e-12)
    flows = [-_incidence(grid.point_bus, buses), less_parent.T, None]  # a bus's cars, and the flows beyond it
    drops = [None, -sparse.diags_array(grid.resistance / unit), less_parent]  # each adds to its parent's
    is_drop = np.array([grid.limits[limit].is_drop for limit in limits], dtype=bool)
    bus = np.array([grid.limits[limit].bus for limit in limits], dtype=np.intp)
    weight = grid.weight[limits] * np.where(is_drop, unit, 1)
    used = (_incidence(points + buses * is_drop + bus, points + 2 * buses) * np.sign(weight)).T
    return sparse.block_array([flows, drops]), used, 1 / np.abs(weight)


def _incidence(row: Ints, rows: int, columns: int | None = None) -> sparse.csr_array:
    """A matrix with a one in each column, at `row`."""
    shape = (rows, len(row) if columns is None else columns)
    return sparse.csr_array((np.ones(len(row)), (row, np.arange(len(row)))), shape)
