"""Reads a generated night, which may be a run of several days. All times are seconds from its start."""

import csv
import json
import math
import tomllib
from bisect import bisect_right
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from functools import cached_property
from itertools import count, pairwise, takewhile
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

Span = tuple[float, float]
Fault = dict[str, Any]  # a table of the faults file, with `at_s` and `to_s` added


class Line(NamedTuple):
    """A line or a fuse."""

    from_bus: str
    to_bus: str
    ohm: complex
    load_kva: complex  # nominal, at `to_bus`
    limit: float  # a line's kW, which are infinite if it has no rating, or a fuse's amps


class Load(NamedTuple):
    """All that is not a charger."""

    factor: float  # of the nominal loads
    phases_kw: tuple[tuple[str, float], ...] = ()  # each replaces a third of a board's load, as in "b1.2"


class Curve(NamedTuple):
    times_s: list[float]
    loads: list[Load]  # each holds until the next

    def at(self, time_s: float) -> Load:
        return self.loads[max(bisect_right(self.times_s, time_s) - 1, 0)]

    def mean(self, from_s: float, to_s: float) -> Load:
        edges_s = [from_s, *(s for s in self.times_s if from_s < s < to_s), to_s]
        parts = [((b - a) / (to_s - from_s), self.at(a)) for a, b in pairwise(edges_s)]
        names = [name for name, _ in self.loads[0].phases_kw]
        return Load(
            sum(share * load.factor for share, load in parts),
            tuple((n, sum(share * dict(load.phases_kw)[n] for share, load in parts)) for n in names),
        )


class Stay(NamedTuple):
    id: str
    bus: str
    phase: int | None  # of a single-phase charger behind fuses
    arrival_s: float
    departure_s: float  # as the driver stated it, or the run's end if that comes first
    request_kwh: float  # at the grid
    max_kw: float
    min_kw: float
    phases: int
    after_the_run_s: float  # how much of the stay was cut off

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
    nights_s: list[Span]  # the horizon, and its repetitions
    days: dict[str, Span]  # by the date that names their folder
    forecast: Curve
    has_baseline: bool  # otherwise the forecast is the nominal load
    actual: Curve | None  # a site that has this has a meter
    lines: list[Line]  # each comes after the one that feeds it
    on_fuses: bool
    kv: float
    model: str
    min_voltage_pu: float
    caps_feeder: bool  # the operator's limit counts the other load too
    stays: list[Stay]  # of all nights; those after the run's end have no length
    output: str
    faults: list[Fault]  # of all nights

    @property
    def end_s(self) -> float:
        return self.nights_s[-1][1]

    @property
    def truth(self) -> Curve:
        return self.actual or self.forecast

    @cached_property
    def chargers(self) -> dict[str, Stay]:
        """The stay with the highest rating at each."""
        return {stay.id: stay for stay in sorted(self.stays, key=lambda stay: stay.max_kw)}

    def edges_s(self, from_s: float, to_s: float) -> list[float]:
        return [from_s + slot * self.slot_s for slot in range(round((to_s - from_s) / self.slot_s) + 1)]

    def faults_at(self, charger: str, *kinds: str) -> list[Fault]:
        return [fault for fault in self.faults if fault["kind"] in kinds and charger in fault["ids"]]

    def faults_during(self, from_s: float, to_s: float, *kinds: str) -> list[Fault]:
        """Those that hold at any moment of this time, which may be a single moment."""
        return [f for f in self.faults if f["kind"] in kinds and f["at_s"] <= to_s and from_s < f["to_s"]]

    def operators_limit_kw(self, time_s: float) -> float:
        return min((f["kw"] for f in self.faults_during(time_s, time_s, "grid_limit")), default=math.inf)

    def dead_spans_s(self, charger: str) -> list[Span]:
        """When this charger's OpenEVSE controller carries on without its board."""
        cuts = self.faults_at(charger, "cut_power") if self.output == "openevse" else []
        return [(cut["at_s"], cut["to_s"]) for cut in cuts]

    def clock(self, time_s: float) -> str:
        local = datetime.fromtimestamp(self.start.timestamp() + time_s, self.start.tzinfo)
        return f"{local:%d %b %H:%M:%S}" if len(self.days) > 1 else f"{local:%H:%M:%S}"


