"""Reads when each stay begins and ends, from its dates and times or from its duration."""

import re
from dataclasses import replace

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.inputs.settings import FleetSettings
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.tables.time_zones import Instants, apply_zone_column, find_zone, localize
from valleyfill.inputs.tables.timestamps import TimeReader, Timestamps
from valleyfill.problem.horizon import Horizon
from valleyfill.wording import row_list


def read_times(table: Table, settings: FleetSettings, horizon: Horizon) -> tuple[Floats, Floats]:
    """[row] Return arrivals and departures in seconds since the epoch. They may be NaN in bad rows."""
    names = [name for name in ("arrival", "arrival_date", "departure", "departure_date") if name in table]
    zone = find_zone(table, names, settings, horizon)
    reader = TimeReader(table, names, settings.date_order, zone)
    arrives = _read_event(table, reader, "arrival")
    if not settings.timezone:
        arrives = apply_zone_column(table, "timezone", arrives, zone)
    arrival = localize(arrives.wall_s, zone, arrives.offset_s)
    if "duration_h" in table:
        end_s = arrival.first_s + 3600 * _duration_hours(table)
        departure = Instants(end_s, end_s)
    else:
        leaves = _read_event(table, reader, "departure", arrives)
        if not settings.timezone:
            zone_column = "departure_timezone" if "departure_timezone" in table else "timezone"
            leaves = apply_zone_column(table, zone_column, leaves, zone)
        departure = localize(leaves.wall_s, zone, leaves.offset_s)
    _warn_of_clock_changes(table, horizon, arrival, departure)
    if len(table):
        own_offsets = not np.isnan(arrives.offset_s[table.good]).any()
        table.note("times have their own offsets" if own_offsets else f"times are in {zone}")
    # On the night when the clocks go back, 02:40 to 02:10 is a stay of half an hour.
    crosses = departure.repeated & (departure.first_s <= arrival.first_s)
    return arrival.first_s, np.where(crosses, departure.second_s, departure.first_s)


def _read_event(table: Table, reader: TimeReader, event: str, after: Timestamps | None = None) -> Timestamps:
    """A time with no date takes it from the event's date column, or is the first such time from `after`."""
    name = event if event in table else f"{event}_date"
    stamps = reader.read(name)
    day, undated = stamps.day, np.isnan(stamps.day) & ~np.isnan(stamps.clock_s)
    if undated.any() and name == event and f"{event}_date" in table:
        day = np.where(undated, reader.read(f"{event}_date").day, day)
    elif after is not None and np.isnan(day).all():
        day = after.day + (stamps.clock_s < after.clock_s)
        if undated.any():
            table.note("departures have no date, so each is within a day of its arrival")
    table.flag_unparsed(table.found[name].index, np.isnan(day), "which has no date")
    # Spreadsheets write midnight as a date alone, so that is only wrong if the whole column has no times.
    if np.isnan(stamps.clock_s).all():
        table.flag_unparsed(table.found[name].index, np.isnan(stamps.clock_s), "which has no time")
    return replace(stamps, day=day)


def _duration_hours(table: Table) -> Floats:
    table.flag_empty("duration_h")
    clocks = [re.fullmatch(r"(\d{1,5}):([0-5]\d)(?::([0-5]\d))?", cell) for cell in table.text("duration_h")]
    if any(clocks):
        table.flag_value("duration_h", [not clock for clock in clocks], "it must be like 10:30:00")
        parts = np.array([clock.groups("0") if clock else ("nan",) * 3 for clock in clocks], dtype=np.float64)
        return np.asarray(parts @ [1, 1 / 60, 1 / 3600], dtype=np.float64)
    if table.found["duration_h"].unit is None:
        why = f"there is no departure, and {table.label_of('duration_h')} has no unit"
        raise table.unit_error(["duration_h"], [["duration_h"], ["duration_min"], ["duration_s"]], why)
    hours = table.numbers("duration_h")
    table.flag_value("duration_h", np.abs(hours) > 1e5, "no stay is that long")
    return hours


def _warn_of_clock_changes(table: Table, horizon: Horizon, arrival: Instants, departure: Instants) -> None:
    in_horizon = table.good & (arrival.first_s < horizon.end_s) & (departure.first_s > horizon.start_s)
    for affected, outcome in (
        (arrival.repeated | departure.repeated, "comes twice, as the clocks go back; the first is taken"),
        (arrival.skipped | departure.skipped, "is skipped, as the clocks go forward; an hour later is taken"),
    ):
        if rows := [table.rows[row] for row in np.flatnonzero(affected & in_horizon)]:
            table.warn(f"{row_list(rows)}: a time {outcome}. To be exact, add an offset, as in 02:30+01:00")
