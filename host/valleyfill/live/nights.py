"""The calendar of a run: the scenario's horizon, repeated at the same local time, and the days around it."""

import math
from bisect import bisect_right
from dataclasses import replace
from datetime import timedelta
from typing import NamedTuple

from valleyfill.problem.horizon import Horizon

DAY_S = 86400


class Day(NamedTuple):
    """The time that one set of results covers. It begins where the day before ended."""

    begin_s: float
    part: Horizon  # the slots with which it ends: a night, or one day of a longer horizon
    night: int  # the number of the night that those slots belong to

    @property
    def end_s(self) -> float:
        return self.part.end_s


def nth_night(horizon: Horizon, number: int) -> Horizon:
    """Night 0 is the scenario's own. A horizon of more than a day repeats after whole days.

    Where the clocks go forward and a night would run into the next, it loses its last slots. But a horizon
    of several days is kept whole, so that all of it can be rehearsed, and night 1 then begins late.
    """

    def start_s(number: int) -> float:
        start = horizon.time(0) + timedelta(days=horizon.repeat_days * number)  # on the local clock
        if number == 1 and horizon.repeat_days > 1:
            return float(
                max(round(start.timestamp()), math.ceil(start_s(0) + horizon.slots * horizon.slot_s))
            )
        return float(round(start.timestamp() if number else horizon.start_s))

    fitting = int((start_s(number + 1) - start_s(number)) // horizon.slot_s)
    return replace(horizon, start_s=start_s(number), slots=max(min(horizon.slots, fitting), 1))


def number_at(horizon: Horizon, now_s: float) -> int:
    """The night that is under way, or else the next."""
    number = int((now_s - horizon.start_s) // (DAY_S * horizon.repeat_days)) - 1
    while nth_night(horizon, number).end_s <= now_s:
        number += 1
    return number


def day_at(horizon: Horizon, now_s: float) -> Day:
    number = number_at(horizon, now_s)
    night = nth_night(horizon, number)
    starts = (night.time(0) + timedelta(days=days) for days in range(horizon.repeat_days))
    edges = sorted(
        {min(slots_until(night, start.timestamp()), night.slots) for start in starts} | {night.slots}
    )
    index = max(bisect_right(edges, now_s, key=lambda slot: night.start_s + slot * night.slot_s) - 1, 0)
    part = slots_of(night, edges[index], edges[index + 1])
    return Day(part.start_s if index else nth_night(horizon, number - 1).end_s, part, number)


def days_of(horizon: Horizon, period: Horizon) -> list[Day]:
    """The days that overlap this period, in order."""
    days = [day_at(horizon, period.start_s)]
    while days[-1].end_s < period.end_s - 1e-3:
        days.append(day_at(horizon, days[-1].end_s))
    return days


def slots_until(horizon: Horizon, time_s: float) -> int:
    """The first slot that begins at this time or later. It may lie before the horizon, or after it."""
    return math.ceil((time_s - horizon.start_s) / horizon.slot_s - 1e-6)


def slot_at(horizon: Horizon, time_s: float) -> int:
    """The slot that is under way at this time. It may lie before the horizon, or after it."""
    return math.floor((time_s - horizon.start_s) / horizon.slot_s + 1e-6)


def slots_of(horizon: Horizon, first: int, end: int) -> Horizon:
    return replace(horizon.from_slot(first), slots=end - first)
