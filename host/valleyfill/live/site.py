"""The fleet's chargers as the coordinator sees them: numbered, and with their replies gathered in arrays."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from valleyfill.arrays import Bools, Floats, Ints
from valleyfill.chargers import requests
from valleyfill.chargers.base import SEARCH_EVERY_S, Backend, PlanRequest
from valleyfill.chargers.planning import Planners
from valleyfill.chargers.requests import Acknowledged, Capabilities, MeterRecord, R, Refused, Request, Status
from valleyfill.live.power_range import WATT_KW, PowerRange
from valleyfill.live.window_record import Allowances
from valleyfill.problem.fleet import Fleet, fleet_from_stays
from valleyfill.problem.horizon import Horizon

_log = logging.getLogger(__name__)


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
    detailed: Bools
    full: Bools
    until_full: Bools
    wants_trial: Bools
    estimated: Bools
    fault_cause: NDArray[np.str_]
    stay_number: Ints
    starts_left: Ints
    need_kwh: Floats
    earlier_kwh: Floats
    leave_s: Floats  # since the epoch
    max_kw: Floats
    min_kw: Floats
    spare_kw: Floats


class Site:
    """Of the fleet file it keeps the chargers, and nothing of their cars. Arrays are [charger]."""

    def __init__(self, fleet: Fleet, points: Sequence[str], backend: Backend) -> None:
        self.ids, self.point = fleet.ids, fleet.points_of(points)
        self.max_kw, self._fleet_min_kw = fleet.highest(fleet.max_kw), fleet.highest(fleet.min_kw)
        self.kw_per_amp = np.zeros(len(self.ids))  # as last heard
        self._min_a, self._step_a, self._rise_s = np.zeros((3, len(self.ids)))
        self.capabilities: dict[str, Capabilities] = {}
        self._chargers = fleet_from_stays(dict.fromkeys(self.ids, ()), fleet.buses)
        self._points, self._backend = points, backend
        self._warn_once = cache(partial(_log.warning, "%s"))
        self._searched_s = math.inf
        self.last_status: Statuses | None = None
        self.window_rolls = False  # a later window will follow the present one
        self.unpolled: set[str] = set()  # they count as silent, since they may not be told of the window yet

    def names(self, chargers: Ints) -> list[str]:
        return [self.ids[charger] for charger in chargers.tolist()]

    def poll(self, window: Horizon, now_s: float) -> Statuses:
        polled = [name for name in self.ids if name not in self.unpolled]
        replies = self._ask(dict.fromkeys(polled, requests.Poll(window, now_s)), Status)
        heard, silent = np.array([name in replies for name in self.ids], dtype=bool), Status()
        rows = [replies.get(name, silent) for name in self.ids]
        column = {
            name: np.array([*map(attrgetter(name), rows)], type(zero)) for name, zero in vars(silent).items()
        }
        self.kw_per_amp = np.where(heard, column.pop("watts_per_amp") / 1000, self.kw_per_amp)
        self.describe([name for name in replies if replies[name].restarted or name not in self.capabilities])
        self._search(now_s)
        for name in [name for name in column if name.endswith(("_w", "_wh"))]:
            column[name.replace("_w", "_kw")] = column.pop(name) / 1000
        column["leave_s"] = (
            (column["leave_s"] + round(window.start_s)) * column["detailed"] * column["plugged"]
        )
        self.last_status = Statuses(heard, **column)
        return self.last_status

    def power_range(self, status: Statuses, window: Horizon) -> PowerRange:
        """A charger that does not state its car's range is taken to have that of its row in the fleet."""
        min_kw = np.maximum(self._fleet_min_kw, self._min_a * self.kw_per_amp)
        columns = (
            np.where(status.detailed, status.min_kw, min_kw),
            np.where(status.detailed, status.max_kw, np.maximum(self.max_kw, min_kw)),
            np.maximum(self._step_a * self.kw_per_amp, WATT_KW),
            (self._rise_s / window.slot_s).clip(max=0.5),
        )
        return PowerRange(*(values[:, None] for values in columns))

    def read_meters(self, window: Horizon, ids: Sequence[str] | None = None) -> dict[str, MeterRecord]:
        request = requests.ReadMeter(round(window.start_s))
        meters = self._ask(dict.fromkeys(self.ids if ids is None else ids, request), MeterRecord)
        for name in [name for name, meter in meters.items() if len(meter.drawn_j) != window.slots]:
            self._warn_once(f"{name} reports a meter record that does not fit the window. Upgrade valleyfill")
            del meters[name]
        return meters

    def planners(
        self, window: Horizon, first_slot: int, chargers: Ints, warm_kw: Floats | None = None
    ) -> tuple[Ints, Planners]:
        """Those of `chargers` that answer, and their planners for the slots from `first_slot` on.

        `chargers` is in rising order. `warm_kw` [len(chargers), slot - first_slot] is where to start from.
        """
        names = self.names(chargers)
        prepare = requests.PrepareReplan(round(window.start_s), first_slot, self.window_rolls or None)
        ready = self._ask(dict.fromkeys(names, prepare), Acknowledged)
        fleet, rest = self._chargers.select(chargers), window.from_slot(first_slot)
        plan = PlanRequest(fleet, rest, self._points, load_stays=False, warm_kw=warm_kw).only(ready)
        return chargers[np.flatnonzero([name in ready for name in names])], self._backend.planners(plan)

    def send_allowances(
        self,
        phase: type[requests.AllowanceRequest],
        window: Horizon,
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
        night_s = round(window.start_s)
        sent = {
            name: phase(night_s, first, tuple(schedule_w), lease_slots, fallback_w)
            for name, lease_slots, (fallback_w, *schedule_w) in rows
        }
        answered = self._ask(sent, Acknowledged)
        return np.array([name in answered for name in sent], dtype=bool)

    def read_last_meters(self, window: Horizon, ids: Sequence[str]) -> dict[str, MeterRecord | None]:
        """Of an earlier window, from those that answer. It is None if a charger has no such record."""
        replies = self._backend.send(dict.fromkeys(ids, requests.ReadMeter(round(window.start_s))))
        return {
            name: reply if isinstance(reply, MeterRecord) and len(reply.drawn_j) == window.slots else None
            for name, reply in replies.items()
        }

    def withdraw_fallbacks(self, window: Horizon, ids: Sequence[str]) -> set[str]:
        """Returns those that have done so, or that hold another window."""
        replies = self._backend.send(dict.fromkeys(ids, requests.Lower(round(window.start_s), 0, (), 0, 0)))
        return {name for name, reply in replies.items() if reply in (Acknowledged(), requests.OTHER_WINDOW)}

    def describe(self, ids: Sequence[str]) -> None:
        if ids:
            self.capabilities |= self._ask(dict.fromkeys(ids, requests.Describe()), Capabilities)
            known = [self.capabilities.get(name, Capabilities()) for name in self.ids]
            self._min_a, self._step_a, self._rise_s = np.array(
                [(c.min_a, c.step_a, c.rise_s) for c in known]
            ).T

    def _search(self, now_s: float) -> None:
        self._searched_s = min(self._searched_s, now_s)  # the first poll follows a search
        if now_s - self._searched_s >= SEARCH_EVERY_S:
            self._searched_s = now_s
            if set(self.ids).difference(self._backend.ids):
                self._backend.search(thorough=True)

    def _ask(self, sent: Mapping[str, Request[R]], expected: type[R]) -> dict[str, R]:
        """A charger that refuses counts as silent, and the user is told why, once."""
        replies = self._backend.send(sent) if sent else {}
        for name, reply in replies.items():
            if isinstance(reply, Refused) and reply != requests.OTHER_WINDOW:
                self._warn_once(f"{name} {reply.reason}")
        return {name: reply for name, reply in replies.items() if isinstance(reply, expected)}
