"""Rearranges load curves whose times are spread over several columns, so that each row has one time."""

import re

from valleyfill.inputs.curves.time_columns import CLOCK, PERIODS_IN_A_DAY, has_clock, timelike_columns
from valleyfill.inputs.tables.columns import normalize
from valleyfill.inputs.tables.table import FoundColumn, Table

_PARTS = {
    "year": ("year", "yr", "yyyy", "jahr"),
    "month": ("month", "mo", "monat"),
    "day": ("day", "dayofmonth", "dd", "tag"),
    "hour": ("hour", "hr", "stunde"),
    "minute": ("minute", "min"),
}
_NUMBERED = re.compile(r"(?:h|he|hr|hour|hh|period)?(\d{1,4})")


def join_date_parts(table: Table) -> None:
    """Join year, month and day into one column of dates, and hour and minute into one column of times."""
    names = list(map(normalize, table.header))
    at = {part: index for index, name in enumerate(names) for part in _PARTS if name in _PARTS[part]}
    timelike = timelike_columns(table)
    if any(has_clock(table, index) and not CLOCK.match(table.cells[index][0]) for index in timelike):
        return  # another column already has the full date and time
    for parts, spelling in (
        (("year", "month", "day"), "{}-{:0>2}-{:0>2}"),
        (("hour", "minute"), "{}:{:0>2}"),
    ):
        if all(part in at and at[part] not in timelike for part in parts):
            first, *others = indices = [at[part] for part in parts]
            table.cells[first] = list(map(spelling.format, *(table.cells[index] for index in indices)))
            table.header[first] = " ".join(table.header[index] for index in indices)
            for index in others:
                table.cells[index] = [""] * len(table)


def unpivot_days(table: Table) -> None:
    """Turn a row for each date, with a column for each interval of the day, into a row for each interval."""
    dates = timelike_columns(table)
    if not dates or any(has_clock(table, index) for index in dates):
        return
    time_name, labels = "time", {index: name for index, name in enumerate(table.header) if CLOCK.match(name)}
    if not labels:
        numbers = (_NUMBERED.fullmatch(normalize(name)) for name in table.header)
        time_name, labels = "period", {index: number[1] for index, number in enumerate(numbers) if number}
    if len(labels) < min(PERIODS_IN_A_DAY) or "period" in table:
        return
    kept = [index for index in range(len(table.header)) if index not in labels]
    filled = [(row, index) for row in range(len(table)) for index in labels if table.cells[index][row]]
    if not filled:
        raise table.error("the curve has no readings")
    table.note(f"a row for each day, with {len(labels)} columns of readings")
    readings = [table.cells[index][row] for row, index in filled]
    table.cells = [table.cells[index] for index in kept]
    table.select_rows([row for row, _ in filled])
    table.cells += [[labels[index] for _, index in filled], readings]
    table.header = [*(table.header[index] for index in kept), "the headers", "the readings"]
    table.found = {"unit": FoundColumn(kept.index(table.found["unit"].index))} if "unit" in table else {}
    table.found |= {time_name: FoundColumn(len(kept)), "load": FoundColumn(len(kept) + 1, mapped=True)}
