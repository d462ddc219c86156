"""How a scenario was understood, and whether its feeder holds its limits without the cars."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from valleyfill.assessment import find_violations
from valleyfill.grid.base import Grid
from valleyfill.grid.build import build_grid
from valleyfill.inputs.load import as_scenario
from valleyfill.inputs.scenario import Scenario
from valleyfill.result import Violation
from valleyfill.wording import counted, format_time

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _BaselineFlow:
    """The feeder's AC power flow without the cars."""

    lowest_pu: float | None  # None if some slot has no solution
    summary: str  # that voltage with its place and time, or the reason why there is none
    warnings: list[str]


@dataclass(frozen=True)
class CheckReport:
    figures: dict[str, object]  # what `check --json` prints
    lines: list[str]  # what `check` prints


def check(path: Path) -> CheckReport:
    """Read a scenario, and log its warnings."""
    scenario = as_scenario(path)
    grid = build_grid(scenario)
    baseline = _without_cars(scenario, grid)
    for warning in baseline.warnings:
        log.warning(warning)
    lines = [*_files(scenario), *_overview(scenario, grid, baseline)]
    return CheckReport(_figures(scenario, grid, baseline), lines)


def _without_cars(scenario: Scenario, grid: Grid) -> _BaselineFlow:
    horizon, no_cars = scenario.horizon, np.zeros((len(grid.points), scenario.horizon.slots))
    voltage_pu = grid.flow(no_cars).voltage_pu
    if not voltage_pu.size:
        return _BaselineFlow(None, "nothing is connected", [])
    limit, slot = divmod(int(voltage_pu.argmin()), horizon.slots)
    when = format_time(horizon.edges_s[slot], horizon.zone)
    if voltage_pu.min() == 0:
        cause = f"the AC power flow has no solution at {when}"
        return _BaselineFlow(None, cause, [f"{cause}, even without cars. Are the units and kv right?"])
    summary = f"lowest AC voltage {voltage_pu.min():.4f} pu at {grid.limits[limit].name}, {when}"
    violations = find_violations(horizon, grid, grid.headroom(no_cars), linear=True)
    return _BaselineFlow(float(voltage_pu.min()), summary, list(_limit_warnings(violations)))


def _limit_warnings(violations: Sequence[Violation]) -> Iterator[str]:
    for kind in dict.fromkeys(violation.limit.kind for violation in violations):
        broken = [violation for violation in violations if violation.limit.kind == kind]
        yield f"the baseline alone breaks {counted(len(broken), f'{kind} limit')}. At worst, {broken[0]}"


def _figures(scenario: Scenario, grid: Grid, baseline: _BaselineFlow) -> dict[str, object]:
    return {
        "nodes": scenario.feeder.nodes,
        "load_kw": round(scenario.feeder.nominal_kw, 6),
        "cars": len(scenario.fleet.ids),
        "stays": len(scenario.fleet.charger),
        "energy_kwh": round(float(scenario.fleet.energy_kwh.sum()), 6),
        "baseline_kw": grid.baseline_kw.round(9).tolist(),
        "baseline_min_voltage_pu": baseline.lowest_pu and round(baseline.lowest_pu, 6),
        "notes": scenario.notes,
        "warnings": [*scenario.warnings, *baseline.warnings],
        "skipped": [
            {"file": row.file.name, "row": row.row, "reason": row.reason} for row in scenario.skipped
        ],
    }


def _files(scenario: Scenario) -> list[str]:
    by_file: dict[str, list[str]] = {}
    for note in scenario.notes:
        file, _, text = note.partition(": ")
        by_file.setdefault(file, []).append(text)
    for row in scenario.skipped:
        by_file.setdefault(row.file.name, []).append(f"skipped row {row.row}: {row.reason}")
    return [line for file, notes in by_file.items() for line in (file, *(f"  {note}" for note in notes), "")]


def _overview(scenario: Scenario, grid: Grid, baseline: _BaselineFlow) -> list[str]:
    horizon, feeder, fleet = scenario.horizon, scenario.feeder, scenario.fleet
    model = "the AC power flow" if scenario.model == "ac" else "LinDistFlow"
    ratings = sum(limit.kind == "rating" for limit in grid.limits)
    return [
        f"Horizon   {counted(horizon.slots, 'slot')} of {horizon.slot_s / 60:g} minutes, from "
        f"{format_time(horizon.start_s, horizon.zone)} to {format_time(horizon.end_s, horizon.zone)} "
        f"in {horizon.zone}",
        f"Feeder    {counted(feeder.nodes, 'node')}, {feeder.nominal_kw:,.1f} kW of nominal load",
        f"Limits    {scenario.min_voltage_pu:g} pu in {model}; {counted(ratings, 'rating')}",
        f"Baseline  {grid.baseline_kw.min():,.1f} to {grid.baseline_kw.max():,.1f} kW; {baseline.summary}",
        f"Fleet     {counted(len(fleet.ids), 'car')}, {counted(len(fleet.charger), 'stay')}, "
        f"{fleet.energy_kwh.sum():,.1f} kWh requested",
    ]
