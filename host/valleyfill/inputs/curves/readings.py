"""A series of readings, and its mean in each slot."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from valleyfill.arrays import Floats, Ints
from valleyfill.errors import InputError
from valleyfill.inputs.tables.clocks import shown
from valleyfill.problem.horizon import Horizon

_DAY_S = 86_400
_SAME_S = 0.5  # times that differ by less are one time


@dataclass(frozen=True)
class Readings:
    """In any order, and perhaps repeated."""

    path: Path
    start_s: Floats  # [reading] since the epoch
    values: Floats  # [reading] a power or a factor; NaN where it is missing
    rows: Ints | None  # [reading] in the file, if it has rows
    step_s: float | None  # how long each lasts; None for a list of changes, where each holds until the next


@dataclass(frozen=True)
class Resampled:
    means: Floats  # [slot]
    repeats: int  # readings in the horizon that were given again
    gaps_s: tuple[float, ...]  # when each gap in the horizon begins, over which the last value was held


def usual_step_s(times_s: Floats, horizon: Horizon | None = None) -> float | None:
    """The step of a regular series, or None. Sources change their step, so that near the horizon counts."""
    times_s = np.unique(np.round(times_s[np.isfinite(times_s)]))
    if horizon:
        near = times_s[(times_s >= horizon.start_s - _DAY_S / 2) & (times_s <= horizon.end_s + _DAY_S / 2)]
        times_s = near if len(near) > 3 else times_s
    if len(times_s) < 2:
        return None
    steps, counts = np.unique(np.diff(times_s), return_counts=True)
    if counts.max() > counts.sum() / 2:
        return float(steps[counts.argmax()])
    # A logger's stamps wander by a few seconds.
    median = float(np.median(np.diff(times_s)))
    close = np.abs(np.diff(times_s) - median) < median / 20
    return float(np.diff(times_s)[close].mean()) if close.mean() > 0.8 else None


def resample(readings: Readings, horizon: Horizon, max_gap_s: float, what: str = "the curve") -> Resampled:
    """A value holds from its time on, so each slot gets the energy that the curve has in it."""
    order = np.flatnonzero(np.isfinite(readings.values) & np.isfinite(readings.start_s))
    if not len(order):
        raise InputError(f"{what} has no readings", readings.path)
    order = order[np.argsort(readings.start_s[order], kind="stable")]
    _check_cover(readings, order, horizon, what)

    times_s = readings.start_s[order]
    opening_s = times_s[np.searchsorted(times_s, horizon.start_s + _SAME_S) - 1]
    order = order[(times_s > opening_s - _SAME_S) & (times_s < horizon.end_s - _SAME_S)]
    distinct = _without_repeats(readings, order, horizon)
    times_s, values = readings.start_s[distinct], readings.values[distinct]
    gaps_s = _gaps(readings, distinct, horizon, max_gap_s, what)

    edges_s = horizon.edges_s
    cuts_s = np.union1d(edges_s, times_s[1:])
    held = values[(np.searchsorted(times_s, cuts_s[:-1], side="right") - 1).clip(min=0)]
    slot = np.searchsorted(edges_s, cuts_s[:-1], side="right") - 1
    means = np.bincount(slot, held * (np.diff(cuts_s) / horizon.slot_s), horizon.slots).astype(np.float64)
    return Resampled(means, len(order) - len(distinct), gaps_s)


def _row(readings: Readings, index: int) -> int | None:
    return None if readings.rows is None else int(readings.rows[index])


def _check_cover(readings: Readings, order: Ints, horizon: Horizon, what: str) -> None:
    first_s, last_s = readings.start_s[order[0]], readings.start_s[order[-1]]
    # The last of a list of changes has no end, unless it is stale or the list looks cut short.
    longest_s = np.diff(readings.start_s[order]).max(initial=0)
    endless = not readings.step_s and (longest_s == 0 or (longest_s >= 3600 and last_s >= horizon.start_s))
    end_s = max(last_s, horizon.end_s) if endless else last_s + (readings.step_s or min(longest_s, 3600))
    late = first_s > horizon.start_s + _SAME_S
    if late or end_s < horizon.end_s - _SAME_S:
        # If the row that was needed is there but empty, it is the one to name.
        needed_s = horizon.start_s if late else end_s
        empty = np.flatnonzero(np.abs(readings.start_s - needed_s) < _SAME_S)
        raise InputError(
            f"{what} does not cover the horizon: it runs from {shown(first_s, horizon.zone)} to "
            f"{shown(end_s, horizon.zone)}, and the horizon from {shown(horizon.start_s, horizon.zone)} to "
            f"{shown(horizon.end_s, horizon.zone)}" + (". This row's value is missing" if len(empty) else ""),
            readings.path,
            _row(readings, empty[0] if len(empty) else order[0 if late else -1]),
        )


def _without_repeats(readings: Readings, order: Ints, horizon: Horizon) -> Ints:
    again = np.diff(readings.start_s[order]) < _SAME_S
    values = readings.values[order]
    for clash in np.flatnonzero(again & ~np.isclose(values[1:], values[:-1], rtol=1e-9, atol=0)):
        other = _row(readings, order[clash])
        cause = f"{shown(readings.start_s[order[clash]], horizon.zone)} has two different readings"
        if other is not None:
            cause += (
                f", here and in row {other}. Remove one; or if the file holds several meters or areas, "
                'choose one with [baseline] where = { "its column" = "its value" }'
            )
        raise InputError(cause, readings.path, _row(readings, order[clash + 1]))
    return np.delete(order, np.flatnonzero(again) + 1)


def _gaps(
    readings: Readings, order: Ints, horizon: Horizon, max_gap_s: float, what: str
) -> tuple[float, ...]:
    if readings.step_s is None:
        return ()
    from_s = readings.start_s[order] + readings.step_s
    to_s = np.append(readings.start_s[order[1:]], horizon.end_s)
    gaps = np.flatnonzero(to_s - from_s > readings.step_s / 4)
    for gap in gaps[(to_s - from_s)[gaps] > max_gap_s + _SAME_S]:
        minutes = int(np.ceil((to_s[gap] - from_s[gap]) / 60))
        raise InputError(
            f"{what} does not cover the horizon: readings are missing from "
            f"{shown(from_s[gap], horizon.zone)} to {shown(to_s[gap], horizon.zone)}. To hold the value "
            f"before for that long, set [baseline] max_gap_minutes = {minutes}",
            readings.path,
            _row(readings, order[gap]),
        )
    return tuple(from_s[gaps].tolist())
