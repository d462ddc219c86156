"""The faults of a rehearsal, read from a small TOML file. docs/live.md has the format."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta
from operator import itemgetter
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field, ValidationError, field_validator

from valleyfill.chargers.simulated_events import CarBehaviour, Plug, PowerCut, Unplug
from valleyfill.errors import InputError, did_you_mean
from valleyfill.inputs.scenario_file import read_toml
from valleyfill.inputs.settings import SettingsTable
from valleyfill.problem.horizon import Horizon
from valleyfill.simulation.events import Event, LinkChange

VERSION = 1

# The keys that each kind takes, besides `kind` and `at`.
_BOARDS = {"ids", "share"}
_KEYS = {
    "cut_link": _BOARDS | {"minutes"},
    "cut_power": _BOARDS | {"minutes"},
    "stop_coordinator": {"minutes"},
    "slow_car": _BOARDS | {"seconds"},
    "weak_car": _BOARDS | {"draws"},
    "sleeping_car": _BOARDS | {"offers"},
    "unplug": _BOARDS,
}


class Fault(SettingsTable):
    kind: Literal[
        "cut_link", "cut_power", "stop_coordinator", "slow_car", "weak_car", "sleeping_car", "unplug"
    ]
    at: time | None = None
    ids: tuple[str, ...] = ()
    share: float | None = Field(default=None, gt=0, le=1)
    minutes: float | None = Field(default=None, ge=0)
    seconds: float = Field(default=30, gt=0, le=86400)
    draws: float = Field(default=0.8, gt=0, lt=1)
    offers: int = Field(default=255, ge=1, le=255)

    @field_validator("at", mode="before")
    @classmethod
    def _not_seconds(cls, value: object) -> object:
        return "" if isinstance(value, int | float) else value  # 2100 would be read as 00:35


class FaultScript(SettingsTable):
    version: int = Field(default=VERSION, ge=1)
    seed: int = Field(default=0, ge=0)
    fault: tuple[Fault, ...] = ()


class Span(NamedTuple):
    from_s: float  # seconds since the epoch
    to_s: float


@dataclass(frozen=True)
class NightFaults:
    """The faults of one night. All of them are over by its end, so that every meter can be read."""

    events: list[Event]
    outages: list[Span]  # of the coordinator

    def delay_arrivals(self, drivers: Sequence[Event]) -> list[Event]:
        """A driver who finds the charger without power states the need when the power is back."""
        cuts = sorted(
            (e.at_s, e.at_s + e.what.for_s, e.charger) for e in self.events if isinstance(e.what, PowerCut)
        )

        def delayed(event: Event, plug: Plug) -> Event:
            at_s, departure_s = event.at_s, event.at_s + plug.stay_s
            for from_s, to_s, charger in cuts:
                if charger == event.charger and from_s <= at_s < to_s:
                    at_s = min(to_s, departure_s)
            return Event(at_s, event.charger, replace(plug, stay_s=departure_s - at_s))

        return [delayed(event, event.what) if isinstance(event.what, Plug) else event for event in drivers]


def read_faults(path: Path, ids: Sequence[str], night: Horizon) -> FaultScript:
    _, tables = read_toml(path, "faults file", VERSION)
    try:
        script = FaultScript.model_validate(tables)
    except ValidationError as error:
        raise InputError(_explain(error), path) from None
    for number, fault in enumerate(script.fault, 1):
        if cause := _check_fault(fault, ids, night):
            raise InputError(f"[[fault]] number {number}: {cause}", path)
    return script


def draw_faults(script: FaultScript, ids: Sequence[str], night: Horizon, number: int) -> NightFaults:
    """Draws the random chargers and times. The same script, night and `number` always give the same ones."""
    events, outages = list[Event](), list[Span]()
    link_cuts: dict[int, list[Span]] = {}
    car_faults: list[tuple[float, int, Fault]] = []
    for place, fault in enumerate(script.fault):
        random = np.random.default_rng([script.seed, number, place])
        if fault.kind == "stop_coordinator":
            outages.append(_span(fault, night, random))
        for charger in _chargers(fault, ids, random):
            span = _span(fault, night, random)
            match fault.kind:
                case "cut_link":
                    link_cuts.setdefault(charger, []).append(span)
                case "cut_power":
                    events.append(Event(span.from_s, charger, PowerCut(span.to_s - span.from_s)))
                case "unplug":
                    events.append(Event(span.from_s, charger, Unplug()))
                case "slow_car" | "weak_car" | "sleeping_car":
                    car_faults.append((span.from_s, charger, fault))
    for charger, spans in link_cuts.items():
        for from_s, to_s in _merged(spans):
            events += [
                Event(from_s, charger, LinkChange(up=False)),
                Event(to_s, charger, LinkChange(up=True)),
            ]
    cars: dict[int, CarBehaviour] = {}
    for at_s, charger, fault in sorted(car_faults, key=itemgetter(0)):
        cars[charger] = _with_fault(cars.get(charger, CarBehaviour()), fault)
        events.append(Event(at_s, charger, cars[charger]))
    events += [Event(night.end_s, charger, CarBehaviour()) for charger in cars]
    return NightFaults(events, _merged(outages))


def _with_fault(car: CarBehaviour, fault: Fault) -> CarBehaviour:
    if fault.kind == "slow_car":
        return replace(car, delay_s=fault.seconds)
    return (
        replace(car, share=fault.draws)
        if fault.kind == "weak_car"
        else replace(car, wakes_after=fault.offers)
    )


def _explain(error: ValidationError) -> str:
    detail = min(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden")
    location = detail["loc"]
    within = len(location) > 2
    place = f"[[fault]] number {int(location[1]) + 1}: " if within else ""
    key = str(location[2 if within else 0])
    if detail["type"] == "extra_forbidden":
        return (
            f'{place}unknown key "{key}"{did_you_mean(key, (Fault if within else FaultScript).model_fields)}'
        )
    if detail["type"] == "missing":
        return f"{place}{key} is missing"
    shapes = {
        "fault": "must be [[fault]] tables",
        "at": 'must be like "22:30"',
        "ids": 'must be like ["ev1"]',
    }
    return f"{place}{key} {shapes.get(key) or detail['msg'].replace('Input should', 'must')}"


def _check_fault(fault: Fault, ids: Sequence[str], night: Horizon) -> str | None:
    if idle := fault.model_fields_set - _KEYS[fault.kind] - {"kind", "at"}:
        return f"{min(idle)} does not go with {fault.kind}"
    if fault.kind != "stop_coordinator" and bool(fault.ids) == bool(fault.share):
        return "give either ids or share"
    if unknown := sorted(set(fault.ids) - set(ids)):
        return f'the fleet has no charger "{unknown[0]}"{did_you_mean(unknown[0], ids)}'
    if fault.at is not None and _first_time_s(fault.at, night) >= night.end_s:
        return (
            f"{fault.at:%H:%M} is not in the night, {night.time(0):%H:%M} to {night.time(night.slots):%H:%M}"
        )
    return None


def _chargers(fault: Fault, ids: Sequence[str], random: np.random.Generator) -> list[int]:
    if fault.share is None:
        return [ids.index(name) for name in fault.ids]
    return sorted(random.permutation(len(ids))[: math.ceil(round(fault.share * len(ids), 6))].tolist())


def _span(fault: Fault, night: Horizon, random: np.random.Generator) -> Span:
    """Without `at`, a car's fault lasts all night, and any other fault begins at a random moment."""
    if fault.at is not None:
        from_s = min(_first_time_s(fault.at, night), night.end_s)
    elif fault.kind.endswith("_car"):
        from_s = night.start_s
    else:
        from_s = night.start_s + math.floor(random.uniform(0, night.end_s - night.start_s))
    minutes = fault.minutes if fault.minutes is not None else math.inf if fault.kind == "cut_link" else 0
    return Span(from_s, min(from_s + 60 * minutes, night.end_s))


def _first_time_s(at: time, night: Horizon) -> float:
    """When the local clock first shows this time, from the night's start on."""
    start = night.time(0)
    moments = (
        datetime.combine(start.date() + timedelta(days), at, night.zone).timestamp() for days in (0, 1)
    )
    return next(moment for moment in moments if moment >= night.start_s)


def _merged(spans: list[Span]) -> list[Span]:
    merged: list[Span] = []
    for from_s, to_s in sorted(spans):
        if merged and from_s <= merged[-1].to_s:
            merged[-1] = Span(merged[-1].from_s, max(merged[-1].to_s, to_s))
        else:
            merged.append(Span(from_s, to_s))
    return merged
