"""What the chargers can have drawn at the moment of a reading, which is never the moment of a poll."""

from collections import deque
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from valleyfill.arrays import Bools, Floats
from valleyfill.live.site import Statuses

METER_LAG_S = 4  # a reading may show the load of this long before it was received
BOARD_LAG_S = 2  # and a poll may show the draw of this long before it
FOLLOW_S = 12  # by then a car has followed a reduction, and a reading shows that
_NOISE_KW, _NOISE_SHARE = 0.05, 0.03  # a smaller difference between two polls is put down to the ammeter


class DrawRange(NamedTuple):
    """Each is [charger]."""

    low_kw: Floats
    high_kw: Floats


@dataclass
class _Poll:
    """Arrays are [charger]."""

    time_s: float
    low_kw: Floats  # its draw. A charger that is silent or has a fault draws from nothing to its allowance
    high_kw: Floats
    may_draw: Bools
    allowed_kw: Floats  # its allowance at the poll, if it may draw
    granted_kw: Floats  # and once the coordinator had acted on the poll


class ChargerDraws:
    """The recent polls."""

    def __init__(self) -> None:
        self._polls: deque[_Poll] = deque()

    @property
    def polled_s(self) -> float:
        return self._polls[-1].time_s

    @property
    def latest_kw(self) -> Floats:
        """[charger] As the last poll reported it."""
        return self._polls[-1].low_kw

    @property
    def overdraw_kw(self) -> Floats:
        """[charger] What the last poll showed beyond any allowance that the car can still be following."""
        most_kw = self._polls[-1].allowed_kw
        for poll in reversed(list(self._polls)[:-1]):
            most_kw = np.maximum(most_kw, poll.granted_kw)
            if poll.time_s <= self.polled_s - FOLLOW_S:
                return (self.latest_kw - most_kw).clip(min=0)
            most_kw = np.maximum(most_kw, poll.allowed_kw)
        return 0 * most_kw

    def add_poll(self, status: Statuses, allowed_kw: Floats, now_s: float) -> None:
        unknown = ~status.heard | status.fault
        wants_power = status.wants_energy | status.asleep | status.until_full | (status.spare_kw > 0)
        may_draw = unknown | wants_power | (status.draw_kw > 0)
        high_kw, allowed_kw = np.where(unknown, allowed_kw, status.draw_kw), allowed_kw * may_draw
        self._polls.append(_Poll(now_s, status.draw_kw * ~unknown, high_kw, may_draw, allowed_kw, allowed_kw))

    def note_allowances(self, allowed_kw: Floats) -> None:
        """Call when the coordinator has acted on the last poll."""
        self._polls[-1].granted_kw = allowed_kw * self._polls[-1].may_draw

    def forget_before(self, time_s: float) -> None:
        """No reading from before this time will be asked about."""
        while len(self._polls) > 2 and self._polls[1].time_s < time_s - FOLLOW_S:
            self._polls.popleft()

    def is_settled(self, time_s: float) -> bool:
        """Whether the polls by now show every change of draw that a reading of this time can show."""
        return self.polled_s >= time_s + BOARD_LAG_S

    def range_at(self, time_s: float) -> DrawRange:
        """Until the time `is_settled`, any car may just have begun to draw its whole allowance."""
        from_s, to_s, polls = time_s - METER_LAG_S, time_s + BOARD_LAG_S, self._polls
        lows, highs = [], []
        for before, after in pairwise([polls[0], *polls]):
            if after.time_s <= from_s or (before.time_s >= to_s and after is not polls[0]):
                continue
            long_before, long_after = before.time_s < from_s - FOLLOW_S, after.time_s > to_s + FOLLOW_S
            if not long_before:
                lows.append(before.low_kw)
                highs.append(before.high_kw)
            else:
                # If the allowance has changed between two distant polls, neither need show the draw.
                changed = before.granted_kw != after.allowed_kw
                lows.append(before.low_kw * ~changed)
                highs.append(
                    np.where(changed, before.granted_kw, np.minimum(before.high_kw, before.granted_kw))
                )
            if long_after and not long_before:
                highs.append(np.minimum(after.high_kw, before.granted_kw))
            else:
                lows.append(after.low_kw)
                highs.append(after.high_kw)
        if not self.is_settled(time_s):
            highs.append(polls[-1].allowed_kw)
        low_kw, high_kw = np.min(lows, axis=0), np.max(highs, axis=0)
        # Over many chargers, the lowest and highest of noisy values would add up to a range that hides load.
        steady = high_kw - low_kw < _NOISE_KW + _NOISE_SHARE * low_kw
        usual_kw = self.latest_kw.clip(low_kw, high_kw)
        return DrawRange(np.where(steady, usual_kw, low_kw), np.where(steady, usual_kw, high_kw))
