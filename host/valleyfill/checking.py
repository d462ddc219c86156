"""How a scenario was understood, and how its feeder stands without the cars."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.grid.base import Grid
from valleyfill.grid.build import build_grid
from valleyfill.inputs.load import as_scenario
from valleyfill.inputs.scenario import Scenario
from valleyfill.inputs.tables.clocks import shown
from valleyfill.wording import counted

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Idle:
    """The feeder's AC power flow without the cars."""

    lowest_pu: float | None  # None if some slot has no solution
    where: str
    warnings: list[str]


@dataclass(frozen=True)
class Check:
    figures: dict[str, object]  # of `check --json`
    lines: list[str]  # the same for people


def check(path: Path) -> Check:
    """Read a scenario, and log what there is to warn of."""
    night = as_scenario(path)
    grid = build_grid(night)
    idle = _without_cars(night, grid)
    for warning in idle.warnings:
        log.warning(warning)
    return Check(_figures(night, grid, idle), [*_files(night), *_overview(night, grid, idle)])


def _without_cars(night: Scenario, grid: Grid) -> _Idle:
    no_cars = np.zeros((len(grid.points), night.horizon.slots))
    voltage_pu = grid.flow(no_cars).voltage_pu
    if not voltage_pu.size:
        return _Idle(None, "nothing is connected", [])
    limit, when = _least(voltage_pu, night)
    if voltage_pu.min() == 0:
        cause = f"the AC power flow has no solution at {when}"
        return _Idle(None, cause, [f"{cause}, even without cars. Are the units and kv right?"])
    broken = _broken(night, grid, grid.headroom(no_cars))
    return _Idle(float(voltage_pu.min()), f"at {grid.limits[limit].name}, {when}", broken)


def _least(by_limit: Floats, night: Scenario) -> tuple[int, str]:
    """Where and when [limit, slot] is lowest."""
    limit, slot = divmod(int(by_limit.argmin()), night.horizon.slots)
    return limit, shown(night.horizon.edges_s[slot], night.horizon.zone)


def _broken(night: Scenario, grid: Grid, headroom: Floats) -> list[str]:
    warnings = []
    for kind in ("voltage", "rating"):
        own = np.where([[limit.kind == kind] for limit in grid.limits], headroom, 0)
        if own.min() < -1e-6:
            worst, when = _least(own, night)
            limit = grid.limits[worst]
            broken = counted(int((own < -1e-6).any(axis=1).sum()), f"{kind} limit")
            warnings.append(
                f"the baseline alone breaks {broken}; "
                f"the worst is that of {limit.name}, {limit.bound:g} {limit.unit}, at {when}"
            )
    return warnings


def _figures(night: Scenario, grid: Grid, idle: _Idle) -> dict[str, object]:
    return {
        "nodes": night.feeder.nodes,
        "load_kw": round(night.feeder.nominal_kw, 6),
        "cars": len(night.fleet.ids),
        "stays": len(night.fleet.charger),
        "energy_kwh": round(float(night.fleet.energy_kwh.sum()), 6),
        "baseline_kw": grid.baseline_kw.round(9).tolist(),
        "baseline_min_voltage_pu": idle.lowest_pu and round(idle.lowest_pu, 6),
        "notes": night.notes,
        "warnings": [*night.warnings, *idle.warnings],
        "skipped": [{"file": row.file.name, "row": row.row, "reason": row.reason} for row in night.skipped],
    }


def _files(night: Scenario) -> list[str]:
    by_file: dict[str, list[str]] = {}
    for note in night.notes:
        file, _, text = note.partition(": ")
        by_file.setdefault(file, []).append(text)
    for row in night.skipped:
        by_file.setdefault(row.file.name, []).append(f"skipped row {row.row}: {row.reason}")
    return [line for file, notes in by_file.items() for line in (file, *(f"  {note}" for note in notes), "")]


def _overview(night: Scenario, grid: Grid, idle: _Idle) -> list[str]:
    horizon, feeder, fleet = night.horizon, night.feeder, night.fleet
    model = "the AC power flow" if night.model == "ac" else "LinDistFlow"
    ratings = sum(limit.kind == "rating" for limit in grid.limits)
    lowest = (
        idle.where if idle.lowest_pu is None else f"lowest AC voltage {idle.lowest_pu:.4f} pu {idle.where}"
    )
    return [
        f"Horizon   {counted(horizon.slots, 'slot')} of {horizon.slot_s / 60:g} minutes, from "
        f"{shown(horizon.start_s, horizon.zone)} to {shown(horizon.end_s, horizon.zone)} in {horizon.zone}",
        f"Feeder    {counted(feeder.nodes, 'node')}, {feeder.nominal_kw:,.1f} kW of nominal load",
        f"Limits    {night.min_voltage_pu:g} pu in {model}; {counted(ratings, 'rating')}",
        f"Baseline  {grid.baseline_kw.min():,.1f} to {grid.baseline_kw.max():,.1f} kW; {lowest}",
        f"Fleet     {counted(len(fleet.ids), 'car')}, {counted(len(fleet.charger), 'stay')}, "
        f"{fleet.energy_kwh.sum():,.1f} kWh requested",
    ]
