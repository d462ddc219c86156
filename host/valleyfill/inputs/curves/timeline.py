"""Works out the instant at which each reading of a load curve starts, across clock changes."""

from dataclasses import dataclass
from datetime import datetime, timedelta, timezone

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints
from valleyfill.inputs.curves.time_columns import CurveTimes
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.tables.time_zones import Instants, localize
from valleyfill.inputs.tables.timestamps import DAY_S
from valleyfill.problem.horizon import Horizon
from valleyfill.wording import format_time


@dataclass(frozen=True)
class Timeline:
    row: Ints  # [reading] index into the table; a typical day's rows appear once for each day
    start_s: Floats  # [reading] since the epoch; NaN in an hour that the clocks skip
    step_s: float | None  # None if the readings are irregular
    day: Ints | None = None  # [reading] days since 1970, for a typical day only


def build_timeline(table: Table, times: CurveTimes, horizon: Horizon, rows: Ints, values: Floats) -> Timeline:
    """`rows` are those of one series, and `values` [reading, column] are their loads."""
    if np.isnan(times.stamps.day[rows]).all():
        return _repeat_typical_day(table, times, horizon, rows)
    zone, wall_s, offset_s = times.zone, times.stamps.wall_s[rows], times.stamps.offset_s[rows]
    as_written = localize(wall_s, zone, offset_s)
    step_s = _usual_step_s(as_written.first_s, horizon)
    shift_s = _shift_to_start_s(table, times, step_s)

    # Files label the intervals around a clock change in several ways. The most regular result is taken.
    starts = localize(wall_s - shift_s, zone, offset_s)
    candidates = [_resolve_repeated_hour(starts, values)]
    if times.interval_ending:
        candidates.append(_resolve_repeated_hour(as_written, values) - shift_s)
    if times.numbered:
        candidates.append(localize(times.stamps.day[rows] * DAY_S, zone).first_s + times.stamps.clock_s[rows])
    loaded = (np.nan_to_num(values) != 0).any(axis=1)
    start_s = min(candidates, key=lambda candidate: _count_irregularities(candidate, loaded, step_s))

    seasons = [datetime(horizon.time(0).year, month, 1, tzinfo=zone) for month in (1, 7)]
    standard = timezone(min(season.utcoffset() or timedelta() for season in seasons))
    hint = f'If the file\'s clock ignores summer time, set [baseline] timezone = "{standard}"'
    if (impossible := np.isnan(start_s) & loaded).any():
        cause = f"row {table.rows[rows[impossible.argmax()]]} has a reading in the hour that {zone} skips"
        if not times.zone_is_stated:
            table.warn(
                f"{cause}, so the file's clock is taken to ignore summer time, and to stay at {standard}. "
                "For another zone, set [baseline] timezone"
            )
            return Timeline(rows, localize(wall_s - shift_s, standard, offset_s).first_s, step_s)
        table.warn(f"{cause}, which is left out. {hint}")
    repeated = starts.repeated
    if repeated.any() and start_s is candidates[0] and not np.isin(starts.second_s[repeated], start_s).any():
        # The file does not show whether the second readings were dropped or its clock never changed.
        hour = format_time(starts.first_s[repeated].min(), zone)
        table.warn(f"the hour from {hour} comes twice in {zone}, but once in the file. {hint}")
    table.note(f"times are in {zone}" if np.isnan(offset_s).any() else "times have their own offsets")
    return Timeline(rows, start_s, step_s)


def _usual_step_s(times_s: Floats, horizon: Horizon | None = None) -> float | None:
    """Find the step of a regular series. A meter's step can change, so the times near the horizon decide."""
    times_s = np.unique(np.round(times_s[np.isfinite(times_s)]))
    if horizon:
        near = times_s[(times_s >= horizon.start_s - DAY_S / 2) & (times_s <= horizon.end_s + DAY_S / 2)]
        times_s = near if len(near) > 3 else times_s
    if len(times_s) < 2:
        return None
    steps_s = np.diff(times_s)
    median_s = float(np.median(steps_s))
    if (steps_s == median_s).mean() > 0.5:
        return median_s
    close = np.abs(steps_s - median_s) < median_s / 20  # a logger's timestamps drift by a few seconds
    return float(steps_s[close].mean()) if close.mean() > 0.8 else None


def _shift_to_start_s(table: Table, times: CurveTimes, step_s: float | None) -> float:
    """Return how long before its timestamp each interval starts."""
    if not times.interval_ending:
        return 0
    if step_s is None:
        raise table.error(
            "the times are read as the ends of intervals, but the intervals have no usual length. "
            'If they are the starts, set [baseline] stamps = "start"'
        )
    table.note('each time is the end of its interval; if it is the start, set [baseline] stamps = "start"')
    return step_s


def _resolve_repeated_hour(instants: Instants, values: Floats) -> Floats:
    """In the repeated hour, a time's first row is the earlier instant, and another value marks the later."""
    start_s = np.where(instants.skipped, np.nan, instants.first_s)
    repeated = np.flatnonzero(instants.repeated)
    if len(repeated):
        steps_s = np.diff(instants.first_s)
        backwards = (steps_s < 0).sum() > 3 * (steps_s > 0).sum()
        for time_s in np.unique(instants.first_s[repeated]):
            rows = repeated[instants.first_s[repeated] == time_s][:: -1 if backwards else 1]
            differs = (np.nan_to_num(values[rows]) != np.nan_to_num(values[rows[0]])).any(axis=1)
            later = rows[differs] if differs.any() else rows[(len(rows) + 1) // 2 :]
            start_s[later] = instants.second_s[later]
    return start_s


def _count_irregularities(start_s: Floats, loaded: Bools, step_s: float | None) -> int:
    known_s = np.sort(start_s[np.isfinite(start_s)])
    return int((np.isnan(start_s) & loaded).sum() + (np.abs(np.diff(known_s) - (step_s or 0)) > 1).sum())


def _repeat_typical_day(table: Table, times: CurveTimes, horizon: Horizon, rows: Ints) -> Timeline:
    """Repeat the day on the local clock, so that an hour that comes twice has its load twice."""
    clock_s = times.stamps.clock_s[rows]
    step_s = _usual_step_s(clock_s)
    clock_s = clock_s - _shift_to_start_s(table, times, step_s)
    if (clock_s == 0).any():  # a closing 24:00 only repeats the opening
        rows, clock_s = rows[clock_s < DAY_S], clock_s[clock_s < DAY_S]
    days = np.arange(horizon.start_s // DAY_S - 2, horizon.end_s // DAY_S + 2).astype(np.intp)
    day, row = np.repeat(days, len(rows)), np.tile(rows, len(days))
    offset_s = times.stamps.offset_s[row]
    instants = localize(np.add.outer(days * DAY_S, clock_s % DAY_S).ravel(), times.zone, offset_s)
    table.note("no dates, so this is a typical day, and it repeats")
    once = ~instants.skipped if step_s else np.ones(len(row), dtype=np.bool_)
    twice = instants.repeated & bool(step_s)
    return Timeline(
        row=np.concatenate([row[once], row[twice]]),
        start_s=np.concatenate([instants.first_s[once], instants.second_s[twice]]),
        step_s=step_s,
        day=np.concatenate([day[once], day[twice]]),
    )