def read_night(folder: Path) -> Night:
    scenario = tomllib.loads((folder / "scenario.toml").read_text())
    settings = json.loads((folder / "soak.json").read_text())
    horizon, feeder, curves = scenario["horizon"], scenario["feeder"], scenario["baseline"]
    start = datetime.fromisoformat(horizon["start"]).astimezone(ZoneInfo(horizon["timezone"]))
    slot_s = 60 * horizon["slot_minutes"]

    def day_s(number: int) -> float:
        """Days go by the local clock."""
        return (start + timedelta(days=number)).timestamp() - start.timestamp()

    nights_s = [(day_s(n), day_s(n) + horizon["slots"] * slot_s) for n in range(settings["nights"])]
    ends_s = [end_s for _, end_s in nights_s]
    if len(nights_s) == 1:
        ends_s[:0] = takewhile(lambda s: s < nights_s[0][1], map(day_s, count(1)))
    days = {f"{start + timedelta(days=n):%Y-%m-%d}": span for n, span in enumerate(pairwise([0.0, *ends_s]))}

    forecast = _read_curve(folder / curves["file"], start) if "file" in curves else Curve([0], [Load(1)])
    if "file" in curves and forecast.times_s[-1] < nights_s[0][1]:
        forecast = _repeated(forecast, nights_s)
    lines = read_rows(folder / "feeder.csv")
    faults = tomllib.loads((folder / "faults.toml").read_text()).get("fault", [])
    return Night(
        start=start,
        slot_s=slot_s,
        nights_s=nights_s,
        days=days,
        forecast=forecast,
        has_baseline="file" in curves,
        actual=_read_curve(folder / curves["actual"], start) if "actual" in curves else None,
        lines=[_line(row) for row in lines],
        on_fuses="r_ohm" not in lines[0],
        kv=feeder["kv"],
        model=feeder.get("model", ""),
        min_voltage_pu=feeder.get("min_voltage_pu", 0),
        caps_feeder=scenario.get("grid_limit", {}).get("caps") == "feeder",
        stays=[
            _stay(row, start, later_s, ends_s[-1])
            for later_s, _ in nights_s
            for row in read_rows(folder / "fleet.csv")
        ],
        output=settings["output"],
        faults=[_timed(fault, start, night_s) for night_s in nights_s for fault in faults],
    )


def read_rows(path: Path) -> list[dict[str, str]]:
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def seconds(text: str, start: datetime) -> float:
    return (datetime.fromisoformat(text) - start.astimezone(UTC)).total_seconds()


def _line(row: dict[str, str]) -> Line:
    ohm = complex(float(row.get("r_ohm", 0)), float(row.get("x_ohm", 0)))
    load_kva = complex(float(row["load_kw"]), float(row.get("load_kvar", 0)))
    return Line(row["from"], row["to"], ohm, load_kva, float(row.get("limit_a") or row["limit_kw"] or "inf"))


def _read_curve(path: Path, start: datetime) -> Curve:
    rows = read_rows(path)
    loads = [Load(float(row["factor"]), tuple((n, float(row[n])) for n in row if "." in n)) for row in rows]
    return Curve([seconds(row["time"], start) for row in rows], loads)


def _repeated(own: Curve, nights_s: list[Span]) -> Curve:
    """A baseline of one night serves for every night, and its highest slot for the hours between them."""
    steps: dict[float, Load] = {}
    for from_s, to_s in nights_s:
        steps |= {from_s + time_s: load for time_s, load in zip(*own, strict=True)} | {to_s: max(own.loads)}
    return Curve(list(steps), list(steps.values()))


def _stay(row: dict[str, str], start: datetime, later_s: float, end_s: float) -> Stay:
    arrival_s, departure_s = (seconds(row[key], start) + later_s for key in ("arrival", "departure"))
    bus, _, phase = row["bus"].partition(".")
    return Stay(
        id=row["id"],
        bus=bus,
        phase=int(phase[-1]) if phase else None,
        arrival_s=min(arrival_s, end_s),
        departure_s=min(departure_s, end_s),
        request_kwh=float(row["energy_kwh"]) / float(row["efficiency"]),
        max_kw=float(row["max_kw"]),
        min_kw=float(row["min_kw"]),
        phases=int(row["phases"]),
        after_the_run_s=max(departure_s - max(arrival_s, end_s), 0),
    )


def _timed(fault: Fault, start: datetime, night_s: Span) -> Fault:
    """A fault is played in each night, when the clock first shows its time, and ends with that night."""
    at_s, end_s = night_s
    if "at" in fault:
        date = datetime.fromtimestamp(start.timestamp() + at_s, start.tzinfo).date()
        local = (
            datetime.combine(date + timedelta(n), time.fromisoformat(fault["at"]), start.tzinfo)
            for n in (0, 1)
        )
        at_s = min(end_s, *(s for each in local if (s := each.timestamp() - start.timestamp()) >= night_s[0]))
    return fault | {"at_s": at_s, "to_s": min(at_s + 60 * fault.get("minutes", math.inf), end_s)}
