"""Standard load profiles: a typical day for each month and kind of day, as Germany's BDEW publishes them."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.inputs.curves.timeline import Timeline
from valleyfill.inputs.tables.columns import words
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.tables.timestamps import DAY_S, month_of
from valleyfill.problem.horizon import Horizon
from valleyfill.wording import abbreviate

_WEEKDAYS = {
    word: days
    for names, days in (
        ("wt werktag weekday weekdays workday", range(5)),
        ("sa samstag sat saturday", [5]),
        ("ft so sonntag feiertag sun sunday", [6]),
        ("weekend wochenende", [5, 6]),
        ("mon monday montag", [0]),
        ("tue tuesday dienstag", [1]),
        ("wed wednesday mittwoch", [2]),
        ("thu thursday donnerstag", [3]),
        ("fri friday freitag", [4]),
    )
    for word in names.split()
}


@dataclass(frozen=True)
class DayType:
    name: str  # as the file has it, such as "Januar WT"
    month: int | None  # None for every month
    weekdays: Sequence[int]  # 0 is Monday

    def includes(self, day: date) -> bool:
        return self.month in (None, day.month) and day.weekday() in self.weekdays


def find_day_types(table: Table, columns: Sequence[int]) -> dict[int, DayType]:
    """Read the days that each column is for. Return nothing unless all name a month or a kind of day."""
    types, group = {}, ""
    for index in columns:
        group = table.layout.groups.get(index) or group  # a merged cell has its text in its first column only
        name = f"{group} {table.header[index]}".strip()
        month = next(filter(None, map(month_of, words(name))), None)
        weekdays = next((_WEEKDAYS[word] for word in words(name) if word in _WEEKDAYS), None)
        if month is None and weekdays is None:
            return {}
        types[index] = DayType(name, month, weekdays or range(7))
    return types


def pick_by_day(
    table: Table, types: dict[int, DayType], timeline: Timeline, loads: dict[int, Floats], horizon: Horizon
) -> Floats:
    """[reading] Take each day's values from the column of `loads` that is for that day."""
    assert timeline.day is not None
    earliest_s = horizon.start_s - (timeline.step_s or DAY_S)
    in_horizon = (timeline.start_s > earliest_s) & (timeline.start_s < horizon.end_s)
    values, names = np.full(len(in_horizon), np.nan), []
    for number in np.unique(timeline.day[in_horizon]).tolist():
        day = date(1970, 1, 1) + timedelta(number)
        fitting = [index for index, day_type in types.items() if day_type.includes(day)]
        if len(fitting) != 1:
            raise table.error(
                f"{len(fitting) or 'none'} of its columns suit {day:%A %Y-%m-%d}. Choose one by its number, "
                f"as in [baseline] columns = {{ load = {min(fitting or types) + 1} }}"
            )
        values = np.where(timeline.day == number, loads[fitting[0]], values)
        names.append(f'"{types[fitting[0]].name}" for {day}')
    table.note(
        f"took {abbreviate(names)}. Public holidays are not known: for one, choose a column by its number, "
        "as in [baseline] columns = { load = 3 }"
    )
    return values
