"""Checks schedules against the grid and the cars' needs, and names the cause of each miss."""

from dataclasses import replace

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints, sum_by
from valleyfill.chargers.planning import BoardFigures, Schedules
from valleyfill.grid.base import Grid
from valleyfill.inputs.scenario import Scenario
from valleyfill.methods.base import Outcome, tolerances
from valleyfill.problem.horizon import Horizon
from valleyfill.result import Plan, Shortfall, Violation

SHORT_KWH = 0.01  # a smaller shortfall is put down to rounding
BINDING = 20  # a limit binds if its headroom is under this many tolerances
_FULL_RATE = 1 - 5e-5  # the fraction of a charger's rating that counts as all of it, after rounding on links
_MAX_CANDIDATES = 256  # binding limits that are examined as the cause of a shortfall


def assess(
    scenario: Scenario,
    grid: Grid,
    method: str,
    outcome: Outcome,
    schedules: Schedules,
    boards: BoardFigures | None = None,
    solve_s: float = 0.0,
) -> Plan:
    """`schedules` has a row for each of the fleet's ids, in any order."""
    schedules = _in_fleet_order(schedules, scenario.fleet.ids)
    point = scenario.fleet.points_of(grid.points)
    point_kw = sum_by(point, schedules.kw, len(grid.points))
    flow, linear = grid.flow(point_kw), scenario.model == "lindistflow"
    headroom = grid.headroom(point_kw) if linear else flow.headroom(grid.limits)

    no_cars = None  # the headroom with no car charging, which is worked out only if it is needed
    if _broken(grid, headroom).any():
        no_cars = grid.headroom(0 * point_kw) if linear else grid.flow(0 * point_kw).headroom(grid.limits)
    violations = find_violations(scenario.horizon, grid, headroom, no_cars, linear=linear)
    ac_violations = find_violations(scenario.horizon, grid, flow.headroom(grid.limits)) if linear else ()
    shortfalls = _shortfalls(scenario, grid, outcome, schedules, point, headroom)
    return Plan(
        scenario, grid, method, outcome, schedules, flow, headroom,
        violations, ac_violations, shortfalls, boards, solve_s,
    )  # fmt: skip


def _in_fleet_order(schedules: Schedules, ids: tuple[str, ...]) -> Schedules:
    if schedules.ids == ids:
        return schedules
    row = {name: i for i, name in enumerate(schedules.ids)}
    order = [row[name] for name in ids]
    arrays = {name: getattr(schedules, name)[order] for name in ("kw", "uncontrolled_kw", "shortfall_kwh")}
    return replace(schedules, ids=ids, **arrays)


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


def _shortfalls(
    scenario: Scenario, grid: Grid, outcome: Outcome, schedules: Schedules, point: Ints, headroom: Floats
) -> tuple[Shortfall, ...]:
    short = np.flatnonzero(schedules.shortfall_kwh > SHORT_KWH)
    if not len(short):
        return ()
    fleet, horizon = scenario.fleet.select(short), scenario.horizon
    cap_kw, need_kwh = fleet.by_charger(fleet.cap_kw(horizon)), fleet.by_charger(fleet.need_kwh(horizon))
    causes = _causes(grid, headroom, point[short], schedules.kw[short] < _FULL_RATE * cap_kw)

    silent, short_kwh, found = set(schedules.silent), schedules.shortfall_kwh[short], []
    for name, kwh, need, cause in zip(fleet.ids, short_kwh, need_kwh, causes, strict=True):
        if name in silent:
            reason = "its board did not answer"
        elif cause >= 0:
            reason = f"held back by the {grid.limits[cause].label} {grid.limits[cause].name}"
        elif outcome.stopped:
            reason = "the plan stopped early"
        else:
            reason = "no room was found for it within the limits"
        found.append(Shortfall(name, float(kwh), float(need), reason))
    return tuple(sorted(found, key=lambda shortfall: -shortfall.kwh))


def _causes(grid: Grid, headroom: Floats, point: Ints, could_rise: Bools) -> Ints:
    """[car] The limit that holds each car back most, or -1.

    That is the one that binds in most of the slots where the car could draw more [car, slot], weighted by
    how strongly the car loads it.
    """
    left = headroom / tolerances(grid)[:, None]
    # Neighbouring voltages bind together, so a limit counts for more the less headroom it has.
    binds = (left < BINDING) / (1 + (left - left.min(axis=0)).clip(0, BINDING) / BINDING)
    candidates = np.argsort(-binds.sum(axis=1), kind="stable")[:_MAX_CANDIDATES]
    candidates = candidates[binds[candidates].any(axis=1)]
    if not len(candidates):
        return np.full(len(point), -1)
    rows = grid.rows(candidates)
    influence = rows / rows.max(axis=1, keepdims=True).clip(min=1e-30)
    score = (could_rise @ binds[candidates].T) * influence.T[point]
    return np.where(score.max(axis=1) > 0, candidates[score.argmax(axis=1)], -1)
