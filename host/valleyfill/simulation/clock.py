"""The clock of a rehearsal. It does not wait, and it plays the drivers and the faults as time passes."""

import math
import threading
from bisect import bisect_right
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from valleyfill.arrays import Floats
from valleyfill.chargers.simulated_events import Plug, PowerCut
from valleyfill.live.coordinator import SETTLING_S
from valleyfill.live.nights import drivers_on, nth_night, number_at
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon
from valleyfill.simulation.events import driver_events
from valleyfill.simulation.faults import FaultScript, draw_faults
from valleyfill.simulation.simulator import Simulator


class CoordinatorStopped(Exception):
    """The faults file has stopped the coordinator, and it is now time for a new one to start."""


class SimulatedClock:
    """Every night has the drivers of the fleet file, whose own night is `first`.

    It stops as each slot is about to begin, and at the first poll after anything has happened. It skips the
    other polls, which would bring nothing new. Skipping them gives no knowledge of the future.
    """

    def __init__(
        self, simulator: Simulator, fleet: Fleet, first: Horizon, script: FaultScript, start_s: float
    ) -> None:
        """It shows `start_s` until the simulator has begun."""
        self._start_s = start_s
        self._simulator, self._fleet, self._first, self._script = simulator, fleet, first, script

    def now(self) -> float:
        return self._simulator.now_s if np.isfinite(self._simulator.now_s) else self._start_s

    def polls(
        self, night: Horizon, interval_s: float, stop: threading.Event, next_s: Callable[[], float]
    ) -> Iterator[None]:
        simulator, number = self._simulator, number_at(self._first, night.start_s)
        faults = draw_faults(self._script, self._fleet.ids, night, number)
        drivers = faults.delay_arrivals(driver_events(drivers_on(self._fleet, self._first, night), night))
        events = sorted([*faults.events, *drivers], key=lambda event: event.at_s)
        times_s = [event.at_s for event in events]
        last_end_s = nth_night(self._first, number - 1).end_s
        # Where a night begins as the last one ends, the clock is already there, but its events are still due.
        if number and simulator.now_s == night.start_s == last_end_s and not simulator.stood_still:
            simulator.advance(night.start_s, events[: bisect_right(times_s, night.start_s)])

        due_s = [outage.to_s for outage in faults.outages]
        due_s += [event.at_s for event in events if isinstance(event.what, Plug)]
        due_s += [event.at_s + event.what.for_s for event in events if isinstance(event.what, PowerCut)]
        faults_s = [event.at_s for event in faults.events]
        if faults_s or self._fleet.min_kw.any():  # a car that does not follow is noticed a little later
            due_s += [*faults_s, *(at_s + SETTLING_S for at_s in [*faults_s, *night.edges_s])]

        def first_poll_s(from_s: ArrayLike) -> Floats:
            intervals: Floats = np.ceil((np.asarray(from_s) - night.start_s) / interval_s)
            return night.start_s + interval_s * intervals

        polls_s = np.union1d(first_poll_s(due_s).clip(max=night.end_s), [self.now(), *night.edges_s])

        def stops_s() -> Iterator[float]:
            last_s = -math.inf
            for planned_s in polls_s[polls_s >= self.now()].tolist():
                while last_s < (asked_s := float(first_poll_s(next_s()))) < planned_s:
                    yield (last_s := asked_s)
                yield (last_s := planned_s)

        for now_s in stops_s():
            if any(outage.from_s <= now_s < outage.to_s for outage in faults.outages):
                continue
            if stop.is_set():
                return
            if now_s > (last_s := simulator.now_s):
                simulator.advance(now_s, events[bisect_right(times_s, last_s) : bisect_right(times_s, now_s)])
            if any(last_s < outage.to_s <= now_s for outage in faults.outages):
                raise CoordinatorStopped
            if now_s < night.end_s:
                yield
