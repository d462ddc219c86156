"""How a scenario was understood, and whether its feeder holds its limits without the cars."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from valleyfill.arrays import sum_by
from valleyfill.assessment import find_violations
from valleyfill.grid.base import Grid
from valleyfill.grid.build import build_grid
from valleyfill.grid.fuses import FuseCurrent, FuseGrid, fuse_records
from valleyfill.inputs.load import as_scenario
from valleyfill.inputs.scenario import Scenario
from valleyfill.result import Violation
from valleyfill.wording import counted, format_time

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _BaselineFlow:
    """The feeder's AC power flow without the cars."""

    lowest_pu: float | None  # None if some slot has no solution, and for a tree of fuses
    summary: str  # that voltage with its place and time, the reason why there is none, or the fullest fuse
    warnings: list[str]
    fuses: Sequence[FuseCurrent] = ()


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
    if isinstance(grid, FuseGrid):
        lines += ["", *_fuse_table(scenario, grid, baseline.fuses)]
    return CheckReport(_figures(scenario, grid, baseline), lines)


def _without_cars(scenario: Scenario, grid: Grid) -> _BaselineFlow:
    horizon, no_cars = scenario.horizon, np.zeros((len(grid.points), scenario.horizon.slots))
    flow = grid.flow(no_cars)
    warnings = list(_limit_warnings(find_violations(horizon, grid, grid.headroom(no_cars), linear=True)))
    if isinstance(grid, FuseGrid):
        fullest = grid.fullest(flow)
        summary = f"at most {max(fullest.phase_a):,.1f} of {fullest.limit_a:,g} A in fuse {fullest.name}"
        return _BaselineFlow(None, summary, warnings, grid.peaks(flow))
    voltage_pu = flow.voltage_pu
    if not voltage_pu.size:
        return _BaselineFlow(None, "nothing is connected", [])
    limit, slot = divmod(int(voltage_pu.argmin()), horizon.slots)
    when = format_time(horizon.edges_s[slot], horizon.zone)
    if voltage_pu.min() == 0:
        cause = f"the AC power flow has no solution at {when}"
        return _BaselineFlow(None, cause, [f"{cause}, even without cars. Are the units and kv right?"])
    summary = f"lowest AC voltage {voltage_pu.min():.4f} pu at {grid.limits[limit].name}, {when}"
    return _BaselineFlow(float(voltage_pu.min()), summary, warnings)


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
    } | ({"fuses": fuse_records(baseline.fuses)} if baseline.fuses else {})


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
    node, limits = "node", f"{scenario.min_voltage_pu:g} pu in {model}; {counted(ratings, 'rating')}"
    if isinstance(grid, FuseGrid):
        node, limits = "fuse", f"the current on each phase, at {grid.feeder.kv:g} kV; no voltage is computed"
    return [
        f"Horizon   {counted(horizon.slots, 'slot')} of {horizon.slot_s / 60:g} minutes, from "
        f"{format_time(horizon.start_s, horizon.zone)} to {format_time(horizon.end_s, horizon.zone)} "
        f"in {horizon.zone}",
        f"Feeder    {counted(feeder.nodes, node)}, {feeder.nominal_kw:,.1f} kW of nominal load",
        f"Limits    {limits}",
        f"Baseline  {grid.baseline_kw.min():,.1f} to {grid.baseline_kw.max():,.1f} kW; {baseline.summary}",
        f"Fleet     {counted(len(fleet.ids), 'car')}, {counted(len(fleet.charger), 'stay')}, "
        f"{fleet.energy_kwh.sum():,.1f} kWh requested",
    ]


def _fuse_table(scenario: Scenario, grid: FuseGrid, fuses: Sequence[FuseCurrent]) -> list[str]:
    """The tree, with what the baseline and the chargers can each put on the phases of each fuse."""
    fleet, tree = scenario.fleet, grid.tree
    rating_kw = sum_by(fleet.points_of(grid.points), fleet.highest(fleet.max_kw), len(grid.points))
    charger_a = grid.added_current_a() @ rating_kw
    depth = tree.path_sum(np.ones((len(tree.buses), 1)))[1:, 0].astype(int) - 2
    rows = [["Fuse", "Limit (A)", "Peak baseline, L1 / L2 / L3", "All chargers at full rate"]]
    for fuse, level, own_a in zip(fuses, depth.tolist(), charger_a, strict=True):
        currents = (" / ".join(f"{a:,.0f}" for a in amps) for amps in (fuse.phase_a, own_a))
        rows.append(["  " * min(level, 10) + fuse.name, f"{fuse.limit_a:,g}", *currents])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
