"""When each stay begins and ends: from one column or two, or from its length."""

import re

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.inputs.remarks import quoted, some_rows
from valleyfill.inputs.settings import FleetSettings
from valleyfill.inputs.tables.clocks import Instants, in_listed_zones, localize, zone_of
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.tables.times import Stamps, TimeReader
from valleyfill.problem.horizon import Horizon

_NAMES = ("arrival", "arrival_date", "departure", "departure_date")


def read_times(table: Table, settings: FleetSettings, horizon: Horizon) -> tuple[Floats, Floats]:
    """[row] Arrivals and departures, in seconds since the epoch; NaN in some bad rows."""
    columns = [table.found[name].index for name in _NAMES if name in table]
    zone = zone_of(table, columns, settings, horizon)
    reader = TimeReader(table, settings, zone, columns)
    arrives = in_listed_zones(table, "timezone", _stamps(table, reader, "arrival"), zone, settings)
    arrival = localize(arrives.wall_s, zone, arrives.offset_s)
    if "departure" in table or "departure_date" in table:
        zones = "departure_timezone" if "departure_timezone" in table else "timezone"
        leaves = in_listed_zones(table, zones, _stamps(table, reader, "departure", arrives), zone, settings)
        departure = localize(leaves.wall_s, zone, leaves.offset_s)
    else:
        end_s = arrival.first_s + 3600 * _duration_hours(table)
        departure = Instants(end_s, end_s)
    _warn_of_clock_changes(table, horizon, arrival, departure)
    if len(table):
        own_offsets = not np.isnan(arrives.offset_s[table.good]).any()
        table.note("times have their own offsets" if own_offsets else f"times are in {zone}")
    # 02:40 to 02:10 is a short stay across the change of the clocks.
    crosses = departure.doubled & (departure.first_s <= arrival.first_s)
    return arrival.first_s, np.where(crosses, departure.second_s, departure.first_s)


def _stamps(table: Table, reader: TimeReader, event: str, arrives: Stamps | None = None) -> Stamps:
    """A time without a date takes it from the event's date column, or is the next after `arrives`."""
    name = event if event in table else f"{event}_date"
    table.flag_empty(name)
    stamps = reader.read(table.found[name].index)
    day, undated = stamps.day, np.isnan(stamps.day) & ~np.isnan(stamps.clock_s)
    if undated.any() and name == event and f"{event}_date" in table:
        table.flag_empty(f"{event}_date")
        day = np.where(undated, reader.read(table.found[f"{event}_date"].index).day, day)
    elif arrives is not None and np.isnan(day).all():
        day = arrives.day + (stamps.clock_s < arrives.clock_s)
        if undated.any():
            table.note("departures have no date, so each is within a day of its arrival")
    label, cells = table.label_of(name), table.text(name)
    table.flag(np.isnan(day), lambda row: f"{label} is {quoted(cells[row])}, which has no date")
    # Spreadsheets leave out midnight, but a column with no times at all is not one of arrivals.
    if np.isnan(stamps.clock_s).all():
        table.flag(
            np.isnan(stamps.clock_s), lambda row: f"{label} is {quoted(cells[row])}, which has no time"
        )
    return Stamps(day, stamps.clock_s, stamps.offset_s)


def _duration_hours(table: Table) -> Floats:
    table.flag_empty("duration_h")
    clocks = [re.fullmatch(r"(\d{1,5}):([0-5]\d)(?::([0-5]\d))?", cell) for cell in table.text("duration_h")]
    if any(clocks):
        table.flag_value("duration_h", np.array([not clock for clock in clocks]), "it must be like 10:30:00")
        parts = np.array([clock.groups("0") if clock else ("nan",) * 3 for clock in clocks], dtype=np.float64)
        return np.asarray(parts @ [1, 1 / 60, 1 / 3600], dtype=np.float64)
    if table.found["duration_h"].unit is None:
        why = f"there is no departure, and {table.label_of('duration_h')} has no unit"
        raise table.unit_error(["duration_h"], [["duration_h"], ["duration_min"], ["duration_s"]], why)
    hours = table.numbers("duration_h")
    table.flag_value("duration_h", np.abs(hours) > 1e5, "no stay is that long")
    return hours


def _warn_of_clock_changes(table: Table, horizon: Horizon, arrival: Instants, departure: Instants) -> None:
    tonight = table.good & (arrival.first_s < horizon.end_s) & (departure.first_s > horizon.start_s)
    for unsure, reading in (
        (arrival.doubled | departure.doubled, "comes twice, as the clocks go back; the first is taken"),
        (arrival.skipped | departure.skipped, "is skipped, as the clocks go forward; an hour later is taken"),
    ):
        if rows := [table.rows[row] for row in np.flatnonzero(unsure & tonight)]:
            table.warn(f"{some_rows(rows)}: a time {reading}. An offset, as in 02:30+01:00, settles it")
