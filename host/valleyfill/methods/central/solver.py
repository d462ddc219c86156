"""Solves the program with PIQP, again and again where the limits are those of an AC power flow."""

import numpy as np
import scipy.sparse as sparse

from valleyfill.arrays import Floats, Ints, sum_by
from valleyfill.chargers.model.projection import fill_in_order, project
from valleyfill.chargers.planning import Schedules
from valleyfill.errors import ValleyfillError, import_extra
from valleyfill.grid.balanced import BalancedGrid
from valleyfill.grid.base import Grid
from valleyfill.grid.build import linearized
from valleyfill.methods.base import Outcome, SolveOptions, tolerances
from valleyfill.methods.central.program import Cars, Program, formulate
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon

_MOST_SOLVES = 30
_MOST_ITERATIONS = 80  # a program that has a solution takes under half of these
_SAME_MODEL = 0.5  # in tolerances: the linear model has caught up with the power flow


def solve(grid: Grid, fleet: Fleet, horizon: Horizon, control: SolveOptions) -> tuple[Outcome, Schedules]:
    """The optimum, without the chargers' minimum rates, which would make it an integer program."""
    import_extra("piqp", "central", "the method central")
    cars = cars_of(grid, fleet, horizon)
    kw = np.zeros_like(cars.cap_kw)
    stopped = None
    if cars.need.any():
        kw, stopped = _solve_on_the_grid(grid, cars, control)

    schedules = Schedules(
        ids=fleet.ids,
        kw=fleet.by_charger(kw),
        uncontrolled_kw=fleet.by_charger(fill_in_order(cars.cap_kw, cars.need)),
        shortfall_kwh=fleet.by_charger((cars.need - kw.sum(axis=1)).clip(min=0) * horizon.slot_hours),
    )
    return Outcome(stopped=stopped, relaxed=bool((fleet.min_kw * cars.need).any())), schedules


def cars_of(grid: Grid, fleet: Fleet, horizon: Horizon) -> Cars:
    return Cars(
        point=fleet.points_of(grid.points)[fleet.charger],
        cap_kw=fleet.cap_kw(horizon),
        need=fleet.need_kwh(horizon) / horizon.slot_hours,
    )


def solve_program(program: Program, accuracy: float = 1e-8) -> Floats | None:
    """The minimizer, or None where there is none."""
    piqp = import_extra("piqp", "central", "the method central")
    solver = piqp.SparseSolver()
    solver.settings.max_iter = _MOST_ITERATIONS
    solver.settings.eps_abs = solver.settings.eps_rel = accuracy
    solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = accuracy
    solver.setup(
        sparse.csc_matrix(sparse.diags_array(program.curvature)),
        np.zeros(len(program.curvature)),
        sparse.csc_matrix(program.equal),
        program.right,
        sparse.csc_matrix(program.below),
        np.full(len(program.most), -np.inf),
        program.most,
        program.low,
        program.high,
    )
    return np.array(solver.result.x) if solver.solve() == piqp.PIQP_SOLVED else None


def _solve_on_the_grid(grid: Grid, cars: Cars, control: SolveOptions) -> tuple[Floats, str | None]:
    """Each solve corrects the limits by what the linear model missed at the last one's schedules."""
    tolerance = tolerances(grid)[:, None]
    point_kw = np.zeros((len(grid.points), cars.cap_kw.shape[1]))
    headroom = grid.headroom(point_kw)
    least = np.minimum(headroom, 0)  # where the baseline breaks a limit, the cars may make it no worse
    limits = np.arange(len(grid.limits) if isinstance(grid, BalancedGrid) else 0)
    for _ in range(_MOST_SOLVES):
        room = (headroom - least)[limits] + _used(grid, limits, point_kw)
        kw = _solve_once(grid, cars, limits, room.clip(min=0), tolerance[limits])
        point_kw = sum_by(cars.point, kw, len(grid.points))
        headroom = grid.headroom(point_kw)

        left = (headroom - least) / tolerance
        expected = (room - _used(grid, limits, point_kw)) / tolerance[limits]
        misled = (expected < 1) & (np.abs(left[limits] - expected) > _SAME_MODEL)
        if left.min() >= -_SAME_MODEL and not misled.any():
            if not grid.settle(point_kw):
                return kw, None
            headroom = grid.headroom(point_kw)
        limits = np.union1d(limits, left.argmin(axis=0)[left.min(axis=0) < 0])
        if reason := control.told_to_stop():
            return kw, reason
    return kw, f"the power flow still differed from the linear model after {_MOST_SOLVES} solves"


def _used(grid: Grid, limits: Ints, point_kw: Floats) -> Floats:
    """[limit, slot] A[limits] p."""
    if isinstance(grid, BalancedGrid):
        linear = linearized(grid)
        return (linear.headroom(0 * point_kw) - linear.headroom(point_kw))[limits]
    return grid.rows(limits) @ point_kw


def _solve_once(grid: Grid, cars: Cars, limits: Ints, room: Floats, tolerance: Floats) -> Floats:
    def attempt(cars: Cars, slack: float, *, share: bool = False) -> Floats | None:
        x = solve_program(formulate(grid, cars, limits, room + slack * tolerance, share=share))
        if x is None:
            return None
        kw = np.zeros_like(cars.cap_kw)
        kw[cars.cap_kw > 0] = x[: np.count_nonzero(cars.cap_kw)]
        # Back within the rates, with none of the energy lost.
        energy = kw.sum(axis=1) if share else cars.need
        return project(kw, 0 * kw, cars.cap_kw, energy, 0 * energy, cars.cap_kw > 0)

    # An interior-point method needs an interior, which a sliver of the tolerance provides.
    kw = attempt(cars, 0.01)
    if kw is None and (fairest := attempt(cars, 0.01, share=True)) is not None:
        kw = attempt(Cars(cars.point, cars.cap_kw, np.minimum(fairest.sum(axis=1), cars.need)), 0.1)
    if kw is None:
        raise ValleyfillError("PIQP found no solution to this scenario; try the method exact")
    return kw
