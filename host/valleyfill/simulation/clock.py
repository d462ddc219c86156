"""The clock of a rehearsal. It does not wait, and it plays the drivers and the faults as time passes."""

import math
import threading
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache
from operator import attrgetter

import numpy as np
from numpy.typing import ArrayLike

from valleyfill.arrays import Floats
from valleyfill.chargers.simulated_events import DriverOptions, EquipmentState, Plug, PowerCut, Unplug
from valleyfill.live.clock import ALARM_INTERVAL_S
from valleyfill.live.drivers import Drivers
from valleyfill.live.metering.charger_draw import FOLLOW_S
from valleyfill.live.nights import nth_night, number_at
from valleyfill.live.rehearsed_night import RehearsedNight
from valleyfill.live.slot_control import SETTLING_S
from valleyfill.problem.horizon import Horizon
from valleyfill.simulation.events import Event, driver_events
from valleyfill.simulation.fault_file import FaultScript
from valleyfill.simulation.faults import NightFaults, draw_faults
from valleyfill.simulation.meter import SimulatedSources
from valleyfill.simulation.simulator import Simulator

_NOTICE_S = 2  # a board with a real output has noticed a change at its plug or its controller by then
_RESEAT_S = 180  # and it believes that a car has left early once the plug has been out for this long
# After a change: when the alarm may first ring, when cars have followed a reduction, and when an increase.
_LISTEN_AFTER_S = ALARM_INTERVAL_S, FOLLOW_S + 1, 19


class CoordinatorStopped(Exception):
    """The faults file has stopped the coordinator, and it is now time for a new one to start."""


