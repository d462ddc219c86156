"""Reads a load curve from a table, as one or more series of readings."""

from dataclasses import dataclass, replace

import numpy as np

from valleyfill.arrays import Floats, Ints
from valleyfill.inputs.curves import load_columns, reshape
from valleyfill.inputs.curves.load_columns import BUS, FACTOR, LOAD, UNIT, UNIT_NAMES, LoadColumns
from valleyfill.inputs.curves.readings import Readings
from valleyfill.inputs.curves.standard_profiles import find_day_types, pick_by_day
from valleyfill.inputs.curves.time_columns import DATE, PERIOD, TIME, read_curve_times
from valleyfill.inputs.curves.timeline import Timeline, build_timeline
from valleyfill.inputs.input_file import InputFile
from valleyfill.inputs.settings import BaselineSettings
from valleyfill.inputs.tables.columns import ENERGY, POWER, normalize
from valleyfill.inputs.tables.read import read_table
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.tables.time_zones import ZONE_COLUMN
from valleyfill.problem.feeder import Feeder
from valleyfill.problem.horizon import Horizon
from valleyfill.wording import counted


@dataclass(frozen=True)
class LoadCurve:
    total: list[Readings]  # these add up to the load of all the buses that are not in `buses`
    in_kw: bool  # if not, `total` is a factor on the nominal load
    buses: dict[str, Readings]  # kW
    native: bool = False  # whether it is in valleyfill's own format, where unchanged rows may be left out


def read_curve(file: InputFile, settings: BaselineSettings, horizon: Horizon, feeder: Feeder) -> LoadCurve:
    table = read_table(file, (TIME, DATE, PERIOD, ZONE_COLUMN, LOAD, UNIT, BUS))
    if not table:
        raise table.error("the curve has no readings")
    headers = set(map(normalize, table.header))
    native = "time" in table and table.found["time"].native and not headers.isdisjoint({"factor", "kw"})
    if not native:
        table.blank_absent_values()
    reshape.join_date_parts(table)
    reshape.unpivot_days(table)
    times = read_curve_times(table, settings, horizon, native)
    numeric = load_columns.numeric_columns(table, times.columns)
    typical_day = np.isnan(times.stamps.day).all()
    types = find_day_types(table, numeric) if typical_day and load_columns.mapped_load(table) is None else {}
    columns = LoadColumns(None, {}) if types else load_columns.choose_columns(table, numeric, feeder)
    indices = [*types, *columns.buses.values(), *([] if columns.total is None else [columns.total])]

    units = {index: _unit(table, index, settings, columns) for index in indices}
    values = np.column_stack([table.numbers_at(i, _same_kind(unit), unit) for i, unit in units.items()])
    table.handle_bad_rows(strict=native)
    if len(table) == 1 and not typical_day:
        table.warn("it has one row only, whose value holds all night")

    def read_series(rows: Ints) -> tuple[Timeline, dict[int, Readings]]:
        timeline = build_timeline(table, times, horizon, rows, values[rows])
        _note_columns(table, timeline, columns, units)
        each = zip(units.items(), values.T, strict=True)
        return timeline, {i: _readings(table, timeline, column, unit, horizon) for (i, unit), column in each}

    in_kw = units[indices[-1]] not in FACTOR
    if len(indices) == 1 and (bus_rows := load_columns.rows_by_bus(table, feeder)):
        if not in_kw:
            raise table.error("a load by bus must be a power or an energy. Set [baseline] unit")
        table.note(f"rows for each of {counted(len(bus_rows), 'bus')}, named in {table.label_of('bus')}")
        return LoadCurve([], False, {bus: read_series(rows)[1][indices[0]] for bus, rows in bus_rows.items()})
    timeline, readings = read_series(np.flatnonzero(table.good))
    if types:
        picked = pick_by_day(table, types, timeline, {i: readings[i].values for i in types}, horizon)
        return LoadCurve([replace(readings[min(types)], values=picked)], in_kw, {})
    buses = {bus: readings[index] for bus, index in columns.buses.items()}
    if columns.total is None:
        return LoadCurve([], False, buses)
    return LoadCurve([readings[columns.total]], in_kw, buses, native)


