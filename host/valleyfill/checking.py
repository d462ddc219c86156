"""How a scenario was understood, and whether its feeder holds its limits without the cars."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.grid.base import Grid
from valleyfill.grid.build import build_grid
from valleyfill.inputs.load import as_scenario
from valleyfill.inputs.scenario import Scenario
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
    figures: dict[str, object]  # of `check --json`
    lines: list[str]  # the same for people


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
    no_cars = np.zeros((len(grid.points), scenario.horizon.slots))
    voltage_pu = grid.flow(no_cars).voltage_pu
    if not voltage_pu.size:
        return _BaselineFlow(None, "nothing is connected", [])
    limit, when = _lowest(voltage_pu, scenario)
    if voltage_pu.min() == 0:
        cause = f"the AC power flow has no solution at {when}"
        return _BaselineFlow(None, cause, [f"{cause}, even without cars. Are the units and kv right?"])
    summary = f"lowest AC voltage {voltage_pu.min():.4f} pu at {grid.limits[limit].name}, {when}"
    return _BaselineFlow(float(voltage_pu.min()), summary, _limit_warnings(scenario, grid, no_cars))


def _lowest(by_limit: Floats, scenario: Scenario) -> tuple[int, str]:
    """Where and when [limit, slot] is lowest."""
    limit, slot = divmod(int(by_limit.argmin()), scenario.horizon.slots)
    return limit, format_time(scenario.horizon.edges_s[slot], scenario.horizon.zone)


def _limit_warnings(scenario: Scenario, grid: Grid, no_cars: Floats) -> list[str]:
    headroom, warnings = grid.headroom(no_cars), []
    for kind in dict.fromkeys(limit.kind for limit in grid.limits):
        of_kind = np.where([[limit.kind == kind] for limit in grid.limits], headroom, 0)
        if of_kind.min() < -1e-6:
            worst, when = _lowest(of_kind, scenario)
            limit = grid.limits[worst]
            broken = counted(int((of_kind < -1e-6).any(axis=1).sum()), f"{kind} limit")
            warnings.append(
                f"the baseline alone breaks {broken}; "
                f"the worst is that of {limit.name}, {limit.bound:g} {limit.unit}, at {when}"
            )
    return warnings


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
