"""Checks each slot's mean load against the limits."""

from typing import NamedTuple

import numpy as np

from valleyfill.arrays import Bools, Floats
from valleyfill.grid.base import Flow, Grid
from valleyfill.methods.base import tolerances
from valleyfill.problem.base import Problem
from valleyfill.problem.horizon import Horizon
from valleyfill.result import Violation

BINDING = 20  # a limit binds if its headroom is under this many tolerances


class SlotVerdict(NamedTuple):
    """The fields of these names in a `Plan`."""

    flow: Flow
    headroom: Floats
    violations: tuple[Violation, ...]
    ac_violations: tuple[Violation, ...]


def check_slots(problem: Problem, grid: Grid, point_kw: Floats) -> SlotVerdict:
    flow, linear = grid.flow(point_kw), problem.model == "lindistflow"
    headroom = grid.headroom(point_kw) if linear else flow.headroom(grid.limits)

    no_cars = None  # the headroom with no car charging, which is worked out only if it is needed
    if _broken(grid, headroom).any():
        no_cars = grid.headroom(0 * point_kw) if linear else grid.flow(0 * point_kw).headroom(grid.limits)
    violations = find_violations(problem.horizon, grid, headroom, no_cars, linear=linear)
    ac_violations = find_violations(problem.horizon, grid, flow.headroom(grid.limits)) if linear else ()
    return SlotVerdict(flow, headroom, violations, ac_violations)


def _broken(grid: Grid, headroom: Floats) -> Bools:
    """[limit, slot] Written so that a headroom that is not a number counts as broken."""
    return ~(headroom >= -tolerances(grid)[:, None])


def find_violations(
    horizon: Horizon, grid: Grid, headroom: Floats, no_cars: Floats | None = None, *, linear: bool = False
) -> tuple[Violation, ...]:
    """The limits that `headroom` shows to be broken: the cars' worst first, and those of the baseline last.

    `no_cars` is the headroom with no car charging. Without it, all are put down to the cars.
    """
    broken = _broken(grid, headroom)
    by_cars = broken if no_cars is None else broken & ~(headroom >= no_cars - tolerances(grid)[:, None])
    found = []
    for row in np.flatnonzero(broken.any(axis=1)):
        limit, by_baseline = grid.limits[row], not by_cars[row].any()
        slot = int(np.where((broken if by_baseline else by_cars)[row], headroom[row], np.inf).argmin())
        value = limit.value_at(float(headroom[row, slot]), linear=linear)
        violation = Violation(limit, value, horizon.time(slot), int(broken[row].sum()), by_baseline)
        found.append((by_baseline, headroom[row, slot] / limit.tolerance, row, violation))
    return tuple(violation for *_, violation in sorted(found))
