"""Checks schedules against the grid and the cars' needs, and names the cause of each miss."""

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints, sum_by
from valleyfill.chargers.planning import BoardFigures, Schedules
from valleyfill.grid.base import Flow, Grid
from valleyfill.inputs.scenario import Scenario
from valleyfill.methods.base import Outcome, tolerances
from valleyfill.result import Plan, Shortfall, Violation

SHORT_KWH = 0.01  # less is rounding
BINDING = 20  # a limit binds within this many tolerances
_FULL_RATE = 1 - 5e-5  # of a rating; the rest is rounding on links
_MOST_SUSPECTS = 256  # binding limits that are examined as the cause of a shortfall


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

    bound = np.array([limit.bound for limit in grid.limits])[:, None]
    flow = grid.flow(point_kw)
    headroom = ac_headroom = _ac_headroom(flow, bound)
    ac_values = np.vstack([flow.voltage_pu, flow.loading * bound[len(flow.voltage_pu) :]])
    ac_violations: tuple[Violation, ...] = ()
    if scenario.model == "ac":
        broken = _broken(grid, headroom).any()
        idle = _ac_headroom(grid.flow(0 * point_kw), bound) if broken else None
        violations = _violations(scenario, grid, headroom, ac_values, idle)
    else:
        headroom = grid.headroom(point_kw)
        voltage = (np.arange(len(bound)) < len(flow.voltage_pu))[:, None]
        values = np.where(
            voltage, np.sqrt((bound * (bound + 2 * headroom)).clip(min=0)), bound * (1 - headroom)
        )
        violations = _violations(scenario, grid, headroom, values, grid.headroom(0 * point_kw))
        ac_violations = _violations(scenario, grid, ac_headroom, ac_values, None)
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
    return Schedules(
        ids,
        schedules.kw[order],
        schedules.uncontrolled_kw[order],
        schedules.shortfall_kwh[order],
        schedules.silent,
    )


def _ac_headroom(flow: Flow, bound: Floats) -> Floats:
    return np.vstack([flow.voltage_pu - bound[: len(flow.voltage_pu)], 1 - flow.loading])


def _broken(grid: Grid, headroom: Floats) -> Bools:
    """[limit, slot] Written so that a headroom that is not a number counts as broken."""
    return ~(headroom >= -tolerances(grid)[:, None])


def _violations(
    scenario: Scenario, grid: Grid, headroom: Floats, values: Floats, idle: Floats | None
) -> tuple[Violation, ...]:
    """`idle` is the headroom with no car charging, where it is known."""
    broken, tolerance = _broken(grid, headroom), tolerances(grid)[:, None]
    by_cars = broken if idle is None else broken & ~(headroom >= idle - tolerance)
    found = []
    for limit in np.flatnonzero(broken.any(axis=1)):
        by_baseline = not by_cars[limit].any()
        slot = int(np.where((broken if by_baseline else by_cars)[limit], headroom[limit], np.inf).argmin())
        time, slots = scenario.horizon.time(slot), int(broken[limit].sum())
        violation = Violation(grid.limits[limit], float(values[limit, slot]), time, slots, by_baseline)
        found.append((by_baseline, headroom[limit, slot] / tolerance[limit, 0], violation))
    return tuple(entry[2] for entry in sorted(found, key=lambda entry: entry[:2]))


def _shortfalls(
    scenario: Scenario, grid: Grid, outcome: Outcome, schedules: Schedules, point: Ints, headroom: Floats
) -> tuple[Shortfall, ...]:
    short = np.flatnonzero(schedules.shortfall_kwh > SHORT_KWH)
    if not len(short):
        return ()
    fleet, horizon = scenario.fleet.select(short), scenario.horizon
    cap_kw, need_kwh = fleet.by_charger(fleet.cap_kw(horizon)), fleet.by_charger(fleet.need_kwh(horizon))
    causes = _causes(grid, headroom, point[short], schedules.kw[short] < _FULL_RATE * cap_kw)

    silent, found = set(schedules.silent), []
    for name, kwh, need, cause in zip(
        fleet.ids, schedules.shortfall_kwh[short], need_kwh, causes, strict=True
    ):
        if name in silent:
            reason = "its board did not answer"
        elif cause >= 0:
            limit = grid.limits[cause]
            reason = (
                f"held back by the {'voltage at' if limit.kind == 'voltage' else 'rating of'} {limit.name}"
            )
        elif outcome.stopped:
            reason = "the plan stopped early"
        else:
            reason = "no room was found for it within the limits"
        found.append(Shortfall(name, float(kwh), float(need), reason))
    return tuple(sorted(found, key=lambda shortfall: -shortfall.kwh))


def _causes(grid: Grid, headroom: Floats, point: Ints, could_rise: Bools) -> Ints:
    """[car] The limit that most stands in each car's way, or -1.

    That is the one that binds in most of the slots where the car could draw more [car, slot], weighed by
    how near the car is to it.
    """
    left = headroom / tolerances(grid)[:, None]
    # Voltages bind together along a line. The lowest of them is the one to name.
    binds = (left < BINDING) / (1 + (left - left.min(axis=0)).clip(0, BINDING) / BINDING)
    suspects = np.argsort(-binds.sum(axis=1), kind="stable")[:_MOST_SUSPECTS]
    suspects = suspects[binds[suspects].any(axis=1)]
    if not len(suspects):
        return np.full(len(point), -1)
    rows = grid.rows(suspects)
    nearness = rows / rows.max(axis=1, keepdims=True).clip(min=1e-30)
    score = (could_rise @ binds[suspects].T) * nearness.T[point]
    return np.where(score.max(axis=1) > 0, suspects[score.argmax(axis=1)], -1)