class SimulatedClock:
    """It plays the `drivers`, from `start_s` on, or from wherever the simulator is if that is later.

    It stops as each slot is about to begin, and at the first poll after anything has happened, a change
    of the other load included. It skips the other polls, which would bring nothing new. Skipping them
    gives no knowledge of the future.
    """

    def __init__(
        self,
        simulator: Simulator,
        drivers: Drivers,
        own: Horizon,
        script: FaultScript,
        start_s: float,
        output: str,
        sources: SimulatedSources | None = None,
        *,
        couples_phases: bool = False,
    ) -> None:
        """If the feeder `couples_phases`, a car that leaves while it draws can break a limit."""
        self._sources, self._couples_phases = sources, couples_phases
        self._simulator, self._drivers, self._own, self._script = simulator, drivers, own, script
        self._start_s, self._span, self._output = start_s, drivers.span(number_at(own, start_s)), output
        self._faults = lru_cache(maxsize=3)(self._draw_faults)

    def now(self) -> float:
        return max(self._simulator.now_s, self._start_s)

    def polls(
        self,
        window: Horizon,
        until_s: float,
        interval_s: float,
        stop: threading.Event,
        next_s: Callable[[], float],
        alarm: Callable[[], bool] = lambda: False,
    ) -> Iterator[None]:
        simulator = self._simulator
        nights = [(nth_night(self._own, number), self._faults(number)) for number in self._numbers(window)]
        outages = [outage for _, faults in nights for outage in faults.outages]
        events = sorted(
            (event for _, faults in nights for event in (*faults.events, *faults.drivers)),
            key=attrgetter("at_s"),
        )
        times_s = [event.at_s for event in events]
        # Where more nights begin just as a rehearsal ended, the clock is there, but their events are due.
        if simulator.now_s == self._span.start_s and not simulator.stood_still and self._follows_at_once():
            simulator.advance(simulator.now_s, events[: bisect_right(times_s, simulator.now_s)])

        def first_poll_s(from_s: ArrayLike) -> Floats:
            intervals: Floats = np.ceil((np.asarray(from_s) - window.start_s) / interval_s)
            return window.start_s + interval_s * intervals

        for outage in outages:  # a coordinator that is stopped cannot roll the window
            if outage.from_s <= until_s < outage.to_s:
                until_s = min(float(first_poll_s(outage.to_s)), self._span.end_s)
        news_s = [at_s for night, faults in nights for at_s in self._news_s(faults, night)]
        readings_s = np.array(self._sources.begin(window) if self._sources else [])
        polls_s = np.union1d(first_poll_s([*news_s, *readings_s]), [self.now(), until_s, *window.edges_s])
        # At some moments a poll is only perhaps due. A real clock listens for the alarm between its polls.
        listens = bool(self._sources) and interval_s > ALARM_INTERVAL_S
        leaving = [event for event in events if isinstance(event.what, Unplug) and self._couples_phases]
        left_s = first_poll_s([event.at_s + _NOTICE_S for event in leaving])
        listen_s = np.ceil(np.add.outer(readings_s, [0, *_LISTEN_AFTER_S] * listens))
        perhaps_s = set(np.setdiff1d(np.append(listen_s, left_s), polls_s).tolist())
        planned = set(polls_s.tolist())
        polls_s = np.union1d(polls_s, list(perhaps_s))
        polls_s = polls_s[polls_s <= max(until_s, self.now())]

        def first_asked_s(after_s: float) -> float:
            asked_s = first_poll_s([next_s(), simulator.trace.news_s(after_s) + _NOTICE_S])
            if alarm():
                asked_s = np.append(asked_s, self.now() + ALARM_INTERVAL_S)
            elif listens and next_s() <= polled_s + ALARM_INTERVAL_S:  # the other load is not yet clear
                perhaps_s.update(soon_s := {polled_s + wait_s for wait_s in _LISTEN_AFTER_S} - planned)
                asked_s = np.append(asked_s, list(soon_s))
            return float(asked_s.min(where=asked_s > after_s, initial=math.inf))

        def is_due(now_s: float) -> bool:
            left = (leaving[i] for i in np.flatnonzero(left_s == now_s))
            drew = any(simulator.true_kw(event.at_s)[event.charger] for event in left)
            return now_s not in perhaps_s or drew or alarm() or bool(first_poll_s(next_s()) == now_s)

        def stops_s() -> Iterator[float]:
            last_s = self.now()
            for planned_s in polls_s[polls_s >= self.now()].tolist():
                while (asked_s := first_asked_s(last_s)) < planned_s:
                    yield (last_s := asked_s)
                yield (last_s := planned_s)

        polled_s = -math.inf
        for now_s in stops_s():
            if any(outage.from_s <= now_s < outage.to_s for outage in outages):
                continue
            if stop.is_set():
                return
            if now_s > (last_s := simulator.now_s):
                simulator.advance(now_s, events[bisect_right(times_s, last_s) : bisect_right(times_s, now_s)])
            if any(last_s < outage.to_s <= now_s for outage in outages):
                raise CoordinatorStopped
            if now_s < until_s and is_due(now_s):
                polled_s = now_s
                yield

    def observe(self, window: Horizon) -> RehearsedNight:
        """What has truly happened since this window began."""
        words = self._faults(number_at(self._own, window.start_s)).words
        played = [text for from_s, text in words if from_s <= self.now()]
        return RehearsedNight(self._output, played, *self._simulator.trace.since(window.start_s))

    def _numbers(self, window: Horizon) -> range:
        """The nights whose events can lie in this window: a stay may last into the next night."""
        first, last = (number_at(self._own, at_s) for at_s in (self._span.start_s, self._span.end_s - 1e-3))
        number = number_at(self._own, window.start_s)
        return range(max(number - 1, first), min(number + 1, last) + 1)

    def _follows_at_once(self) -> bool:
        number = number_at(self._own, self._span.start_s)
        return number > 0 and nth_night(self._own, number - 1).end_s == self._span.start_s

    def _draw_faults(self, number: int) -> NightFaults:
        night, fleet, span = nth_night(self._own, number), self._drivers.of_night(number), self._span
        faults = draw_faults(self._script, fleet.ids, driver_events(fleet, span), night, number)
        if self._output == "simulated":
            return faults
        drivers = (
            faults.drivers if self._follows_at_once() else [_in_good_time(e, span) for e in faults.drivers]
        )
        return replace(faults, events=[_over_in_good_time(e, night) for e in faults.events], drivers=drivers)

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


def _in_good_time(event: Event, span: Horizon) -> Event:
    """A car that is there as a rehearsal begins has come early enough for its board to have noticed it."""
    if isinstance(plug := event.what, Plug) and event.at_s == span.start_s:
        return Event(event.at_s - _NOTICE_S, event.charger, replace(plug, stay_s=plug.stay_s + _NOTICE_S))
    return event


def _over_in_good_time(event: Event, night: Horizon) -> Event:
    """A board whose power comes back as the night ends has had the time to read its controller's meter."""
    if isinstance(cut := event.what, PowerCut) and event.at_s + cut.for_s >= night.end_s:
        return replace(event, what=PowerCut(max(cut.for_s - _NOTICE_S, 0)))
    return event


def _pulls_plug(what: object) -> bool:
    return isinstance(what, Unplug) or (isinstance(what, EquipmentState) and what.plug_is_out)
