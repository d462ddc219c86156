"""Draws the times of a run, and moments and numbers for the other parts of the generator."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from random import Random
from typing import Any, NamedTuple

Row = dict[str, Any]

_DAY = timedelta(days=1)
_WINTER = "2026-01-14T{}:00+01:00"
_BEFORE_THE_CLOCKS_CHANGE = "2026-03-27T{}:00+01:00", "2026-10-23T{}:00+02:00"  # by over 24 hours


class Timeline(NamedTuple):
    start: datetime  # with a fixed offset, so that all arithmetic is in elapsed time
    slot: timedelta
    slots: int  # of the horizon
    nights: int = 1

    @property
    def has_days(self) -> bool:
        return self.nights > 1 or self.slots * self.slot > _DAY

    @property
    def edges(self) -> list[datetime]:
        """Of all slots from the first night to the last, and of an hour more in case the clocks go back."""
        later = (
            math.ceil(((self.nights - 1) * _DAY + timedelta(hours=1)) / self.slot) if self.nights > 1 else 0
        )
        return [self.start + slot * self.slot for slot in range(self.slots + later + 1)]

    @property
    def fault_edges(self) -> list[datetime]:
        """A fault's `at` is a time of day, which can name only the horizon's first 24 hours."""
        return self.edges[: min(self.slots, _DAY // self.slot) + 1]

    @property
    def horizon(self) -> Row:
        minutes = self.slot // timedelta(minutes=1)
        return {
            "start": self.start.isoformat(),
            "timezone": "Europe/Oslo",
            "slots": self.slots,
            "slot_minutes": minutes,
        }


def draw_timeline(random: Random) -> Timeline:
    """One short night, a night that is repeated, or a horizon of several days."""
    kind, hour = random.choices(("night", "repeated", "long"), (75, 18, 7))[0], random.randint(17, 23)
    clocks_change = kind != "night" and random.random() < 0.25
    start = datetime.fromisoformat(
        (random.choice(_BEFORE_THE_CLOCKS_CHANGE) if clocks_change else _WINTER).format(hour)
    )
    if kind == "night":
        minutes = random.choice((10, 15, 20, 20, 30, 30, 30))
        return Timeline(
            start, timedelta(minutes=minutes), mostly_small(random, 180 // minutes, 360 // minutes)
        )
    if kind == "long":  # a board holds 96 slots
        minutes = 30 if clocks_change else random.choice((20, 30, 30, 60))
        return Timeline(start, timedelta(minutes=minutes), mostly_small(random, 97, 120))
    hours = 1 if clocks_change else random.choice((1, 2, 2, 3))
    length = random.choice((6, 12, 12, 18) if clocks_change else (6, 12, 12, 24))
    return Timeline(start, timedelta(hours=hours), length // hours, random.choice((2, 2, 3)))


def log_uniform(random: Random, low: float, high: float) -> float:
    """As likely in each decade as in any other."""
    return round(math.exp(random.uniform(math.log(low), math.log(high))), 2)


def mostly_small(random: Random, low: int, high: int) -> int:
    """Large nights take much longer to plan, so they are drawn less often."""
    return min(random.randint(low, high), random.randint(low, high))


def moment(random: Random, first: datetime, last: datetime, edges: Sequence[datetime]) -> datetime:
    """Any second from `first` to `last`, but often at a slot's edge or close to one."""
    at = first + timedelta(seconds=random.randint(0, int((last - first).total_seconds())))
    if random.random() < 0.35:
        edge = min(edges, key=lambda edge: abs(edge - at))
        at = edge + timedelta(seconds=random.choice((0, 0, random.randint(-40, 40))))
    return min(max(at, first), last)
