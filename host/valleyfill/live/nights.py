"""The scenario's horizon, repeated at the same time on the local clock."""

import math
from dataclasses import replace
from datetime import timedelta

from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon

_DAY_S = 86400


def nth_night(horizon: Horizon, number: int) -> Horizon:
    """Night 0 is the scenario's own. A horizon of more than a day repeats after whole days.

    Where the clocks go forward and a night would run into the next, it loses its last slots.
    """
    days = math.ceil(horizon.slots * horizon.slot_s / _DAY_S)

    def start_s(number: int) -> float:
        start = horizon.time(0) + timedelta(days=days * number)  # on the local clock
        return float(round(start.timestamp() if number else horizon.start_s))

    fitting = int((start_s(number + 1) - start_s(number)) // horizon.slot_s)
    return replace(horizon, start_s=start_s(number), slots=max(min(horizon.slots, fitting), 1))


def number_at(horizon: Horizon, now_s: float) -> int:
    """The night that is under way, or else the next."""
    period_s = _DAY_S * math.ceil(horizon.slots * horizon.slot_s / _DAY_S)
    number = int((now_s - horizon.start_s) // period_s) - 1
    while nth_night(horizon, number).end_s <= now_s:
        number += 1
    return number


def drivers_on(fleet: Fleet, horizon: Horizon, night: Horizon) -> Fleet:
    """The stays of the scenario's own `horizon`, moved onto another night."""
    later_s = night.start_s - round(horizon.start_s)
    return replace(fleet, arrival_s=fleet.arrival_s + later_s, departure_s=fleet.departure_s + later_s)
