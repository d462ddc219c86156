"""Decides which columns of a load curve hold its times, and reads them."""

import re
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.inputs.settings import BaselineSettings
from valleyfill.inputs.tables.columns import Column, normalize, words
from valleyfill.inputs.tables.layout import TIME_LIKE
from valleyfill.inputs.tables.table import FoundColumn, Table
from valleyfill.inputs.tables.time_zones import apply_zone_column, find_zone
from valleyfill.inputs.tables.timestamps import DAY_S, TimeReader, Timestamps
from valleyfill.problem.horizon import Horizon

TIME = Column(
    "time",
    "time timestamp datetime dateandtime timeutc timestamputc datetimeutc utctimestamp start starttime "
    "startdatetime intervalstart periodstart zeit zeitstempel uhrzeit epoch unixtime",
)
DATE = Column("date", "date datum settlementdate deliverydate readingdate")
PERIOD = Column(
    "period", "hourending he hourbeginning hb hour hr hourofday stunde period settlementperiod interval"
)

PERIODS_IN_A_DAY = (24, 48, 96, 144, 288, 1440)
CLOCK = re.compile(r"^\d\d?:\d\d")  # a time of day with no date before it
_END_WORDS = {"end", "ending", "ended", "he", "to", "until", "bis", "ende"}
_RANGE = re.compile(r"(.*?\d:\d\d.*?)\s*(?:[-\u2013\u2014]|\bto\b|\bbis\b)\s*((?:.*\s)?\d\d?:\d\d.*)")


@dataclass(frozen=True)
class CurveTimes:
    stamps: Timestamps  # the days are NaN in a typical day, which is a curve with no dates
    zone: tzinfo
    zone_is_stated: bool  # by the scenario or by valleyfill's own format, so no reading can overrule it
    interval_ending: bool  # whether each time marks the end of its interval
    numbered: bool  # whether the file numbers the intervals of each day, which may have 23 or 25 hours
    columns: set[int]  # every column of dates or times, whether it is used or not


def read_curve_times(table: Table, settings: BaselineSettings, horizon: Horizon, native: bool) -> CurveTimes:
    timelike = timelike_columns(table)
    _choose_time_columns(table, timelike)
    names = [name for name in ("time", "period", "date") if name in table]
    zone = find_zone(table, names, settings, horizon)
    reader = TimeReader(table, names, settings.date_order, zone)
    numbered = "period" in table or not names
    ending = False
    if numbered:
        stamps = _read_period_numbers(table, reader, settings) if names else _number_the_rows(table)
    else:
        are_ranges = _are_ranges(table.text("time"))
        stamps = _read_timestamps(table, reader, are_ranges)
        ending = not are_ranges and _is_interval_ending(table, stamps, settings)
        if not settings.timezone:
            stamps = apply_zone_column(table, "timezone", stamps, zone)
    columns = {*timelike, *(table.found[name].index for name in names)}
    return CurveTimes(stamps, zone, native or bool(settings.timezone), ending, numbered, columns)


def timelike_columns(table: Table) -> list[int]:
    """List the columns whose first cells mostly look like dates or times."""
    samples = [[bool(TIME_LIKE.search(cell[:100])) for cell in cells[:20] if cell] for cells in table.cells]
    return [index for index, timelike in enumerate(samples) if sum(timelike) > len(timelike) / 2]


def has_clock(table: Table, index: int) -> bool:
    """Whether a column gives times of day. Midnight does not count, since a workbook adds it to dates."""
    return _contains(table, index, r"\d:\d\d") and _contains(table, index, r"^(?!.*[ T]00:00(:00)?$).")


def _contains(table: Table, index: int, pattern: str | re.Pattern[str]) -> bool:
    return any(re.search(pattern, cell[:100]) for cell in table.cells[index][:50])


def _choose_time_columns(table: Table, timelike: list[int]) -> None:
    """Correct `table.found` by what the cells hold, leaving a time, or a date with a time or a period."""
    found = table.found
    if "period" in table and found["period"].index in timelike:
        found.setdefault("time", found.pop("period"))
    clocks = [index for index in timelike if has_clock(table, index)]
    if "time" not in table and clocks:
        # Prefer the start of an interval to its end, and then UTC to local time.
        named = {index: set(words(table.header[index])) for index in clocks}
        best = min(clocks, key=lambda i: (bool(named[i] & _END_WORDS), not named[i] & {"utc", "gmt"}))
        found["time"] = FoundColumn(best)
    if "time" in table and _are_period_numbers(table.text("time")):
        found["period"] = found.pop("time")
    elif "time" in table and (found["time"].index in clocks or "period" not in table):
        found.pop("period", None)
    elif "time" in table:
        found.setdefault("date", found.pop("time"))
    time_index = found["time"].index if "time" in table else None
    dates = [index for index in timelike if index != time_index and not _contains(table, index, CLOCK)]
    if time_index is not None and not _contains(table, time_index, CLOCK):
        found.pop("date", None)  # the time column has its own dates
    elif "date" not in table and dates:
        found["date"] = FoundColumn(dates[0])
    if "date" in table and "time" not in table and "period" not in table:
        found["time"] = found.pop("date")


