"""One window's part of the journal, as arrays. Every change is written before the call returns."""

import json
import math
from bisect import insort
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from datetime import timedelta
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints
from valleyfill.chargers.requests import MeterRecord
from valleyfill.live.journal import Journal
from valleyfill.live.nights import DAY_S
from valleyfill.live.rehearsed_night import PowerChange, RehearsedNight
from valleyfill.problem.feeder import Baseline
from valleyfill.problem.horizon import Horizon

_DAYS_RECALLED = 7
_J_PER_KWH = 3.6e6


@dataclass(frozen=True)
class Allowances:
    """The most that each board may draw, for all that the coordinator knows."""

    kw: Floats  # [charger, slot] its schedule until the lease ends, and its fallback after that
    lease_slots: Ints  # [charger]
    fallback_kw: Floats  # [charger]

    @property
    def leased(self) -> Bools:
        """[charger, slot]"""
        return np.arange(self.kw.shape[1]) < self.lease_slots[:, None]

    @property
    def scheduled_kw(self) -> Floats:
        """[charger, slot] Without the fallbacks."""
        return self.kw * self.leased

    def moved(self, shift: int, slots: int) -> "Allowances":
        """The same in a window that begins `shift` slots later. Its new slots have the fallback."""
        kw, kept_kw = np.outer(self.fallback_kw, np.ones(slots)), self.kw[:, shift : shift + slots]
        kw[:, : kept_kw.shape[1]] = kept_kw
        return Allowances(kw, (self.lease_slots - shift).clip(0, slots), self.fallback_kw)


@dataclass(frozen=True)
class ObservedStay:
    """A car as the coordinator saw it."""

    arrival_s: float
    departure_s: float | None = None  # None while it is here
    need_kwh: float = 0.0  # this and the rate are worked out from its uncontrolled schedule
    max_kw: float = 0.0
    cause: str = ""  # what about its arrival or departure may have left it short
    # As its board last reported them, if that is a detailed one:
    request_kwh: float | None = None
    leave_s: float | None = None
    offered_kw: float | None = None  # the most that the charger and the car allow
    until_full: bool = False
    full: bool = False
    earlier_kwh: float = 0.0  # what the car had got when it was first seen, which is not in `request_kwh`


class Incident(NamedTuple):
    """A time for which something was wrong at a charger."""

    cause: str
    from_s: float
    to_s: float | None = None  # None while it lasts


class DrawChange(NamedTuple):
    charger: int
    time_s: float
    kw: float  # NaN if no poll saw the charger from then on


@dataclass(frozen=True)
class Progress:
    closed: bool = False  # the run came to its end in this window
    stopped_s: float | None = None  # when the run last read the meters in order to stop
    slots_watched: int = 0
    replans: int = 0
    unfinished: int = 0  # re-plans that were stopped before they converged
    rounds: int = 0
    solve_s: float = 0.0
    undetailed: list[str] = field(default_factory=list)  # the ids of boards with firmware 0.1.0
    estimated: list[str] = field(default_factory=list)  # and of those that did not measure all their energy
    # Of the re-plan that had the most cars:
    cars: int = 0
    history: list[dict[str, Any]] = field(default_factory=list)
    boards: dict[str, Any] | None = None


