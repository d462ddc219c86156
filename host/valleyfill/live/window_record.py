"""One window's part of the journal, as arrays. Every change is written before the call returns."""

import json
import math
from bisect import insort
from collections.abc import Mapping, Sequence
from dataclasses import asdict, astuple, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints
from valleyfill.chargers.requests import MeterRecord
from valleyfill.live.journal import Journal
from valleyfill.live.rehearsed_night import PowerChange, RehearsedNight
from valleyfill.problem.feeder import Baseline
from valleyfill.problem.horizon import Horizon

_NIGHTS_RECALLED = 7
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
    closed: bool = False  # the window is over, and the boards were asked for their meters
    slots_watched: int = 0
    replans: int = 0
    unfinished: int = 0  # re-plans that were stopped before they converged
    rounds: int = 0
    solve_s: float = 0.0
    undetailed: list[str] = field(
        default_factory=list
    )  # the ids of boards that answer as firmware 0.1.0 does
    estimated: list[str] = field(default_factory=list)  # and of those that did not measure all their energy
    # Of the re-plan that had the most cars:
    cars: int = 0
    history: list[dict[str, Any]] = field(default_factory=list)
    boards: dict[str, Any] | None = None


class WindowRecord:
    def __init__(self, journal: Journal, ids: Sequence[str], window: Horizon) -> None:
        """Loads a window from the journal. On a new window, each charger is allowed its last fallback."""
        self.window, self._journal, self._ids = window, journal, ids
        self._window_s = round(window.start_s)
        self._index = {name: charger for charger, name in enumerate(ids)}
        nights = dict(journal.nights(_NIGHTS_RECALLED + 2))
        self._earlier = {start_s: nights[start_s] for start_s in nights if start_s < self._window_s}
        self.progress = Progress(**nights.get(self._window_s, {}))
        self.allowances: Allowances = self._load_allowances()
        self.baseline = self._load_baseline("baselines")
        self.earlier_baseline = self._load_baseline("earlier_baselines")
        self.rehearsed = self._load_rehearsed()
        self._load_meters()
        self.stays: list[list[ObservedStay]] = [[] for _ in ids]
        for name, *stay in journal.read("stays", self._window_s):
            insort(self.stays[self._index[name]], ObservedStay(*stay), key=lambda stay: stay.arrival_s)
        self.incidents: list[list[Incident]] = [[] for _ in ids]
        for name, *incident in journal.read("incidents", self._window_s):
            insort(self.incidents[self._index[name]], Incident(*incident), key=lambda found: found.from_s)
        if self._window_s not in nights:
            self.store_allowances(self.allowances, np.arange(len(ids)))
            self.update_progress()

    def store_allowances(self, allowances: Allowances, chargers: Ints) -> None:
        """Only the rows of these chargers are stored."""
        old = self.allowances
        kw, leases, fallback_kw = old.kw.copy(), old.lease_slots.copy(), old.fallback_kw.copy()
        kw[chargers] = allowances.kw[chargers]
        leases[chargers] = allowances.lease_slots[chargers]
        fallback_kw[chargers] = allowances.fallback_kw[chargers]
        self._write("allowances", {i: (int(leases[i]), fallback_kw[i], _blob(kw[i])) for i in chargers})
        self.allowances = Allowances(kw, leases, fallback_kw)

    def store_meters(self, meters: Mapping[str, MeterRecord], now_s: float) -> None:
        """A record replaces the stored one, from its first slot with energy on.

        The earlier slots keep what they had, since a board that was wiped or replaced knows nothing of them.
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
        rows = {i: (now_s, self.outside_kwh[i], self.unmet_kwh[i], _blob(self.drawn_kw[i])) for i in read}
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
        self._write_baseline("baselines", baseline)
        self.baseline = baseline

    def store_earlier_baseline(self, baseline: Baseline) -> None:
        self._write_baseline("earlier_baselines", baseline)
        self.earlier_baseline = baseline

    def store_rehearsed(self, truth: RehearsedNight) -> None:
        power = {name: list(changes) for name, changes in truth.power.items()}
        text = json.dumps([truth.output, list(truth.faults), power, sorted(truth.full)])
        self._journal.write("rehearsals", [(self._window_s, text)])
        self.rehearsed = truth

    def update_progress(self, **changes: Any) -> None:
        self.progress = replace(self.progress, **changes)
        self._journal.write("nights", [(self._window_s, json.dumps(asdict(self.progress)))])

    @property
    def occupied(self) -> Bools:
        """[charger] Whether a car was there when the board was last heard."""
        return np.array([bool(stays) and stays[-1].departure_s is None for stays in self.stays], dtype=bool)

    @property
    def unread(self) -> Bools:
        """[charger] Whether its meter has yet to be read after the window's end."""
        return self.read_s < self.window.end_s

    @property
    def known_until_s(self) -> float:
        """The window's end, or when the meters were last read if the run was stopped before that."""
        if self.progress.closed:
            return self.window.end_s
        read_s = self.read_s.max(initial=-math.inf)
        return min(float(read_s), self.window.end_s) if math.isfinite(read_s) else self.window.start_s

    @cached_property
    def earlier_days(self) -> list[list[ObservedStay]]:
        """The stays of recent nights, shifted to this window. Nights that were mostly missed are left out."""
        return [
            [
                ObservedStay(arrival_s - start_s + self._window_s, None, need_kwh, max_kw)
                for _, arrival_s, _, need_kwh, max_kw, *_ in self._journal.read("stays", start_s)
            ]
            for start_s, progress in list(self._earlier.items())[:_NIGHTS_RECALLED]
            if 2 * progress["slots_watched"] > self.window.slots
        ]

    def _load_allowances(self) -> Allowances:
        fallback_kw = np.zeros(len(self._ids))
        for name, _, last_kw, _ in self._journal.read("allowances", max(self._earlier, default=-1)):
            fallback_kw[self._index[name]] = last_kw
        kw, leases = (
            np.outer(fallback_kw, np.ones(self.window.slots)),
            np.zeros(len(self._ids), dtype=np.intp),
        )
        for name, *values, blob in self._journal.read("allowances", self._window_s):
            charger = self._index[name]
            (leases[charger], fallback_kw[charger]), kw[charger] = values, np.frombuffer(blob, "<f8")
        return Allowances(kw, leases, fallback_kw)

    def _write_baseline(self, table: str, baseline: Baseline) -> None:
        curves = np.stack([baseline.factor, *baseline.bus_kw.values()])
        self._journal.write(table, [(self._window_s, json.dumps(list(baseline.bus_kw)), _blob(curves))])

    def _load_baseline(self, table: str) -> Baseline | None:
        for text, blob in self._journal.read(table, self._window_s):
            buses = json.loads(text)
            factor, *bus_kw = np.frombuffer(blob, "<f8").reshape(1 + len(buses), -1)
            return Baseline(factor, dict(zip(buses, bus_kw, strict=True)))
        return None

    def _load_rehearsed(self) -> RehearsedNight | None:
        for (text,) in self._journal.read("rehearsals", self._window_s):
            output, faults, power, full = json.loads(text)
            changes = {name: [PowerChange(*change) for change in power[name]] for name in power}
            return RehearsedNight(output, faults, changes, [(name, time_s) for name, time_s in full])
        return None

    def _load_meters(self) -> None:
        self.drawn_kw = np.zeros((len(self._ids), self.window.slots))
        self.read_s = np.full(len(self._ids), -np.inf)
        self.outside_kwh, self.unmet_kwh = np.zeros((2, len(self._ids)))
        for name, *values, blob in self._journal.read("meters", self._window_s):
            i = self._index[name]
            self.read_s[i], self.outside_kwh[i], self.unmet_kwh[i] = values
            self.drawn_kw[i] = np.frombuffer(blob, "<f8")

    def _write(self, table: str, rows: dict[Any, tuple[Any, ...]]) -> None:
        self._journal.write(table, [(self._window_s, self._ids[i], *row) for i, row in rows.items()])


def _blob(values: Floats) -> bytes:
    return values.astype("<f8").tobytes()
