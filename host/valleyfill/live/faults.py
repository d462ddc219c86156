"""The faults of a rehearsal, read from a small TOML file. docs/live.md has the format."""

import math
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field, ValidationError, field_validator

from valleyfill.chargers.live.events import Event, Link, Plug, PowerCut, Quirks, Unplug
from valleyfill.errors import InputError, did_you_mean
from valleyfill.inputs.limits import MAX_SCENARIO_BYTES
from valleyfill.inputs.settings import SettingsTable
from valleyfill.inputs.text import decode, read_bytes
from valleyfill.problem.horizon import Horizon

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


class Script(SettingsTable):
    version: int = Field(default=VERSION, ge=1)
    seed: int = Field(default=0, ge=0)
    fault: tuple[Fault, ...] = ()


@dataclass(frozen=True)
class Mishaps:
    """What befalls one night. All of it is over by the night's end, so that every meter can be read."""

    events: list[Event]
    outages: list[tuple[float, float]]  # of the coordinator, in seconds since the epoch

    def hold_up(self, drivers: Sequence[Event]) -> list[Event]:
        """A driver who finds the board without power states the need when it is back."""
        cuts = [event for event in self.events if isinstance(event, PowerCut)]
        cuts.sort(key=lambda cut: cut.at_s)

        def later(plug: Plug) -> Plug:
            for cut in cuts:
                if cut.charger == plug.charger and cut.at_s <= plug.at_s < cut.at_s + cut.for_s:
                    plug = replace(plug, at_s=min(cut.at_s + cut.for_s, plug.departure_s))
            return plug

        return [later(event) if isinstance(event, Plug) else event for event in drivers]


def read_script(path: Path, ids: Sequence[str], night: Horizon) -> Script:
    try:
        tables = tomllib.loads(decode(read_bytes(path, MAX_SCENARIO_BYTES), path)[0])
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not valid TOML: {error}", path) from None
    if isinstance(version := tables.get("version"), int) and version > VERSION:
        raise InputError(
            f"this has version {version}, and this valleyfill reads up to {VERSION}: upgrade it", path
        )
    try:
        script = Script.model_validate(tables)
    except ValidationError as error:
        raise InputError(_explain(error), path) from None
    for number, fault in enumerate(script.fault, 1):
        if cause := _objection(fault, ids, night):
            raise InputError(f"[[fault]] number {number}: {cause}", path)
    return script


def mishaps(script: Script, ids: Sequence[str], night: Horizon, number: int) -> Mishaps:
    """The same script, night and `number` always give the same mishaps."""
    found = Mishaps([], [])
    cuts: dict[int, list[tuple[float, float]]] = {}
    habits: list[tuple[float, int, dict[str, float]]] = []
    for place, fault in enumerate(script.fault):
        random = np.random.default_rng([script.seed, number, place])
        if fault.kind == "stop_coordinator":
            found.outages.append(_span(fault, night, random))
        for charger in _chargers(fault, ids, random):
            from_s, to_s = _span(fault, night, random)
            match fault.kind:
                case "cut_link":
                    cuts.setdefault(charger, []).append((from_s, to_s))
                case "cut_power":
                    found.events.append(PowerCut(from_s, charger, to_s - from_s))
                case "unplug":
                    found.events.append(Unplug(from_s, charger))
                case "slow_car":
                    habits.append((from_s, charger, {"delay_s": fault.seconds}))
                case "weak_car":
                    habits.append((from_s, charger, {"share": fault.draws}))
                case "sleeping_car":
                    habits.append((from_s, charger, {"wakes_after": fault.offers}))
    for charger, spans in cuts.items():
        for from_s, to_s in _merged(spans):
            found.events.extend([Link(from_s, charger, up=False), Link(to_s, charger, up=True)])
    quirks: dict[int, Quirks] = {}
    for at_s, charger, habit in sorted(habits, key=lambda entry: entry[0]):
        quirks[charger] = replace(quirks.get(charger, Quirks(at_s, charger)), at_s=at_s, **habit)  # type: ignore[arg-type]
        found.events.append(quirks[charger])
    found.events.extend(Quirks(night.end_s, charger) for charger in quirks)
    return replace(found, outages=_merged(found.outages))


def _explain(error: ValidationError) -> str:
    flaw = min(error.errors(), key=lambda flaw: flaw["type"] != "extra_forbidden")
    location = flaw["loc"]
    within = len(location) > 2
    place = f"[[fault]] number {int(location[1]) + 1}: " if within else ""
    key = str(location[2 if within else 0])
    if flaw["type"] == "extra_forbidden":
        return f'{place}unknown key "{key}"{did_you_mean(key, (Fault if within else Script).model_fields)}'
    if flaw["type"] == "missing":
        return f"{place}{key} is missing"
    shapes = {
        "fault": "must be [[fault]] tables",
        "at": 'must be like "22:30"',
        "ids": 'must be like ["ev1"]',
    }
    return f"{place}{key} {shapes.get(key) or flaw['msg'].replace('Input should', 'must')}"


def _objection(fault: Fault, ids: Sequence[str], night: Horizon) -> str | None:
    if idle := fault.model_fields_set - _KEYS[fault.kind] - {"kind", "at"}:
        return f"{min(idle)} does not go with {fault.kind}"
    if fault.kind != "stop_coordinator" and bool(fault.ids) == bool(fault.share):
        return "give either ids or share"
    if unknown := sorted(set(fault.ids) - set(ids)):
        return f'the fleet has no charger "{unknown[0]}"{did_you_mean(unknown[0], ids)}'
    if fault.at is not None and _moment(fault.at, night) >= night.end_s:
        return (
            f"{fault.at:%H:%M} is not in the night, {night.time(0):%H:%M} to {night.time(night.slots):%H:%M}"
        )
    return None


def _chargers(fault: Fault, ids: Sequence[str], random: np.random.Generator) -> list[int]:
    if fault.share is None:
        return [ids.index(name) for name in fault.ids]
    return sorted(random.permutation(len(ids))[: math.ceil(round(fault.share * len(ids), 6))].tolist())


def _span(fault: Fault, night: Horizon, random: np.random.Generator) -> tuple[float, float]:
    """Without `at`, a car has its habit all night, and anything else strikes at a moment of its own."""
    if fault.at is not None:
        from_s = min(_moment(fault.at, night), night.end_s)
    elif fault.kind.endswith("_car"):
        from_s = night.start_s
    else:
        from_s = night.start_s + math.floor(random.uniform(0, night.end_s - night.start_s))
    minutes = fault.minutes if fault.minutes is not None else math.inf if fault.kind == "cut_link" else 0
    return from_s, min(from_s + 60 * minutes, night.end_s)


def _moment(at: time, night: Horizon) -> float:
    """When the local clock first shows this time, from the night's start on."""
    start = night.time(0)
    moments = (
        datetime.combine(start.date() + timedelta(days), at, night.zone).timestamp() for days in (0, 1)
    )
    return next(moment for moment in moments if moment >= night.start_s)


def _merged(spans: list[tuple[float, float]]) -> list[tuple[float, float]]:
    merged: list[tuple[float, float]] = []
    for from_s, to_s in sorted(spans):
        if merged and from_s <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], to_s)
        else:
            merged.append((from_s, to_s))
    return merged
