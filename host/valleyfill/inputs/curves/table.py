"""A load curve in a table, as series of readings."""

from dataclasses import dataclass, replace

import numpy as np

from valleyfill.arrays import Floats, Ints
from valleyfill.inputs.curves import calendar, loads, reshape
from valleyfill.inputs.curves.readings import Readings
from valleyfill.inputs.curves.stamps import DATE, PERIOD, TIME, read_curve_times
from valleyfill.inputs.curves.timeline import Timeline, lay_out
from valleyfill.inputs.settings import BaselineSettings
from valleyfill.inputs.tables.clocks import ZONE
from valleyfill.inputs.tables.columns import ENERGY, POWER, squash
from valleyfill.inputs.tables.read import Source, read_table
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.tables.times import DAY_S
from valleyfill.problem.feeder import Feeder
from valleyfill.problem.horizon import Horizon
from valleyfill.wording import abbreviate, counted


@dataclass(frozen=True)
class Curve:
    whole: list[Readings]  # these add up to the feeder's load, or that of the buses not in `buses`
    in_kw: bool  # or else `whole` is a factor
    buses: dict[str, Readings]  # kW
    ours: bool = False  # in our own format, where leaving a row out is a way to hold a value


def read_table_curve(source: Source, settings: BaselineSettings, horizon: Horizon, feeder: Feeder) -> Curve:
    table, ours = _tidy_table(source)
    times = read_curve_times(table, settings, horizon, ours=ours)
    numeric = loads.candidates(table, times.columns)
    typical = np.isnan(times.stamps.day).all()
    types = calendar.day_types(table, numeric) if typical and loads.mapped(table) is None else {}
    columns = loads.LoadColumns(None, {}) if types else loads.choose_columns(table, numeric, feeder)
    indices = [*types, *columns.buses.values(), *([] if columns.whole is None else [columns.whole])]

    units = {index: _unit(table, index, settings, columns) for index in indices}
    values = np.column_stack([table.numbers_at(i, _same_kind(unit), unit) for i, unit in units.items()])
    if ours:
        table.refuse_bad_rows()
    else:
        table.skip_bad_rows()
    if len(table) == 1 and not typical:
        table.warn("it has one row only, whose value holds all night")

    def series(rows: Ints) -> tuple[Timeline, dict[int, Readings]]:
        timeline = lay_out(table, times, horizon, rows, values[rows])
        _note_columns(table, timeline, columns, units)
        each = zip(units.items(), values.T, strict=True)
        return timeline, {i: _readings(table, timeline, column, unit, horizon) for (i, unit), column in each}

    in_kw = units[indices[-1]] not in loads.FACTOR
    if len(indices) == 1 and (bus_rows := loads.rows_by_bus(table, feeder)):
        if not in_kw:
            raise table.error("a load by bus must be a power or an energy. Set [baseline] unit")
        table.note(f"rows for each of {counted(len(bus_rows), 'bus')}, named in {table.label_of('bus')}")
        return Curve([], False, {bus: series(rows)[1][indices[0]] for bus, rows in bus_rows.items()})
    timeline, readings = series(np.flatnonzero(table.good))
    if types:
        return Curve([_by_day(table, types, timeline, readings, horizon)], in_kw, {})
    buses = {bus: readings[index] for bus, index in columns.buses.items()}
    if columns.whole is None:
        return Curve([], False, buses)
    return Curve([readings[columns.whole]], in_kw, buses, ours)


def _tidy_table(source: Source) -> tuple[Table, bool]:
    """With one time in each row; and whether it is in our own format."""
    table = read_table(source, (TIME, DATE, PERIOD, ZONE, loads.LOAD, loads.UNIT, loads.BUS))
    if not table:
        raise table.error("the curve has no readings")
    names = set(map(squash, table.header))
    ours = "time" in table and table.found["time"].ours and not names.isdisjoint({"factor", "kw"})
    if not ours:
        table.blank_absent_values()
    reshape.join_parts(table)
    reshape.unfold_days(table)
    return table, ours


