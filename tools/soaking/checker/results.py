"""Reads the results of a night: those in its output folder, those of each day, and the meter records."""

import json
import math
import sqlite3
import struct
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from .night import Night, Span, read_rows, seconds


class Failure(NamedTuple):
    kind: str
    text: str


@dataclass(frozen=True)
class Power:
    changes: dict[str, list[tuple[float, float]]]  # by charger: the time and the kW of each change

    def draws(self, charger: str, from_s: float, to_s: float) -> list[tuple[float, float, float]]:
        """The start, end and kW of each steady draw in this time, with the pauses between them."""
        changes = pairwise([*self.changes[charger], (math.inf, 0.0)])
        spans = [(max(begin_s, from_s), min(end_s, to_s), kw) for (begin_s, kw), (end_s, _) in changes]
        return [span for span in spans if span[0] < span[1]]

    def drawn_kwh(self, charger: str, from_s: float = -1e9, to_s: float = 1e9) -> float:
        return sum(kw * (end_s - begin_s) for begin_s, end_s, kw in self.draws(charger, from_s, to_s)) / 3600

    def kw_at(self, time_s: float) -> dict[str, float]:
        """By charger, from this moment on."""
        return {
            name: next((kw for at_s, kw in reversed(own) if at_s <= time_s), 0.0)
            for name, own in self.changes.items()
        }

    @property
    def times_s(self) -> set[float]:
        return {time_s for own in self.changes.values() for time_s, _ in own}


@dataclass(frozen=True)
class Report:
    """One folder of result files."""

    name: str
    span_s: Span  # that the manual says it covers
    summary: dict[str, Any]
    power: Power
    schedule: list[tuple[float, str, float]]  # the rows of schedule.csv


@dataclass(frozen=True)
class Results:
    out: Report
    days: list[Report]  # a single night is its own day
    power: Power  # of all days, one after the other
    metered_kwh: dict[str, float]  # by charger, summed over the windows

    @property
    def reports(self) -> list[Report]:
        return self.days if self.out in self.days else [*self.days, self.out]

    @property
    def estimated(self) -> set[str]:
        return {name for day in self.days for name in day.summary["live"]["estimated"]}


def read_results(out: Path, night: Night) -> Results:
    """`--out` has a long horizon whole, and else the last day."""
    own = _read_report(
        out, [*night.days.values()][-1] if len(night.nights_s) > 1 else (0, night.end_s), night
    )
    days = [own]
    if len(night.days) > 1:
        days = [_read_report(out / "nights" / date, span_s, night) for date, span_s in night.days.items()]
    changes = {name: [row for day in days for row in day.power.changes[name]] for name in night.chargers}
    metered_kwh = dict.fromkeys(changes, 0.0)
    with closing(sqlite3.connect(out / "journal.sqlite")) as journal:
        for name, outside_kwh, slots_kw in journal.execute("SELECT id, outside_kwh, kw FROM meters"):
            total_kw = sum(kw for (kw,) in struct.iter_unpack("<d", slots_kw))
            metered_kwh[name] += outside_kwh + total_kw * night.slot_s / 3600
    return Results(own, days, Power(changes), metered_kwh)


def _read_report(folder: Path, span_s: Span, night: Night) -> Report:
    def rows(name: str) -> list[tuple[float, str, float]]:
        return [(seconds(r["time"], night.start), r["id"], float(r["kw"])) for r in read_rows(folder / name)]

    changes: dict[str, list[tuple[float, float]]] = {name: [] for name in night.chargers}
    for time_s, name, kw in rows("power.csv"):
        changes[name].append((time_s, kw))
    summary = json.loads((folder / "summary.json").read_text())
    return Report(folder.name, span_s, summary, Power(changes), rows("schedule.csv"))
