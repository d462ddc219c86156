"""Reads a generated night and its results. All times are seconds from the night's start."""

import csv
import json
import sqlite3
import struct
import tomllib
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple


class Failure(NamedTuple):
    kind: str
    text: str


class Line(NamedTuple):
    from_bus: str
    to_bus: str
    ohm: complex
    load_kva: complex  # nominal, at `to_bus`
    limit_kw: float  # infinite if it has none


class Stay(NamedTuple):
    id: str
    bus: str
    arrival_s: float
    departure_s: float  # as the driver stated it
    request_kwh: float  # at the grid
    max_kw: float
    min_kw: float
    phases: int

    @property
    def need_kwh(self) -> float:
        return min(self.request_kwh, self.max_kw * (self.departure_s - self.arrival_s) / 3600)

    @property
    def six_amps_kw(self) -> float:
        return 6 * 0.230 * self.phases


@dataclass(frozen=True)
class Night:
    start: datetime
    slot_s: float
    factors: list[float]  # of the nominal loads, in each slot
    lines: list[Line]  # each comes after the one that feeds it
    kv: float
    model: str
    min_voltage_pu: float
    stays: list[Stay]  # all lie within the night
    output: str
    faults: list[dict[str, Any]]  # the file's tables, with `at_s` added to each

    @property
    def edges_s(self) -> list[float]:
        return [slot * self.slot_s for slot in range(len(self.factors) + 1)]

    @property
    def chargers(self) -> dict[str, Stay]:
        """The stay with the highest rating at each."""
        return {stay.id: stay for stay in sorted(self.stays, key=lambda stay: stay.max_kw)}

    def faults_at(self, charger: str, *kinds: str) -> list[dict[str, Any]]:
        return [fault for fault in self.faults if fault["kind"] in kinds and charger in fault["ids"]]

    def dead_spans_s(self, charger: str) -> list[tuple[float, float]]:
        """When this charger's OpenEVSE controller carries on without its board."""
        cuts = self.faults_at(charger, "cut_power") if self.output == "openevse" else []
        return [(cut["at_s"], cut["at_s"] + 60 * cut["minutes"]) for cut in cuts]

    def clock(self, time_s: float) -> str:
        return f"{self.start + timedelta(seconds=time_s):%H:%M:%S}"


@dataclass(frozen=True)
class Results:
    summary: dict[str, Any]
    power: dict[str, list[tuple[float, float]]]  # by charger: the time and the kW of each change
    schedule_kw: dict[str, list[float]]  # by charger, in each slot
    metered_kwh: dict[str, float]  # by charger

    def draws(self, charger: str, from_s: float, to_s: float) -> list[tuple[float, float, float]]:
        """The start, end and kW of each steady draw in this time, with the pauses between them."""
        changes = pairwise([*self.power[charger], (float("inf"), 0.0)])
        spans = [(max(begin_s, from_s), min(end_s, to_s), kw) for (begin_s, kw), (end_s, _) in changes]
        return [span for span in spans if span[0] < span[1]]

    def drawn_kwh(self, charger: str, from_s: float = -1e9, to_s: float = 1e9) -> float:
        return sum(kw * (end_s - begin_s) for begin_s, end_s, kw in self.draws(charger, from_s, to_s)) / 3600


def read_night(folder: Path) -> Night:
    scenario = tomllib.loads((folder / "scenario.toml").read_text())
    horizon, feeder = scenario["horizon"], scenario["feeder"]
    start = datetime.fromisoformat(horizon["start"])
    faults = tomllib.loads((folder / "faults.toml").read_text()).get("fault", [])
    for fault in faults:
        at = time.fromisoformat(fault["at"]) if "at" in fault else start.time()
        fault["at_s"] = (datetime.combine(start, at, start.tzinfo) - start).total_seconds() % 86400
    lines = [
        Line(
            row["from"],
            row["to"],
            complex(float(row["r_ohm"]), float(row["x_ohm"])),
            complex(float(row["load_kw"]), float(row["load_kvar"])),
            float(row["limit_kw"] or "inf"),
        )
        for row in _rows(folder / "feeder.csv")
    ]
    stays = [
        Stay(
            row["id"],
            row["bus"],
            _seconds(row["arrival"], start),
            _seconds(row["departure"], start),
            float(row["energy_kwh"]) / float(row["efficiency"]),
            float(row["max_kw"]),
            float(row["min_kw"]),
            int(row["phases"]),
        )
        for row in _rows(folder / "fleet.csv")
    ]
    return Night(
        start=start,
        slot_s=60 * horizon["slot_minutes"],
        factors=[float(row["factor"]) for row in _rows(folder / "baseline.csv")],
        lines=lines,
        kv=feeder["kv"],
        model=feeder["model"],
        min_voltage_pu=feeder["min_voltage_pu"],
        stays=stays,
        output=json.loads((folder / "soak.json").read_text())["output"],
        faults=faults,
    )


def read_results(out: Path, night: Night) -> Results:
    power: dict[str, list[tuple[float, float]]] = {name: [] for name in night.chargers}
    for row in _rows(out / "power.csv"):
        power[row["id"]].append((_seconds(row["time"], night.start), float(row["kw"])))
    schedule_kw = {name: [0.0] * len(night.factors) for name in power}
    for row in _rows(out / "schedule.csv"):
        schedule_kw[row["id"]][round(_seconds(row["time"], night.start) / night.slot_s)] += float(row["kw"])
    metered_kwh = dict.fromkeys(power, 0.0)
    with closing(sqlite3.connect(out / "journal.sqlite")) as journal:
        for name, outside_kwh, slots_kw in journal.execute("SELECT id, outside_kwh, kw FROM meters"):
            total_kw = sum(kw for (kw,) in struct.iter_unpack("<d", slots_kw))
            metered_kwh[name] += outside_kwh + total_kw * night.slot_s / 3600
    return Results(json.loads((out / "summary.json").read_text()), power, schedule_kw, metered_kwh)


def _rows(path: Path) -> list[dict[str, str]]:
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def _seconds(text: str, start: datetime) -> float:
    return (datetime.fromisoformat(text) - start).total_seconds()
