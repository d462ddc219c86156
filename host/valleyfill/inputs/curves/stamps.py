"""Which columns of a load curve tell the time, and what they say."""

import re
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.inputs.settings import BaselineSettings
from valleyfill.inputs.tables.clocks import in_listed_zones, zone_of
from valleyfill.inputs.tables.columns import Column, squash, words
from valleyfill.inputs.tables.layout import TIME_LIKE
from valleyfill.inputs.tables.table import Found, Table
from valleyfill.inputs.tables.times import DAY_S, Stamps, TimeReader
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

_END_WORDS = {"end", "ending", "ended", "he", "to", "until", "bis", "ende"}
PERIODS_IN_A_DAY = (24, 48, 96, 144, 288, 1440)
_RANGE = re.compile(r"(.*?\d:\d\d.*?)\s*(?:[-\u2013\u2014]|\bto\b|\bbis\b)\s*((?:.*\s)?\d\d?:\d\d.*)")


@dataclass(frozen=True)
class CurveTimes:
    stamps: Stamps  # with no days for a typical day
    zone: tzinfo
    zone_is_stated: bool  # by the scenario or by our own format, so that no reading can overturn it
    ending: bool  # whether each marks the end of its interval
    counted: bool  # whether they number the day's intervals, which may then be 23 or 25 hours' worth
    columns: frozenset[int]  # every column that tells the time, used or not


def read_curve_times(table: Table, settings: BaselineSettings, horizon: Horizon, *, ours: bool) -> CurveTimes:
    timelike = time_columns(table)
    _settle_columns(table, timelike)
    used = [table.found[name].index for name in ("time", "period", "date") if name in table]
    zone = zone_of(table, used, settings, horizon)
    reader = TimeReader(table, settings, zone, used)
    counted = "period" in table or not used
    if counted:
        stamps, ending = _counted_stamps(table, reader, settings), False
    else:
        stamps, ranged = _spelled_stamps(table, reader)
        ending = not ranged and _marks_the_end(table, stamps, settings)
        stamps = in_listed_zones(table, "timezone", stamps, zone, settings)
    return CurveTimes(
        stamps, zone, ours or bool(settings.timezone), ending, counted, frozenset(timelike + used)
    )


def time_columns(table: Table) -> list[int]:
    """The columns whose cells mostly look like dates or times."""
    samples = [[cell[:100] for cell in cells[:20] if cell] for cells in table.cells]
    return [
        i for i, cells in enumerate(samples) if len(list(filter(TIME_LIKE.search, cells))) > len(cells) / 2
    ]


def has_clock(table: Table, index: int) -> bool:
    """Whether a column gives times of day. A workbook's dates all come with one, which is midnight."""
    return _has(table, index, r"\d:\d\d") and _has(table, index, r"^(?!.*[ T]00:00(:00)?$).")


def _has(table: Table, index: int, pattern: str) -> bool:
    return any(re.search(pattern, cell[:100]) for cell in table.cells[index][:50])


def _settle_columns(table: Table, timelike: list[int]) -> None:
    """Leaves in `table.found` a time, or a date with a time or a period. What the cells hold decides."""
    found = table.found
    if "period" in table and found["period"].index in timelike:
        found.setdefault("time", found["period"])
        del found["period"]
    clocks = [index for index in timelike if has_clock(table, index)]
    if "time" not in table and clocks:

        def preference(index: int) -> tuple[bool, bool]:
            named = set(words(table.header[index]))
            return bool(named & _END_WORDS), not named & {"utc", "gmt"}

        found["time"] = Found(TIME, min(clocks, key=preference), None)
    if "time" in table and _are_counts(table.text("time")):
        found["period"] = found.pop("time")
    elif "time" in table and (found["time"].index in clocks or "period" not in table):
        found.pop("period", None)
    elif "time" in table:
        found.setdefault("date", found["time"])
        del found["time"]
    time_index = found["time"].index if "time" in table else None
    dated = time_index is not None and not _has(table, time_index, r"^\d\d?:\d\d")
    dates = [index for index in timelike if index != time_index and not _has(table, index, r"^\d\d?:\d\d")]
    if dated:
        found.pop("date", None)
    elif "date" not in table and dates:
        found["date"] = Found(DATE, dates[0], None)
    if "date" in table and "time" not in table and "period" not in table:
        found["time"] = found.pop("date")