def _are_period_numbers(cells: list[str]) -> bool:
    return all(re.fullmatch(r"\d{1,4}([.,]\d+)?", cell) for cell in cells[:50])


def _read_days(table: Table, reader: TimeReader) -> Floats:
    if "date" not in table:
        return np.full(len(table), np.nan)
    day = reader.read("date").day
    table.flag_value("date", np.isnan(day), "that is not a date")
    return day


def _read_timestamps(table: Table, reader: TimeReader, are_ranges: bool) -> Timestamps:
    cells = table.text("time")
    if are_ranges:
        cells = [match[1] if (match := _RANGE.fullmatch(cell[:100])) else cell for cell in cells]
    stamps = reader.read("time", cells)
    day = _read_days(table, reader) if "date" in table else stamps.day
    if not np.isnan(day).all():
        table.flag_value("time", np.isnan(day), "that has no date")
    if np.isnan(stamps.clock_s).all():
        table.flag_value("time", np.isnan(stamps.clock_s), "that has no time of day")
    return Timestamps(day, _closing_midnights(day, stamps.clock_s), stamps.offset_s)


def _closing_midnights(day: Floats, clock_s: Floats) -> Floats:
    """Read 00:00 as 24:00 where it continues the steps of its own date, as in 23:30, 23:45, 00:00."""
    before_s, earlier_s = np.roll(clock_s, 1), np.roll(clock_s, 2)
    closing = (clock_s == 0) & (day == np.roll(day, 1)) & (DAY_S - before_s == before_s - earlier_s)
    closing[:2] = False
    return np.where(closing, DAY_S, clock_s)


def _are_ranges(cells: list[str]) -> bool:
    """Tell ranges, like 19:00-19:15, from offsets, like 19:00-07:00. Only a range's end keeps changing."""
    ends = [match[2] for cell in cells[:50] if (match := _RANGE.fullmatch(cell[:100]))]
    return len(set(ends)) > 2 or any(" - " in cell for cell in cells[:50])


def _is_interval_ending(table: Table, stamps: Timestamps, settings: BaselineSettings) -> bool:
    if settings.stamps:
        return settings.stamps == "end"
    header = table.header_of("time")
    if _END_WORDS.intersection(words(header)) or "ending" in normalize(header):
        return True
    if normalize(header) == "settlementdate":  # in the Australian market's files, this ends the interval
        return True
    # The times also end their intervals if a day runs from 00:15 to 24:00, or a typical day ends with 00:00.
    clock_s = stamps.clock_s[table.good]
    if (clock_s == DAY_S).any():
        return not (clock_s == 0).any()
    closes_at_midnight = len(clock_s) > 2 and clock_s[-1] == 0 and clock_s[0] == clock_s[1] - clock_s[0]
    if closes_at_midnight and not np.isnan(stamps.day).all():
        table.warn(
            "the times are read as the starts of intervals, though they run from one step after midnight to "
            'midnight. If they are the ends, set [baseline] stamps = "end"'
        )
        return False
    return bool(closes_at_midnight)


def _number_the_rows(table: Table) -> Timestamps:
    """With no time column at all, the rows are the intervals of one day from midnight."""
    if len(table) not in PERIODS_IN_A_DAY:
        table.require("time")
    table.note(f"no times, so the {len(table)} rows are taken as one day from midnight")
    not_given = np.full(len(table), np.nan)
    return Timestamps(not_given, np.arange(len(table)) * DAY_S / len(table), not_given)


def _read_period_numbers(table: Table, reader: TimeReader, settings: BaselineSettings) -> Timestamps:
    """Read hours or periods that are numbered from 0 or 1."""
    table.flag_empty("period")
    number = table.numbers("period")
    table.flag_value("period", (number < 0) | (number > 1500), "that is not an hour or period of a day")
    known = number[table.good]
    header = normalize(table.header_of("period"))
    first = _first_period_number(table, known, header, settings.stamps)
    count = known.max(initial=0) - first + 1
    # A day on which the clocks go back has an hour more.
    periods = [n for n in PERIODS_IN_A_DAY if n <= count <= n * 25 / 24]
    if (known % 1).any() or re.search("hour|^h[ebr]$|stunde", header):
        periods = [24] if count <= 25 else []
    if not periods:
        raise table.error(
            f"{table.label_of('period')} runs from {known.min(initial=first):g} to {known.max(initial=0):g}, "
            "which is not the hours or periods of a day. Give times, such as 2026-01-15 19:00"
        )
    clock_s = (number - first) * DAY_S / periods[0]
    return Timestamps(_read_days(table, reader), clock_s, np.full(len(table), np.nan))


def _first_period_number(table: Table, known: Floats, header: str, stamps: str | None) -> int:
    """Decide whether the interval that starts at midnight has the number 0 or 1."""
    if stamps or "ending" in header or header == "he":
        return int(stamps != "start")
    if (known == 0).any() or "begin" in header:
        return 0
    if (known >= 24).any():
        table.note(f"{table.label_of('period')} counts from 1, so 1 is the interval after midnight")
        return 1
    table.refuse_bad_rows()
    raise table.error(
        f"{table.label_of('period')} has neither 0 nor 24, so 1 may start at 00:00 or at 01:00. "
        'Set [baseline] stamps = "end" for the first, or "start" for the second'
    )
