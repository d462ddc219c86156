"""The fleet's chargers as the coordinator sees them: numbered, and with their replies gathered in arrays."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints
from valleyfill.chargers import requests
from valleyfill.chargers.base import Backend, PlanRequest
from valleyfill.chargers.planning import Planners
from valleyfill.chargers.requests import Acknowledged, Capabilities, MeterRecord, R, Refused, Request, Status
from valleyfill.live.night_record import Allowances
from valleyfill.problem.fleet import Fleet, fleet_from_stays
from valleyfill.problem.horizon import Horizon

_log = logging.getLogger(__name__)

SEARCH_EVERY_S = 300  # for chargers that were off when the run began; a bus can do nothing else meanwhile


@dataclass(frozen=True)
class Statuses:
    """One poll's `Status` replies. Every field is [charger], and is false or zero where `heard` is not."""

    heard: Bools
    plugged: Bools
    wants_energy: Bools
    stale: Bools
    restarted: Bools
    asleep: Bools
    draws_less: Bools
    fault: Bools
    draw_kw: Floats
    fallback_kw: Floats


class Site:
    """Of the fleet file it keeps the chargers, and nothing of their cars. Arrays are [charger]."""

    def __init__(self, fleet: Fleet, points: Sequence[str], backend: Backend) -> None:
        self.ids, self.point = fleet.ids, fleet.points_of(points)
        self.max_kw, self._fleet_min_kw = np.zeros((2, len(self.ids)))  # the highest that any row gives
        np.maximum.at(self.max_kw, fleet.charger, fleet.max_kw)
        np.maximum.at(self._fleet_min_kw, fleet.charger, fleet.min_kw)
        self.min_kw = self._fleet_min_kw  # an allowance below this stops the car
        self.kw_per_amp = np.zeros(len(self.ids))  # as last heard
        self.capabilities: dict[str, Capabilities] = {}
        self._chargers = fleet_from_stays(dict.fromkeys(self.ids, ()), fleet.buses)
        self._points, self._backend = points, backend
        self._reported: set[tuple[str, Refused]] = set()
        self._searched_s: float | None = None

    def names(self, chargers: Ints) -> list[str]:
        return [self.ids[charger] for charger in chargers.tolist()]

    def poll(self, night: Horizon, now_s: float) -> Statuses:
        replies = self._ask(dict.fromkeys(self.ids, requests.Poll(night, now_s)), Status)
        silent = Status()
        rows = [tuple(vars(replies.get(name, silent)).values()) for name in self.ids]
        column = dict(zip(vars(silent), np.array(rows).reshape(-1, len(vars(silent))).T, strict=True))
        heard = np.array([name in replies for name in self.ids], dtype=bool)
        self.kw_per_amp = np.where(heard, column.pop("watts_per_amp") / 1000, self.kw_per_amp)
        self._describe([name for name in replies if replies[name].restarted or name not in self.capabilities])
        self._search(now_s)
        draw_kw, fallback_kw = column.pop("draw_w") / 1000, column.pop("fallback_w") / 1000
        flags = {name: values > 0 for name, values in column.items()}
        return Statuses(heard, **flags, draw_kw=draw_kw, fallback_kw=fallback_kw)

    def read_meters(self, night: Horizon) -> dict[str, MeterRecord]:
        replies = self._ask(dict.fromkeys(self.ids, requests.ReadMeter(round(night.start_s))), MeterRecord)
        return {name: meter for name, meter in replies.items() if len(meter.drawn_j) == night.slots}

    def planners(
        self, night: Horizon, first_slot: int, chargers: Ints, warm_kw: Floats | None = None
    ) -> tuple[Ints, Planners]:
        """Those of `chargers` that answer, and their planners for the slots from `first_slot` on.

        `chargers` is in rising order. `warm_kw` [len(chargers), slot - first_slot] is where to start from.
        """
        names = self.names(chargers)
        ready = self._ask(
            dict.fromkeys(names, requests.PrepareReplan(round(night.start_s), first_slot)), Acknowledged
        )
        rest = replace(
            night, start_s=round(night.start_s) + first_slot * night.slot_s, slots=night.slots - first_slot
        )
        plan = PlanRequest(self._chargers.select(chargers), rest, self._points, False, warm_kw).only(ready)
        return chargers[np.flatnonzero([name in ready for name in names])], self._backend.planners(plan)

    def send_allowances(
        self,
        phase: type[requests.AllowanceRequest],
        night: Horizon,
        new: Allowances,
        chargers: Ints,
        first: int,
    ) -> Bools:
        """Sends these chargers a `Lower` or a `Grant` from slot `first` on. Returns which answered."""
        watts = np.round(1000 * np.column_stack([new.fallback_kw[chargers], new.kw[chargers, first:]]))
        if not (np.isfinite(watts).all() and (watts >= 0).all()):
            raise ValueError("an allowance must be finite and not negative")
        rows = zip(
            self.names(chargers), new.lease_slots[chargers].tolist(), watts.astype(int).tolist(), strict=True
        )
        sent = {
            name: phase(round(night.start_s), first, tuple(schedule_w), lease_slots, fallback_w)
            for name, lease_slots, (fallback_w, *schedule_w) in rows
        }
        answered = self._ask(sent, Acknowledged)
        return np.array([name in answered for name in sent], dtype=bool)

    def _describe(self, ids: Sequence[str]) -> None:
        if ids:
            self.capabilities |= self._ask(dict.fromkeys(ids, requests.Describe()), Capabilities)
            min_a = np.array([self.capabilities.get(name, Capabilities()).min_a for name in self.ids])
            self.min_kw = np.maximum(self._fleet_min_kw, min_a * self.kw_per_amp)

    def _search(self, now_s: float) -> None:
        if self._searched_s is None:
            self._searched_s = now_s
        if now_s - self._searched_s >= SEARCH_EVERY_S:
            self._searched_s = now_s
            if set(self.ids).difference(self._backend.ids):
                self._backend.search(thorough=True)

    def _ask(self, sent: Mapping[str, Request[R]], expected: type[R]) -> dict[str, R]:
        """A charger that refuses counts as silent, and the user is told why, once."""
        replies = self._backend.send(sent) if sent else {}
        for name, reply in replies.items():
            if isinstance(reply, Refused) and (name, reply) not in self._reported:
                self._reported.add((name, reply))
                _log.warning("%s %s", name, reply.reason)
        return {name: reply for name, reply in replies.items() if isinstance(reply, expected)}