def _are_counts(cells: list[str]) -> bool:
    return all(re.fullmatch(r"\d{1,4}([.,]\d+)?", cell) for cell in cells[:50])


def _days(table: Table, reader: TimeReader) -> Floats:
    if "date" not in table:
        return np.full(len(table), np.nan)
    table.flag_empty("date")
    day = reader.read(table.found["date"].index).day
    table.flag_value("date", np.isnan(day), "that is no date")
    return day


def _spelled_stamps(table: Table, reader: TimeReader) -> tuple[Stamps, bool]:
    """The stamps, and whether they were the starts of ranges."""
    table.flag_empty("time")
    cells = table.text("time")
    ranged = _are_ranges(cells)
    if ranged:
        cells = [match[1] if (match := _RANGE.fullmatch(cell[:100])) else cell for cell in cells]
    stamps = reader.read(table.found["time"].index, cells)
    day = _days(table, reader) if "date" in table else stamps.day
    if not np.isnan(day).all():
        table.flag_value("time", np.isnan(day), "that has no date")
    if np.isnan(stamps.clock_s).all():
        table.flag_value("time", np.isnan(stamps.clock_s), "that has no time of day")
    return Stamps(day, _closing_midnights(day, stamps.clock_s), stamps.offset_s), ranged


def _closing_midnights(day: Floats, clock_s: Floats) -> Floats:
    """00:00 is 24:00 where it follows 23:30 and 23:45 of the same date, or the like at another step."""
    before_s, earlier_s = np.roll(clock_s, 1), np.roll(clock_s, 2)
    closing = (clock_s == 0) & (day == np.roll(day, 1)) & (DAY_S - before_s == before_s - earlier_s)
    closing[:2] = False
    return np.where(closing, DAY_S, clock_s)


def _are_ranges(cells: list[str]) -> bool:
    """19:00-19:15 is a range, and 19:00-07:00 a time with its offset. Only a range's second part moves on."""
    ends = [match[2] for cell in cells[:50] if (match := _RANGE.fullmatch(cell[:100]))]
    return len(set(ends)) > 2 or any(" - " in cell for cell in cells[:50])


def _marks_the_end(table: Table, stamps: Stamps, settings: BaselineSettings) -> bool:
    if settings.stamps:
        return settings.stamps == "end"
    header = table.header[table.found["time"].index]
    if _END_WORDS.intersection(words(header)) or "ending" in squash(header):
        return True
    if squash(header) == "settlementdate":  # with a time of day, this is the Australian market's
        return True
    # A day that runs from 00:15 to 24:00, or a typical day that closes with 00:00.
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


def _counted_stamps(table: Table, reader: TimeReader, settings: BaselineSettings) -> Stamps:
    """Hours or periods that are numbered from 0 or from 1; or, with no time at all, one day's rows."""
    if "period" in table:
        table.flag_empty("period")
        number = table.numbers("period")
        table.flag_value("period", (number < 0) | (number > 1500), "that is no hour or period of a day")
    else:
        if len(table) not in PERIODS_IN_A_DAY:
            table.require("time")
        table.note(f"no times, so the {len(table)} rows are taken as one day from midnight")
        number = np.arange(len(table), dtype=np.float64)
    known = number[table.good]
    header = squash(table.header[table.found["period"].index]) if "period" in table else ""
    first = _first_number(table, known, header, settings.stamps)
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
    return Stamps(_days(table, reader), (number - first) * DAY_S / periods[0], np.full(len(table), np.nan))


def _first_number(table: Table, known: Floats, header: str, stamps: str | None) -> int:
    """The number of the interval that starts at midnight."""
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
