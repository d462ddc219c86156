"""The verdict on a plan."""

from dataclasses import replace

import numpy as np

from valleyfill.arrays import Floats, sum_by
from valleyfill.assessment.energy import (
    SHORT_KWH,
    Loss,
    shortfall_kwh,
    time_losses,
    uncontrolled_kw,
    unmet_by_car,
)
from valleyfill.assessment.limits import check_slots
from valleyfill.assessment.room import limit_causes, unexplained
from valleyfill.chargers.planning import BoardFigures, Schedules
from valleyfill.grid.base import Grid
from valleyfill.inputs.scenario import Scenario
from valleyfill.methods.base import Outcome
from valleyfill.result import Plan, Shortfall
from valleyfill.wording import abbreviate, counted

_ROUNDING_KW, _ROUNDING_SHARE = 2e-3, 1e-4  # by which the links may put a schedule above a rating


def assess(
    scenario: Scenario,
    grid: Grid,
    method: str,
    outcome: Outcome,
    schedules: Schedules,
    boards: BoardFigures | None = None,
    solve_s: float = 0.0,
) -> Plan:
    """`schedules` has a row for each of the fleet's ids, in any order. Only its powers are believed."""
    fleet, horizon = scenario.fleet, scenario.horizon
    row = {name: i for i, name in enumerate(schedules.ids)}
    kw = schedules.kw[[row[name] for name in fleet.ids]]
    slots = check_slots(scenario, grid, sum_by(fleet.points_of(grid.points), kw, len(grid.points)))

    need_kwh, cap_kw = fleet.need_kwh(horizon), fleet.cap_kw(horizon)
    short_kwh = shortfall_kwh(fleet, need_kwh, cap_kw > 0, kw * horizon.slot_hours)
    short = np.flatnonzero(short_kwh > SHORT_KWH)
    limits = limit_causes(fleet, horizon, grid, slots.headroom, kw, short_kwh, short)
    silent, charger_need_kwh, shortfalls = set(schedules.silent), fleet.by_charger(need_kwh), []
    for i, limit in zip(short, limits, strict=True):
        if fleet.ids[i] in silent:
            reason = "its board did not answer"
        else:
            reason = limit.text if limit.kwh else unexplained(outcome)
        shortfalls.append(Shortfall(fleet.ids[i], float(short_kwh[i]), float(charger_need_kwh[i]), reason))
    shortfalls.sort(key=lambda shortfall: -shortfall.kwh)
    losses = [Loss(shortfall.id, shortfall.kwh, (shortfall.reason,)) for shortfall in shortfalls]
    losses += time_losses(fleet, horizon, fleet.request_kwh - need_kwh)

    schedules = replace(
        schedules,
        ids=fleet.ids,
        kw=kw,
        uncontrolled_kw=uncontrolled_kw(fleet, horizon),
        shortfall_kwh=short_kwh,
    )
    return Plan(
        scenario, grid, method, outcome, schedules, slots.flow, slots.headroom,
        slots.violations, slots.ac_violations, tuple(shortfalls), boards, solve_s,
        unmet=unmet_by_car(losses, fleet),
        other_problems=_impossible_schedules(scenario, kw, fleet.by_charger(cap_kw)),
    )  # fmt: skip


def _impossible_schedules(scenario: Scenario, kw: Floats, cap_kw: Floats) -> tuple[str, ...]:
    """A sentence for each way in which schedules [charger, slot] ask for what no car can do."""
    beyond = ~(np.abs(kw - cap_kw / 2) <= cap_kw * (0.5 + _ROUNDING_SHARE) + _ROUNDING_KW)
    kinds = {
        "power outside the car's stay": beyond & (cap_kw == 0),
        "power that is not within the car's rating": beyond & (cap_kw > 0),
    }
    found = []
    for kind, wrong in kinds.items():
        if names := [scenario.fleet.ids[i] for i in np.flatnonzero(wrong.any(axis=1))]:
            charger, slot = np.argwhere(wrong)[0]
            found.append(
                f"{counted(len(names), 'schedule')} {'has' if len(names) == 1 else 'have'} {kind}: "
                f"{abbreviate(names)}. The first has {kw[charger, slot]:,.2f} kW at "
                f"{scenario.horizon.time(slot):%Y-%m-%d %H:%M}, "
                f"where {cap_kw[charger, slot]:,.2f} kW is possible."
            )
    return tuple(found)
