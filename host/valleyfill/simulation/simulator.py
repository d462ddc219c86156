"""Stands between the coordinator and chargers with simulated cars, and makes time pass for them."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import zip_longest
from typing import cast

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.chargers.base import Backend, PlanRequest
from valleyfill.chargers.planning import Planners
from valleyfill.chargers.requests import (
    Describe,
    Poll,
    R,
    ReadMeter,
    Refused,
    Request,
    Simulate,
    Status,
    TrueDraw,
    Watch,
)
from valleyfill.chargers.simulated_events import ChargerEvent, PowerCut, Reset, Unplug
from valleyfill.errors import InputError, ValleyfillError
from valleyfill.simulation.events import Event, LinkChange
from valleyfill.simulation.power_trace import PowerTrace
from valleyfill.simulation.replay_log import Advance, ReplayLog, SentRequests


class Simulator(Backend):
    """To the coordinator it is a backend like any other, in which some chargers may be out of reach.

    It resets the chargers of `backend`, and then brings them to where `log` ends. So they seem to outlive the
    coordinator, as real boards would.
    """

    def __init__(self, ids: Sequence[str], backend: Backend, log: ReplayLog | None = None) -> None:
        self.now_s = -math.inf  # how far the chargers have come
        self.stood_still = False  # the last advance played events without any time passing
        self.trace = PowerTrace(ids)
        self._ids, self._backend, self._log = ids, backend, log
        self._unlinked: set[str] = set()
        self._polled_kw: dict[str, float] = {}
        self._off_until_s: dict[str, float] = {}
        self._simulate(dict.fromkeys(ids, Simulate(0, Reset(hold_clock=True))))
        for entry in log or ():
            if isinstance(entry, Advance):
                self._advance(entry.until_s, entry.events)
            else:
                backend.send(entry.requests)

    @property
    def ids(self) -> Collection[str]:
        return self._ids

    def planners(self, request: PlanRequest) -> Planners:
        return self._backend.planners(request)

    def send(self, requests: Mapping[str, Request[R]]) -> dict[str, R | Refused]:
        away = self._unlinked | {name for name, until_s in self._off_until_s.items() if self.now_s < until_s}
        requests = {name: request for name, request in requests.items() if name not in away}
        example = next(iter(requests.values()), None)
        if isinstance(example, Poll):
            requests = dict.fromkeys(requests, cast(Request[R], replace(example, clock_runs=False)))
        read_only = isinstance(example, ReadMeter | Describe)
        if self._log and requests and not read_only:
            self._log.append(SentRequests(requests))
        replies = self._backend.send(requests)
        if isinstance(example, Poll):
            self._polled_kw |= {name: r.draw_w / 1000 for name, r in replies.items() if isinstance(r, Status)}
        return replies

    def true_kw(self, time_s: float) -> Floats:
        """[charger] What each drew just before this time. One that cannot tell counts as last polled."""
        traced_kw = {name: self.trace.kw_before(name, time_s) for name in self._ids}
        return np.array(
            [self._polled_kw.get(name, 0) if kw is None else kw for name, kw in traced_kw.items()]
        )

    def advance(self, until_s: float, events: Sequence[Event] = ()) -> None:
        """Let time pass, with each event at its moment, or at once if that moment is past."""
        if until_s < self.now_s or any(event.at_s > until_s for event in events):
            raise ValueError("the clock cannot go back, and no event may lie beyond where it is to go")
        if self._log:
            self._log.append(Advance(float(until_s), tuple(events)))
        self._advance(until_s, events)

    def release(self) -> None:
        """Reset the chargers that can be reached, and give them their own clocks back."""
        self._backend.send(dict.fromkeys(self._ids, Simulate(0, Reset(hold_clock=False))))

    def _advance(self, until_s: float, events: Sequence[Event]) -> None:
        """Chargers do not act on each other, so each is taken through its own events alone."""
        self.stood_still = until_s == self.now_s
        if self.now_s == -math.inf:
            self.now_s = min([until_s, *(event.at_s for event in events)])
        reached_ms = dict.fromkeys(self._ids, round(1000 * self.now_s))
        due: dict[str, list[tuple[int, ChargerEvent]]] = defaultdict(list)
        for event in sorted(events, key=lambda event: event.at_s):
            name, at_s, what = self._ids[event.charger], max(event.at_s, self.now_s), event.what
            if isinstance(what, LinkChange):
                (self._unlinked.discard if what.up else self._unlinked.add)(name)
                continue
            if isinstance(what, PowerCut):
                self._off_until_s[name] = max(at_s + what.for_s, self._off_until_s.get(name, at_s))
            due[name].append((round(1000 * at_s), what))
        for turn in zip_longest(*due.values()):
            steps = {name: step for name, step in zip(due, turn, strict=True) if step}
            self._wait(reached_ms, {name: at_ms for name, (at_ms, _) in steps.items()})
            self._simulate({name: Simulate(0, what) for name, (_, what) in steps.items()})
            for name, (at_ms, what) in steps.items():
                if isinstance(what, Unplug):
                    self.trace.add_change(name, at_ms, 0)
        self._wait(reached_ms, dict.fromkeys(self._ids, round(1000 * until_s)))
        self.now_s = until_s

    def _wait(self, reached_ms: dict[str, int], until_ms: Mapping[str, int]) -> None:
        """Take each of these chargers from the time that it has reached to its time in `until_ms`."""
        watch = cache(Watch)  # equal waits share one request
        while until_ms := {name: at_ms for name, at_ms in until_ms.items() if at_ms > reached_ms[name]}:
            waits = {name: watch(at_ms - reached_ms[name]) for name, at_ms in until_ms.items()}
            for name, reply in self._simulate(waits).items():
                if isinstance(reply, TrueDraw):
                    reached_ms[name] = self.trace.add(name, reached_ms[name], reply)
                else:
                    reached_ms[name] = until_ms[name]
                    self.trace.leave_out(name)

    def _simulate(self, steps: Mapping[str, Request[R]]) -> dict[str, R]:
        """These requests reach a charger even if its simulated link is cut."""
        replies = self._backend.send(steps)
        for name in steps:
            reply = replies.get(name)
            if reply is None:
                raise ValleyfillError(f"{name} does not answer. Mend that, and the same command carries on")
            if isinstance(reply, Refused):
                raise InputError(f"{name} {reply.reason}")
        return cast(dict[str, R], replies)
