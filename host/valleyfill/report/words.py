"""Numbers and times as a sentence has them."""

from datetime import datetime

from valleyfill.problem.horizon import Horizon


def number(value: float) -> str:
    """A power or an energy, with as many decimals as its size calls for."""
    return f"{value:,.{0 if abs(value) >= 1000 or value == 0 else 1 if abs(value) >= 10 else 2}f}"


def count(things: int, noun: str) -> str:
    return f"{things:,} {noun}{'' if things == 1 else 's'}"


def clock(time: datetime, horizon: Horizon) -> str:
    """A time within the horizon. It has the day, or the zone, only where the clock alone could mislead."""
    day = f"{time.day} {time:%b} " if horizon.slots * horizon.slot_hours > 24 else ""
    changes = horizon.time(0).utcoffset() != horizon.time(horizon.slots).utcoffset()
    return f"{day}{time:%H:%M}{f' {time:%Z}' if changes else ''}"