def _unit(table: Table, index: int, settings: BaselineSettings, columns: LoadColumns) -> str:
    if columns.buses and index == columns.total:
        return "factor"
    unit = load_columns.find_unit(table, index, settings)
    if index in columns.buses.values():
        if unit in FACTOR:
            raise table.error(f"{table.label(index)} is for one bus, so it must be a power or an energy")
        return unit or "kw"
    if unit is None and settings.peak_kw is None:
        raise table.error(
            f'the unit of {table.label(index)} is not known. Set [baseline] unit = "kW", "MW", "W", "kWh", '
            '"Wh" or "factor"; or set peak_kw, so that only the shape matters'
        )
    return unit or "factor"


def _same_kind(unit: str) -> dict[str, float]:
    """Return the units that a cell may state in place of its column's unit."""
    return next(kind for kind in (FACTOR, POWER, ENERGY) if unit in kind)


def _readings(table: Table, timeline: Timeline, values: Floats, unit: str, horizon: Horizon) -> Readings:
    values, step_s = values[timeline.row], timeline.step_s
    if unit in ENERGY:
        if step_s is None:
            raise table.error("the load is energy for each interval, but the intervals have no usual length")
        _refuse_step_change(table, timeline, step_s, horizon)
        _check_running_total(table, values[np.argsort(timeline.start_s)])
        values = values * 3600 / step_s
    elif step_s and step_s > 3600 and len(table) < 4:
        step_s = None  # a few rows that are hours apart are a list of changes, not a regular series
    return Readings(timeline.start_s, values, step_s, np.array(table.rows)[timeline.row])


def _refuse_step_change(table: Table, timeline: Timeline, step_s: float, horizon: Horizon) -> None:
    """Three equal steps in a row of another length mean that the meter's step changed. They are not gaps."""
    start_s, first = np.unique(timeline.start_s, return_index=True)
    steps_s = np.round(np.diff(start_s))
    three_equal = (steps_s[:-2] == steps_s[1:-1]) & (steps_s[:-2] == steps_s[2:])
    in_horizon = (start_s[3:] > horizon.start_s) & (start_s[:-3] < horizon.end_s)
    for at in np.flatnonzero(three_equal & in_horizon & (np.abs(steps_s[2:] - step_s) > step_s / 10)):
        raise table.error(
            f"the load is energy for each interval, but the step here is {steps_s[at] / 60:g} min, and "
            f"elsewhere {step_s / 60:g} min. Give it at one step, or as power",
            timeline.row[first[at]],
        )


def _check_running_total(table: Table, values: Floats) -> None:
    values = values[np.isfinite(values)]
    rises = np.diff(values)
    if len(rises) > 10 and (rises >= 0).all() and (rises > 0).mean() > 0.8:
        cause = "the energy only rises, like a meter's running total, but is read as that of each interval"
        if values[0] > 50 * rises.mean() and rises.std() > rises.mean() / 100:
            raise table.error(f"{cause}. Give the differences")
        table.warn(cause)


def _note_columns(table: Table, timeline: Timeline, columns: LoadColumns, units: dict[int, str]) -> None:
    clock = " and ".join(table.label_of(name) for name in ("date", "time", "period") if name in table)
    parts = [f"time from {clock}"] if clock else []
    if columns.buses:
        parts.append(f"one column for each of {counted(len(columns.buses), 'bus')}")
    if columns.total is not None:
        parts.append(f"load from {table.label(columns.total)}")
    named = sorted({f"in {UNIT_NAMES[u]}" if u in UNIT_NAMES else "as a factor" for u in units.values()})
    every = f"every {timeline.step_s / 60:g} min" if timeline.step_s else "at irregular times"
    table.note(f"{'; '.join(parts) or 'load'}, {' and '.join(named)}, {every}")