class WindowRecord:
    def __init__(self, journal: Journal, ids: Sequence[str], window: Horizon) -> None:
        """Loads a window from the journal. Each part is read when it is first used."""
        self.window, self._journal, self._ids = window, journal, ids
        self._window_s = round(window.start_s)
        self._index = {name: charger for charger, name in enumerate(ids)}
        self.progress = Progress()
        for text, _ in journal.read("nights", self._window_s):
            self.progress = Progress(**json.loads(text))
        self.drawn_kw = np.zeros((len(ids), window.slots))
        self.read_s = np.full(len(ids), -np.inf)
        self.outside_kwh, self.unmet_kwh = np.zeros((2, len(ids)))
        for name, read_s, outside_kwh, unmet_kwh, blob, _ in journal.read("meters", self._window_s):
            i = self._index[name]
            self.read_s[i], self.outside_kwh[i], self.unmet_kwh[i] = read_s, outside_kwh, unmet_kwh
            self.drawn_kw[i] = np.frombuffer(blob, "<f8")

    def begin(self, last: "WindowRecord | None") -> None:
        """Adds this window to the journal. It takes over what the boards keep when they leave the `last`."""
        if last:
            shift = round((self.window.start_s - last.window.start_s) / self.window.slot_s)
            self.allowances = last.allowances.moved(shift, self.window.slots)
        self.store_allowances(self.allowances, np.arange(len(self._ids)))
        if last and self.overlaps_last:
            self.store_stays({i: last.stays[i][-1] for i in np.flatnonzero(last.occupied).tolist()})
            lasting = [(i, each) for i, own in enumerate(last.incidents) for each in own if each.to_s is None]
            self.store_incidents(lasting)
        self.update_progress()  # last, since this row is what makes the window count

    @cached_property
    def overlaps_last(self) -> bool:
        last = self._journal.last_window(self.window, self._window_s)
        return last is not None and last.window.end_s > self.window.start_s

    def store_allowances(self, allowances: Allowances, chargers: Ints) -> None:
        """Only the rows of these chargers are stored."""
        old = self.allowances
        kw, leases, fallback_kw = old.kw.copy(), old.lease_slots.copy(), old.fallback_kw.copy()
        kw[chargers] = allowances.kw[chargers]
        leases[chargers] = allowances.lease_slots[chargers]
        fallback_kw[chargers] = allowances.fallback_kw[chargers]
        self._write("allowances", {i: (int(leases[i]), fallback_kw[i], _blob(kw[i])) for i in chargers})
        self.allowances = Allowances(kw, leases, fallback_kw)

    def store_meters(
        self, meters: Mapping[str, MeterRecord], now_s: float, final: Sequence[str] = ()
    ) -> None:
        """A record replaces the stored one, from its first slot with energy on.

        The earlier slots keep what they had, since a board that was wiped or replaced knows nothing of them.
        The chargers that are `final` will give no other record of this window.
        """
        read = [self._index[name] for name in meters]
        drawn_j = np.array([meter.drawn_j for meter in meters.values()]).reshape(-1, self.window.slots)
        kw, old_kw = drawn_j / _J_PER_KWH / self.window.slot_hours, self.drawn_kw[read]
        forgotten_kw = (old_kw - kw).clip(min=0) * (drawn_j.cumsum(axis=1) == drawn_j)
        self.drawn_kw[read], self.read_s[read] = np.where(forgotten_kw > 0, old_kw, kw), now_s
        outside_kwh = [meter.outside_j / _J_PER_KWH for meter in meters.values()]
        unmet_kwh = [meter.unmet_j / _J_PER_KWH for meter in meters.values()]
        self.outside_kwh[read] = np.maximum(outside_kwh, self.outside_kwh[read])
        self.unmet_kwh[read] = np.maximum(unmet_kwh, self.unmet_kwh[read] * forgotten_kw.any(axis=1))
        ended = {self._index[name] for name in final}
        rows = {
            i: (self.read_s[i], self.outside_kwh[i], self.unmet_kwh[i], _blob(self.drawn_kw[i]), i in ended)
            for i in ended.union(read)
        }
        self._write("meters", rows)

    def store_stays(self, stays: dict[int, ObservedStay]) -> None:
        """Add a stay at each of these chargers, or amend the last one if it has the same arrival."""
        self._write("stays", {charger: astuple(stay) for charger, stay in stays.items()})
        for charger, stay in stays.items():
            self.stays[charger] = [old for old in self.stays[charger] if old.arrival_s != stay.arrival_s]
            self.stays[charger].append(stay)

    def store_incidents(self, incidents: Sequence[tuple[int, Incident]]) -> None:
        """Add an incident at each of these chargers, or amend the one that has the same cause and start."""
        rows = [(self._window_s, self._ids[charger], *incident) for charger, incident in incidents]
        self._journal.write("incidents", rows, wait=False)
        for charger, new in incidents:
            others = [old for old in self.incidents[charger] if old._replace(to_s=new.to_s) != new]
            self.incidents[charger] = [*others, new]

    def store_draws(self, changes: Sequence[DrawChange], polled_s: float) -> None:
        """`polled_s` is the last poll. These writes are frequent, so they do not wait for the disk."""
        rows = [(self._window_s, self._ids[charger], time_s, kw) for charger, time_s, kw in changes]
        self._journal.write("draws", rows, wait=False)  # SQLite stores NaN as NULL
        self._journal.write("last_polls", [(self._window_s, polled_s)], wait=False)

    def end_draws(self) -> None:
        """Mark every charger as unseen since the last poll, which a run that was killed has not done."""
        ends = [DrawChange(i, *polled[-1]) for i, polled in enumerate(self.read_draws()) if len(polled)]
        if ends:
            self.store_draws(ends, max(end.time_s for end in ends))

    def read_draws(self) -> list[Floats]:
        """[charger][change, 2] The times and powers of `store_draws`. Each charger's last power is NaN."""
        changes: list[list[tuple[float, float]]] = [[] for _ in self._ids]
        for name, time_s, kw in self._journal.read("draws", self._window_s):
            changes[self._index[name]].append((time_s, math.nan if kw is None else kw))
        [(polled_s,)] = self._journal.read("last_polls", self._window_s) or [(-math.inf,)]
        for own in changes:
            own.sort()
            if own and not math.isnan(own[-1][1]):
                own.append((max(polled_s, own[-1][0]), math.nan))
        return [np.array(own).reshape(-1, 2) for own in changes]

    def store_baseline(self, baseline: Baseline) -> None:
        curves = np.stack([baseline.factor, *baseline.bus_kw.values()])
        self._journal.write("baselines", [(self._window_s, json.dumps(list(baseline.bus_kw)), _blob(curves))])

    def read_baseline(self) -> Baseline | None:
        for text, blob in self._journal.read("baselines", self._window_s):
            buses = json.loads(text)
            factor, *bus_kw = np.frombuffer(blob, "<f8").reshape(1 + len(buses), -1)
            return Baseline(factor, dict(zip(buses, bus_kw, strict=True)))
        return None

    def store_rehearsed(self, truth: RehearsedNight) -> None:
        power = {name: list(changes) for name, changes in truth.power.items()}
        text = json.dumps([truth.output, list(truth.faults), power, sorted(truth.full)])
        self._journal.write("rehearsals", [(self._window_s, text)])

    def read_rehearsed(self) -> RehearsedNight | None:
        for (text,) in self._journal.read("rehearsals", self._window_s):
            output, faults, power, full = json.loads(text)
            changes = {name: [PowerChange(*change) for change in power[name]] for name in power}
            return RehearsedNight(output, faults, changes, [(name, time_s) for name, time_s in full])
        return None

    def update_progress(self, **changes: Any) -> None:
        self.progress = replace(self.progress, **changes)
        self._journal.write("nights", [(self._window_s, json.dumps(vars(self.progress)), self.window.slots)])

    def add_names(self, key: Literal["undetailed", "estimated"], names: Iterable[str]) -> None:
        """Adds chargers to one of the lists in the progress."""
        known = getattr(self.progress, key)
        if more := set(names).difference(known):
            self.update_progress(**{key: sorted([*known, *more])})

    @cached_property
    def allowances(self) -> Allowances:
        kw, fallback_kw = np.zeros((len(self._ids), self.window.slots)), np.zeros(len(self._ids))
        leases = np.zeros(len(self._ids), dtype=np.intp)
        for name, *values, blob in self._journal.read("allowances", self._window_s):
            charger = self._index[name]
            (leases[charger], fallback_kw[charger]), kw[charger] = values, np.frombuffer(blob, "<f8")
        return Allowances(kw, leases, fallback_kw)

    @cached_property
    def stays(self) -> list[list[ObservedStay]]:
        """[charger] In the order of arrival. They include those that went on from the last window."""
        stays: list[list[ObservedStay]] = [[] for _ in self._ids]
        for name, *stay in self._journal.read("stays", self._window_s):
            insort(stays[self._index[name]], ObservedStay(*stay), key=lambda stay: stay.arrival_s)
        return stays

    @cached_property
    def incidents(self) -> list[list[Incident]]:
        incidents: list[list[Incident]] = [[] for _ in self._ids]
        for name, *incident in self._journal.read("incidents", self._window_s):
            insort(incidents[self._index[name]], Incident(*incident), key=lambda found: found.from_s)
        return incidents

    @property
    def occupied(self) -> Bools:
        """[charger] Whether a car was there when the board was last heard."""
        return np.array([bool(stays) and stays[-1].departure_s is None for stays in self.stays], dtype=bool)

    @cached_property
    def earlier_days(self) -> list[list[ObservedStay]]:
        """The stays that began in the same hours of each recent day, shifted to this window.

        The latest day is first. Days on which those hours were mostly missed are left out.
        """
        window, found = self.window, []
        for days in range(1, _DAYS_RECALLED + 1):
            from_s = (window.time(0) - timedelta(days=days)).timestamp()
            later_s = window.start_s - from_s
            to_s = min(window.end_s - later_s, window.start_s)
            stored = self._journal.windows(window, from_s, min(to_s + DAY_S, window.start_s))
            watched = sum(each.progress.get("slots_watched", 0) for each in stored if each.key < to_s)
            if (
                not stored
                or stored[0].key > from_s
                or 2 * watched <= min(stored[0].window.slots, window.slots)
            ):
                continue
            stays = {
                (name, arrival_s): ObservedStay(arrival_s, *rest)
                for each in stored
                for name, arrival_s, *rest in self._journal.read("stays", each.key)
                if from_s <= arrival_s < to_s
            }
            found.append([_shifted(stay, later_s) for stay in stays.values()])
        return found

    def _write(self, table: str, rows: dict[Any, tuple[Any, ...]]) -> None:
        self._journal.write(table, [(self._window_s, self._ids[i], *row) for i, row in rows.items()])


def _shifted(stay: ObservedStay, later_s: float) -> ObservedStay:
    departure_s, leave_s = (at_s and at_s + later_s for at_s in (stay.departure_s, stay.leave_s))
    return replace(stay, arrival_s=stay.arrival_s + later_s, departure_s=departure_s, leave_s=leave_s)


def _blob(values: Floats) -> bytes:
    return values.astype("<f8").tobytes()
