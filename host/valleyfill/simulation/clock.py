"""The clock of a rehearsal. It does not wait, and it plays the drivers and the faults as time passes."""

import math
import threading
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from valleyfill.arrays import Floats
from valleyfill.chargers.simulated_events import DriverOptions, EquipmentState, Plug, PowerCut, Unplug
from valleyfill.live.nights import drivers_on, nth_night, number_at
from valleyfill.live.rehearsed_night import RehearsedNight
from valleyfill.live.slot_control import SETTLING_S
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon
from valleyfill.simulation.events import Event, driver_events
from valleyfill.simulation.fault_file import FaultScript
from valleyfill.simulation.faults import NightFaults, draw_faults
from valleyfill.simulation.simulator import Simulator

_NOTICE_S = 2  # a board with a real output has noticed a change at its plug or its controller by then
_RESEAT_S = 180  # and it believes that a car has left early once the plug has been out for this long


class CoordinatorStopped(Exception):
    """The faults file has stopped the coordinator, and it is now time for a new one to start."""


class SimulatedClock:
    """Every night has the drivers of the fleet file, whose own night is `first`.

    It stops as each slot is about to begin, and at the first poll after anything has happened. It skips the
    other polls, which would bring nothing new. Skipping them gives no knowledge of the future.
    """

    def __init__(
        self,
        simulator: Simulator,
        fleet: Fleet,
        first: Horizon,
        script: FaultScript,
        start_s: float,
        output: str,
    ) -> None:
        """It shows `start_s` until the simulator has begun."""
        self._start_s, self._output = start_s, output
        self._simulator, self._fleet, self._first, self._script = simulator, fleet, first, script

    def now(self) -> float:
        return self._simulator.now_s if np.isfinite(self._simulator.now_s) else self._start_s

    def polls(
        self, night: Horizon, interval_s: float, stop: threading.Event, next_s: Callable[[], float]
    ) -> Iterator[None]:
        simulator, number = self._simulator, number_at(self._first, night.start_s)
        faults = self._faults(night)
        drivers = faults.drivers
        if self._output != "simulated" and simulator.now_s < night.start_s:
            drivers = [_in_good_time(event, night) for event in drivers]
        upsets = faults.events
        if self._output != "simulated":
            upsets = [_over_in_good_time(event, night) for event in upsets]
        events = sorted([*upsets, *drivers], key=lambda event: event.at_s)
        times_s = [event.at_s for event in events]
        last_end_s = nth_night(self._first, number - 1).end_s
        # Where a night begins as the last one ends, the clock is already there, but its events are still due.
        if number and simulator.now_s == night.start_s == last_end_s and not simulator.stood_still:
            simulator.advance(night.start_s, events[: bisect_right(times_s, night.start_s)])

        def first_poll_s(from_s: ArrayLike) -> Floats:
            intervals: Floats = np.ceil((np.asarray(from_s) - night.start_s) / interval_s)
            return night.start_s + interval_s * intervals

        due_s = first_poll_s(self._news_s(faults, night)).clip(max=night.end_s)
        polls_s = np.union1d(due_s, [self.now(), *night.edges_s])

        def first_asked_s(after_s: float) -> float:
            asked_s = first_poll_s([next_s(), simulator.trace.news_s(after_s) + _NOTICE_S])
            return float(asked_s.min(where=asked_s > after_s, initial=math.inf))

        def stops_s() -> Iterator[float]:
            last_s = self.now()
            for planned_s in polls_s[polls_s >= self.now()].tolist():
                while (asked_s := first_asked_s(last_s)) < planned_s:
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

    def observe(self, night: Horizon) -> RehearsedNight:
        """What has truly happened in this night so far."""
        played = [words for from_s, words in self._faults(night).words if from_s <= self.now()]
        return RehearsedNight(self._output, played, *self._simulator.trace.of_night(night))

    def _faults(self, night: Horizon) -> NightFaults:
        drivers = driver_events(drivers_on(self._fleet, self._first, night), night)
        number = number_at(self._first, night.start_s)
        return draw_faults(self._script, self._fleet.ids, drivers, night, number)

    def _news_s(self, faults: NightFaults, night: Horizon) -> list[float]:
        """The moments, known in advance, from which a poll may find something to act on."""
        real_output = self._output != "simulated"
        faults_s = [event.at_s for event in faults.events]
        changes_s = [e.at_s for e in faults.drivers if isinstance(e.what, Plug | DriverOptions)] + faults_s
        changes_s += [e.at_s + e.what.for_s for e in faults.events if isinstance(e.what, PowerCut)]
        if real_output:
            changes_s += [e.at_s + _RESEAT_S for e in faults.events if _pulls_plug(e.what)]
        news_s = [at_s + _NOTICE_S * real_output for at_s in changes_s]
        if faults_s:  # a car that does not follow is noticed later
            news_s += [at_s + SETTLING_S for at_s in [*faults_s, *night.edges_s]]
        return news_s + [outage.to_s for outage in faults.outages]


def _in_good_time(event: Event, night: Horizon) -> Event:
    """A car that is there as the night begins has come early enough for its board to have noticed it."""
    if isinstance(plug := event.what, Plug) and event.at_s == night.start_s:
        return Event(event.at_s - _NOTICE_S, event.charger, replace(plug, stay_s=plug.stay_s + _NOTICE_S))
    return event


def _over_in_good_time(event: Event, night: Horizon) -> Event:
    """A board whose power comes back as the night ends has had the time to read its controller's meter."""
    if isinstance(cut := event.what, PowerCut) and event.at_s + cut.for_s >= night.end_s:
        return replace(event, what=PowerCut(max(cut.for_s - _NOTICE_S, 0)))
    return event


def _pulls_plug(what: object) -> bool:
    return isinstance(what, Unplug) or (isinstance(what, EquipmentState) and what.plug_is_out)
