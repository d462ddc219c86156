"""Solves the program with PIQP, repeatedly if the limits are those of an AC power flow."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sparse

from valleyfill.arrays import Floats, Ints, sum_by
from valleyfill.chargers.model.projection import fill_in_order, project
from valleyfill.chargers.planning import Schedules
from valleyfill.errors import ValleyfillError, import_extra
from valleyfill.grid.balanced import BalancedGrid
from valleyfill.grid.base import Grid
from valleyfill.methods.base import Outcome, SolveOptions, attainable_headroom, tolerances
from valleyfill.methods.central.program import CarDemand, QuadraticProgram, formulate
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon
from valleyfill.problem.objective import Objective

_MAX_SOLVES = 30
_MAX_ITERATIONS = 80  # a program that has a solution takes under half of these
_MODEL_AGREEMENT = 0.5  # in tolerances: how near the linear model must come to the power flow


def solve(grid: Grid, fleet: Fleet, horizon: Horizon, options: SolveOptions) -> tuple[Outcome, Schedules]:
    """The optimum, without the chargers' minimum rates, which would make it an integer program."""
    import_extra("piqp", "central", "the method central")
    cars = car_demand(grid, fleet, horizon)
    kw = np.zeros_like(cars.cap_kw)
    stopped = None
    if cars.need.any():
        kw, stopped = _solve_on_the_grid(grid, cars, options, use_load=True)

    schedules = Schedules(
        ids=fleet.ids,
        kw=fleet.by_charger(kw),
        uncontrolled_kw=fleet.by_charger(fill_in_order(cars.cap_kw, cars.need)),
        shortfall_kwh=fleet.by_charger((cars.need - kw.sum(axis=1)).clip(min=0) * horizon.slot_hours),
    )
    return Outcome(stopped=stopped, relaxed=bool((fleet.min_kw * cars.need).any())), schedules


def car_demand(grid: Grid, fleet: Fleet, horizon: Horizon) -> CarDemand:
    return CarDemand(
        point=fleet.points_of(grid.points)[fleet.charger],
        cap_kw=fleet.cap_kw(horizon),
        need=fleet.need_kwh(horizon) / horizon.slot_hours,
    )


def solve_program(program: QuadraticProgram, accuracy: float = 1e-8) -> Floats | None:
    """The minimizer, or None where there is none."""
    piqp = import_extra("piqp", "central", "the method central")
    solver = piqp.SparseSolver()
    solver.settings.max_iter = _MAX_ITERATIONS
    solver.settings.eps_abs = solver.settings.eps_rel = accuracy
    solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = accuracy
    solver.setup(
        sparse.csc_matrix(sparse.diags_array(program.curvature)),
        np.zeros(len(program.curvature)),
        sparse.csc_matrix(program.a_eq),
        program.b_eq,
        sparse.csc_matrix(program.a_ub),
        np.full(len(program.b_ub), -np.inf),
        program.b_ub,
        program.low,
        program.high,
    )
    return np.array(solver.result.x) if solver.solve() == piqp.PIQP_SOLVED else None


def _solve_on_the_grid(
    grid: Grid, cars: CarDemand, options: SolveOptions, *, use_load: bool
) -> tuple[Floats, str | None]:
    """Each solve corrects the limits by what the linear model missed at the last one's schedules."""
    tolerance = tolerances(grid)[:, None]
    point_kw = np.zeros((len(grid.points), cars.cap_kw.shape[1]))
    headroom, attainable = grid.headroom(point_kw), attainable_headroom(grid, use_load=use_load)
    limits = np.arange(len(grid.limits) if isinstance(grid, BalancedGrid) else 0)
    for _ in range(_MAX_SOLVES):
        required = np.minimum(attainable, 0)
        room = (headroom - required)[limits] + _used(grid, limits, point_kw)
        usable = np.where(np.isinf(attainable[limits]), room, room.clip(min=0))
        solve_for = partial(_solve_linear, grid, limits, usable)
        kw = solve_for(cars, options.objective, slack=0.01)
        if kw is None and np.isinf(attainable).any():  # give up the limits that need load before any energy
            return _solve_on_the_grid(grid, cars, options, use_load=False)
        if kw is None and (fairest := solve_for(cars, None, slack=0.01)) is not None:
            granted = replace(cars, need=np.minimum(fairest.sum(axis=1), cars.need))
            kw = solve_for(granted, options.objective, slack=0.1)
        if kw is None:
            raise ValleyfillError("PIQP found no solution to this scenario; try the method exact")
        point_kw = sum_by(cars.point, kw, len(grid.points))
        headroom = grid.headroom(point_kw)

        left = (headroom - required) / tolerance
        expected = (room - _used(grid, limits, point_kw)) / tolerance[limits]
        mispredicted = (expected < 1) & (np.abs(left[limits] - expected) > _MODEL_AGREEMENT)
        if left.min() >= -_MODEL_AGREEMENT and not mispredicted.any():
            if not grid.settle(point_kw):
                return kw, None
            headroom = grid.headroom(point_kw)
        limits = np.union1d(limits, left.argmin(axis=0)[left.min(axis=0) < 0])
        if reason := options.told_to_stop():
            return kw, reason
    assert kw is not None
    return kw, f"the power flow still differed from the linear model after {_MAX_SOLVES} solves"


def _used(grid: Grid, limits: Ints, point_kw: Floats) -> Floats:
    """[limit, slot] The headroom that the cars use up in the linear model: `A[limits] p`."""
    if isinstance(grid, BalancedGrid):
        return (grid.linear_headroom(0 * point_kw) - grid.linear_headroom(point_kw))[limits]
    return grid.rows(limits) @ point_kw


def _solve_linear(
    grid: Grid, limits: Ints, room: Floats, cars: CarDemand, objective: Objective | None, slack: float
) -> Floats | None:
    """[stay, slot] Each limit is widened by `slack` tolerances, since PIQP needs room inside them."""
    x = solve_program(formulate(grid, cars, objective, limits, room + slack * tolerances(grid)[limits, None]))
    if x is None:
        return None
    kw = np.zeros_like(cars.cap_kw)
    kw[cars.cap_kw > 0] = x[: np.count_nonzero(cars.cap_kw)]
    # The solution may be slightly outside the rates. Bring it back, and lose none of its energy.
    energy = cars.need if objective else kw.sum(axis=1)
    return project(kw, 0 * kw, cars.cap_kw, energy, 0 * energy, cars.cap_kw > 0)