def _unit(table: Table, index: int, settings: BaselineSettings, columns: loads.LoadColumns) -> str:
    if columns.buses and index == columns.whole:
        return "factor"
    unit = loads.find_unit(table, index, settings)
    if index in columns.buses.values():
        if unit in loads.FACTOR:
            raise table.error(f"{table.label(index)} is for one bus, so it must be a power or an energy")
        return unit or "kw"
    if unit is None and settings.peak_kw is None:
        raise table.error(
            f'the unit of {table.label(index)} is not known. Set [baseline] unit = "kW", "MW", "W", "kWh", '
            '"Wh" or "factor"; or set peak_kw, so that only the shape matters'
        )
    return unit or "factor"


def _same_kind(unit: str) -> dict[str, float]:
    """The units that a cell may name in place of its column's."""
    return next(kind for kind in (loads.FACTOR, POWER, ENERGY) if unit in kind)


def _readings(table: Table, timeline: Timeline, values: Floats, unit: str, horizon: Horizon) -> Readings:
    values, step_s = values[timeline.row], timeline.step_s
    if unit in ENERGY:
        if step_s is None:
            raise table.error("the load is energy for each interval, but the intervals have no usual length")
        _refuse_other_steps(table, timeline, step_s, horizon)
        _refuse_register(table, values[np.argsort(timeline.start_s)])
        values = values * 3600 / step_s
    elif step_s and step_s > 3600 and len(table) < 4:
        step_s = None  # so few rows, so far apart, are a list of changes
    return Readings(table.path, timeline.start_s, values, np.array(table.rows)[timeline.row], step_s)


def _refuse_other_steps(table: Table, timeline: Timeline, step_s: float, horizon: Horizon) -> None:
    """Three like steps in a row are a meter's other setting, not missing readings."""
    start_s, first = np.unique(timeline.start_s, return_index=True)
    steps_s = np.round(np.diff(start_s))
    threes = (steps_s[:-2] == steps_s[1:-1]) & (steps_s[:-2] == steps_s[2:])
    tonight = (start_s[3:] > horizon.start_s) & (start_s[:-3] < horizon.end_s)
    for at in np.flatnonzero(threes & tonight & (np.abs(steps_s[2:] - step_s) > step_s / 10)):
        raise table.error(
            f"the load is energy for each interval, but the step here is {steps_s[at] / 60:g} min, and "
            f"elsewhere {step_s / 60:g} min. Give it at one step, or as power",
            timeline.row[first[at]],
        )


def _refuse_register(table: Table, values: Floats) -> None:
    values = values[np.isfinite(values)]
    rises = np.diff(values)
    if len(rises) > 10 and (rises >= 0).all() and (rises > 0).mean() > 0.8:
        cause = (
            "the energy only ever rises, like a meter's running total, but is read as that of each interval"
        )
        if values[0] > 50 * rises.mean() and rises.std() > rises.mean() / 100:
            raise table.error(f"{cause}. Give the differences")
        table.warn(cause)


def _by_day(
    table: Table,
    types: dict[int, calendar.DayType],
    timeline: Timeline,
    readings: dict[int, Readings],
    horizon: Horizon,
) -> Readings:
    assert timeline.day is not None
    tonight = (timeline.start_s > horizon.start_s - (timeline.step_s or DAY_S)) & (
        timeline.start_s < horizon.end_s
    )
    values, names = np.full(len(tonight), np.nan), []
    for day in np.unique(timeline.day[tonight]).tolist():
        index = calendar.column_for(table, types, day)
        values = np.where(timeline.day == day, readings[index].values, values)
        names.append(f'"{types[index].name}" for {np.datetime64(day, "D")}')
    table.note(
        f"took {abbreviate(names)}. Public holidays are not known: for one, choose a column by its number, "
        "as in [baseline] columns = { load = 3 }"
    )
    return replace(readings[min(types)], values=values)


def _note_columns(
    table: Table, timeline: Timeline, columns: loads.LoadColumns, units: dict[int, str]
) -> None:
    clock = " and ".join(table.label_of(name) for name in ("date", "time", "period") if name in table)
    parts = [f"time from {clock}"] if clock else []
    if columns.buses:
        parts.append(f"one column for each of {counted(len(columns.buses), 'bus')}")
    if columns.whole is not None:
        parts.append(f"load from {table.label(columns.whole)}")
    named = sorted(
        {f"in {loads.UNIT_NAMES[u]}" if u in loads.UNIT_NAMES else "as a factor" for u in units.values()}
    )
    every = f"every {timeline.step_s / 60:g} min" if timeline.step_s else "at irregular times"
    table.note(f"{'; '.join(parts) or 'load'}, {' and '.join(named)}, {every}")
