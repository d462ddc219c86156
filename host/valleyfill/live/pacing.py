"""When the coordinator polls: by the clock in a real run, and when there is news in a rehearsal."""

import logging
import time
from bisect import bisect_right
from collections.abc import Iterator
from threading import Event
from typing import Protocol

import numpy as np

from valleyfill.chargers.live.events import Plug, PowerCut, Simulation, stay_events
from valleyfill.live.clock import Clock
from valleyfill.live.coordinator import SETTLING_S
from valleyfill.live.faults import Script, mishaps
from valleyfill.live.nights import drivers_on
from valleyfill.live.roster import tell
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon

_NAP_S = 0.1
_BOARDS_PER_S = 15  # polls take a small part of a shared bus at this rate


def poll_interval_s(boards: int, night: Horizon) -> float:
    """A car that is plugged in waits this long to be noticed, at most."""
    seconds = next((seconds for seconds in (2, 5, 10, 20, 30) if boards <= _BOARDS_PER_S * seconds), 60)
    return min(seconds, night.slot_s / 6)


class Pace(Protocol):
    def now(self) -> float:
        """Seconds since the epoch."""

    def moments(self, night: Horizon, number: int) -> Iterator[bool]:
        """Lets time pass, and yields at each poll whether the coordinator was down since the last.

        It ends with the night, or when the run is told to stop.
        """


class RealTime:
    def __init__(self, boards: int, stop: Event) -> None:
        self._boards, self._stop = boards, stop
        self.now = Clock().now

    def moments(self, night: Horizon, number: int) -> Iterator[bool]:
        interval_s = poll_interval_s(self._boards, night)
        while not self._stop.is_set() and self.now() < night.end_s:
            yield False
            due_s = min(self.now() + interval_s, night.end_s)
            while not self._stop.is_set() and (left_s := due_s - self.now()) > 0:
                time.sleep(min(left_s, _NAP_S))  # a signal handler must not set an Event that is waited on


class Rehearsal:
    """Plays the fleet file as the drivers, on every night alike.

    The clock skips the polls that would hear nothing new. That tells the coordinator nothing ahead of time.
    """

    def __init__(self, world: Simulation, fleet: Fleet, first: Horizon, script: Script, stop: Event) -> None:
        self._world, self._fleet, self._first, self._script, self._stop = world, fleet, first, script, stop

    def now(self) -> float:
        return self._world.now_s

    def moments(self, night: Horizon, number: int) -> Iterator[bool]:
        trouble = mishaps(self._script, self._fleet.ids, night, number)
        drivers = trouble.hold_up(stay_events(drivers_on(self._fleet, self._first, night), night))
        events = sorted([*trouble.events, *drivers], key=lambda event: event.at_s)
        times_s = [event.at_s for event in events]

        news_s = [event.at_s for event in drivers if isinstance(event, Plug)]
        news_s += [event.at_s + event.for_s for event in trouble.events if isinstance(event, PowerCut)]
        news_s += [to_s for _, to_s in trouble.outages]
        mishaps_s = [event.at_s for event in trouble.events]
        if mishaps_s or self._fleet.min_kw.any():  # a car that does not follow is noticed a little later
            news_s += [*mishaps_s, *(at_s + SETTLING_S for at_s in [*mishaps_s, *night.edges_s])]
        interval_s = poll_interval_s(len(self._fleet.ids), night)
        polls_s = night.start_s + interval_s * np.ceil((np.array(news_s) - night.start_s) / interval_s)
        polls_s = np.union1d(polls_s.clip(night.start_s, night.end_s), night.edges_s)

        last_s = self.now()
        for now_s in polls_s[polls_s >= last_s].tolist():
            if any(from_s <= now_s < to_s for from_s, to_s in trouble.outages):
                continue
            if self._stop.is_set():
                return
            if now_s > last_s or now_s == night.start_s:
                begun = last_s > night.start_s or (last_s == night.start_s and not number)
                since = bisect_right(times_s, last_s) if begun else 0
                self._world.advance(now_s, events[since : bisect_right(times_s, now_s)])
            was_down = any(last_s < to_s <= now_s for _, to_s in trouble.outages)
            if was_down:
                tell(
                    logging.WARNING, night, now_s, "the coordinator was stopped, and starts from its journal"
                )
            last_s = now_s
            if now_s < night.end_s:
                yield was_down
