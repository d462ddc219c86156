"""When each row of a load curve begins, in real time."""

from dataclasses import dataclass
from datetime import datetime, timedelta, timezone, tzinfo

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints
from valleyfill.inputs.curves.readings import usual_step_s
from valleyfill.inputs.curves.stamps import CurveTimes
from valleyfill.inputs.tables.clocks import Instants, localize, shown
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.tables.times import DAY_S
from valleyfill.problem.horizon import Horizon


@dataclass(frozen=True)
class Timeline:
    row: Ints  # [reading] index into the table; a typical day's rows come once for each day
    start_s: Floats  # [reading] since the epoch; NaN in an hour that the clocks skip
    step_s: float | None  # None if there is no usual one
    day: Ints | None = None  # [reading] since 1970, for a typical day


def lay_out(table: Table, times: CurveTimes, horizon: Horizon, rows: Ints, values: Floats) -> Timeline:
    """`values` [reading, column] are those of the `rows` that make up one series."""
    if np.isnan(times.stamps.day[rows]).all():
        return _typical_days(table, times, horizon, rows)
    wall_s, offset_s = times.stamps.wall_s[rows], times.stamps.offset_s[rows]
    zone = times.zone
    step_s = usual_step_s(localize(wall_s, zone, offset_s).first_s, horizon)
    back_s = _back_s(table, times, step_s)

    # Near a change of the clocks, stamps are kept in several ways. The right one leaves the series regular.
    by_start = localize(wall_s - back_s, zone, offset_s)
    ways = [_in_file_order(by_start, values)]
    if times.ending:
        ways.append(_in_file_order(localize(wall_s, zone, offset_s), values) - back_s)
    if times.counted:
        ways.append(localize(times.stamps.day[rows] * DAY_S, zone).first_s + times.stamps.clock_s[rows])
    loaded = (np.nan_to_num(values) != 0).any(axis=1)
    start_s = min(ways, key=lambda way: _breaks(way, loaded, step_s))

    if (phantom := np.isnan(start_s) & loaded).any():
        standard = _standard_time(zone, horizon)
        cause = f"row {table.rows[rows[phantom.argmax()]]} has a reading in the hour that {zone} skips"
        if not times.zone_is_stated:
            table.warn(
                f"{cause}, so the file's clock is taken to ignore summer time, and to stay at {standard}. "
                "[baseline] timezone names another"
            )
            return Timeline(rows, localize(wall_s - back_s, standard, offset_s).first_s, step_s)
        table.warn(
            f"{cause}, which is left out. If the file's clock ignores summer time, "
            f'set [baseline] timezone = "{standard}"'
        )
    if by_start.doubled.any() and start_s is ways[0]:
        _warn_if_not_doubled(table, times, horizon, by_start, start_s)
    table.note(f"times are in {zone}" if np.isnan(offset_s).any() else "times have their own offsets")
    return Timeline(rows, start_s, step_s)


def _back_s(table: Table, times: CurveTimes, step_s: float | None) -> float:
    """From a stamp to the start of its interval."""
    if not times.ending:
        return 0
    if step_s is None:
        raise table.error(
            'the times end intervals of no usual length. If they start them, set [baseline] stamps = "start"'
        )
    table.note('each time is the end of its interval; [baseline] stamps = "start" says otherwise')
    return step_s


def _in_file_order(instants: Instants, values: Floats) -> Floats:
    """A time in the doubled hour is the earlier one at first, and the later one once its value differs."""
    start_s = np.where(instants.skipped, np.nan, instants.first_s)
    doubled = np.flatnonzero(instants.doubled)
    if len(doubled):
        steps_s = np.diff(instants.first_s)
        backwards = (steps_s < 0).sum() > 3 * (steps_s > 0).sum()
        for time_s in np.unique(instants.first_s[doubled]):
            rows = doubled[instants.first_s[doubled] == time_s][:: -1 if backwards else 1]
            differs = (np.nan_to_num(values[rows]) != np.nan_to_num(values[rows[0]])).any(axis=1)
            later = rows[differs] if differs.any() else rows[(len(rows) + 1) // 2 :]
            start_s[later] = instants.second_s[later]
    return start_s


def _breaks(start_s: Floats, loaded: Bools, step_s: float | None) -> int:
    known_s = np.sort(start_s[np.isfinite(start_s)])
    return int((np.isnan(start_s) & loaded).sum() + (np.abs(np.diff(known_s) - (step_s or 0)) > 1).sum())


def _standard_time(zone: tzinfo, horizon: Horizon) -> timezone:
    seasons = [datetime(horizon.time(0).year, month, 1, tzinfo=zone) for month in (1, 7)]
    return timezone(min(season.utcoffset() or timedelta() for season in seasons))


def _warn_if_not_doubled(
    table: Table, times: CurveTimes, horizon: Horizon, instants: Instants, start_s: Floats
) -> None:
    """Either the second readings were dropped, or the clock never changed. The file cannot say which."""
    if not np.isin(instants.second_s[instants.doubled], start_s).any():
        hour = shown(instants.first_s[instants.doubled].min(), times.zone)
        table.warn(
            f"the hour from {hour} comes twice in {times.zone}, but once in the file. If its clock ignores "
            f'summer time, set [baseline] timezone = "{_standard_time(times.zone, horizon)}"'
        )


def _typical_days(table: Table, times: CurveTimes, horizon: Horizon, rows: Ints) -> Timeline:
    """Every day follows the clock: an hour that comes twice has its load twice."""
    clock_s = times.stamps.clock_s[rows]
    step_s = usual_step_s(clock_s)
    clock_s = clock_s - _back_s(table, times, step_s)
    if (clock_s == 0).any():  # a closing 24:00 only repeats the opening
        rows, clock_s = rows[clock_s < DAY_S], clock_s[clock_s < DAY_S]
    days = np.arange(horizon.start_s // DAY_S - 2, horizon.end_s // DAY_S + 2).astype(np.intp)
    day, row = np.repeat(days, len(rows)), np.tile(rows, len(days))
    offset_s = times.stamps.offset_s[row]
    instants = localize(np.add.outer(days * DAY_S, clock_s % DAY_S).ravel(), times.zone, offset_s)
    table.note("no dates, so this is a typical day, and it repeats")
    once = ~instants.skipped if step_s else np.ones(len(row), dtype=np.bool_)
    twice = instants.doubled & bool(step_s)
    return Timeline(
        row=np.concatenate([row[once], row[twice]]),
        start_s=np.concatenate([instants.first_s[once], instants.second_s[twice]]),
        step_s=step_s,
        day=np.concatenate([day[once], day[twice]]),
    )
