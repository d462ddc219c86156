"""Reads and checks the faults file of a rehearsal. docs/rehearsals.md has its format."""

from collections.abc import Sequence
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import NamedTuple

from pydantic import Field, ValidationError, field_validator

from valleyfill.chargers.hardware import OUTPUTS
from valleyfill.errors import InputError, did_you_mean
from valleyfill.inputs.scenario_file import read_toml
from valleyfill.inputs.settings import SettingsTable
from valleyfill.problem.horizon import Horizon

VERSION = 1
_MOST_CAR_KW = 1000


class FaultKind(NamedTuple):
    words: str  # what happens, with the fault's keys in braces
    keys: tuple[str, ...] = ()  # its own, besides `kind`, `at`, `ids` and `share`
    outputs: Sequence[str] = OUTPUTS  # that can play it
    all_night: bool = False  # without `at` it begins with the night, and not at a random moment
    at_chargers: bool = True  # it names its chargers; any other is of the whole site


_REAL, _OPENEVSE = ("openevse", "pilot"), ("openevse",)
KINDS = {
    "cut_link": FaultKind("the link is cut", ("minutes",)),
    "cut_power": FaultKind("the power is cut", ("minutes",)),
    "stop_coordinator": FaultKind("the coordinator stops", ("minutes",), at_chargers=False),
    "unplug": FaultKind("the driver leaves early"),
    "slow_car": FaultKind("the car follows an increase {seconds:g} s late", ("seconds",), all_night=True),
    "weak_car": FaultKind("the car draws {draws:.0%} of its offer", ("draws",), all_night=True),
    "sleeping_car": FaultKind("the car sleeps after a pause", ("offers",), all_night=True),
    "limited_car": FaultKind("the car draws at most {kw:g} kW", ("kw",), all_night=True),
    "full_car": FaultKind("the battery is full after {kwh:g} kWh", ("kwh",), _REAL, all_night=True),
    "timer_car": FaultKind("the car's timer waits until {until:%H:%M}", ("until",), _REAL, all_night=True),
    "single_phase_car": FaultKind("the car charges on one phase", ("stated",), _REAL, all_night=True),
    "preheat": FaultKind("the car preheats with {kw:g} kW", ("minutes", "kw"), _REAL, all_night=True),
    "reseat_plug": FaultKind("the plug is out for {seconds:g} s", ("seconds",), _REAL),
    "short_pilot": FaultKind("the pilot is shorted for {ms} ms", ("ms",), ("pilot",)),
    "meter_glitch": FaultKind("the controller's energy reads zero once", (), _OPENEVSE),
    "stop_button": FaultKind("the controller's stop button is pressed", ("minutes",), _OPENEVSE),
    "restart_controller": FaultKind("the controller restarts", (), _OPENEVSE),
    "capped_controller": FaultKind(
        "the controller is capped at {amps} A", ("amps",), _OPENEVSE, all_night=True
    ),
    "until_full": FaultKind(
        "the driver asks for a full battery, which takes {kwh:g} kWh", ("kwh",), _REAL, all_night=True
    ),
    "charge_now": FaultKind("the driver asks to charge now", all_night=True),
    "silent_meter": FaultKind("the site's meter goes silent", ("minutes",), at_chargers=False),
    "frozen_meter": FaultKind("the site's meter repeats one reading", ("minutes",), at_chargers=False),
    "wrong_meter": FaultKind(
        "the site's meter reads {scale:g} times the load", ("minutes", "scale"), at_chargers=False
    ),
    "grid_limit": FaultKind(
        "the grid operator sets a limit of {kw:g} kW", ("minutes", "kw"), at_chargers=False
    ),
    "silent_limit": FaultKind("the limit signal goes silent", ("minutes",), at_chargers=False),
}
_REQUIRED_KEYS = {"limited_car": "kw", "timer_car": "until", "until_full": "kwh", "grid_limit": "kw"}
_NEED_A_METER = "silent_meter", "frozen_meter", "wrong_meter"


class Fault(SettingsTable):
    kind: str
    at: time | None = None
    ids: tuple[str, ...] = ()
    share: float | None = Field(default=None, gt=0, le=1)
    minutes: float | None = Field(default=None, ge=0)
    seconds: float = Field(default=30, gt=0, le=86400)
    draws: float = Field(default=0.8, gt=0, lt=1)
    offers: int = Field(default=255, ge=1, le=255)
    kwh: float = Field(default=8, gt=0, le=1000)
    kw: float = Field(default=3, ge=0, le=1e6)
    scale: float = Field(default=0, ge=-1e6, le=1e6)
    until: time | None = None
    stated: bool = False
    ms: int = Field(default=80, ge=1, le=86400000)
    amps: int = Field(default=6, ge=6, le=80)

    @field_validator("at", "until", mode="before")
    @classmethod
    def _not_seconds(cls, value: object) -> object:
        return "" if isinstance(value, int | float) else value  # 2100 would be read as 00:35


class FaultScript(SettingsTable):
    version: int = Field(default=VERSION, ge=1)
    seed: int = Field(default=0, ge=0)
    fault: tuple[Fault, ...] = ()


def read_faults(
    path: Path, ids: Sequence[str], night: Horizon, output: str, *, has_meter: bool = False
) -> FaultScript:
    _, tables = read_toml(path, "faults file", VERSION)
    try:
        script = FaultScript.model_validate(tables)
    except ValidationError as error:
        raise InputError(_explain(error), path) from None
    for number, fault in enumerate(script.fault, 1):
        cause = _check_keys(fault) or _check_fit(fault, ids, night, output)
        if not cause and fault.kind in _NEED_A_METER and not has_meter:
            cause = f"{fault.kind} needs a meter. Give the scenario a [meter] or a [baseline] actual"
        if cause:
            raise InputError(f"[[fault]] number {number}: {cause}", path)
    return script


def first_time_s(at: time, night: Horizon) -> float:
    """When the local clock first shows this time, from the night's start on."""
    start = night.time(0)
    moments = (
        datetime.combine(start.date() + timedelta(days), at, night.zone).timestamp() for days in (0, 1)
    )
    return next(moment for moment in moments if moment >= night.start_s)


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
        "until": 'must be like "03:00"',
        "ids": 'must be like ["ev1"]',
        "stated": "must be true or false",
    }
    return f"{place}{key} {shapes.get(key) or detail['msg'].replace('Input should', 'must')}"


def _check_keys(fault: Fault) -> str | None:
    if fault.kind not in KINDS:
        known = ", ".join(map(repr, KINDS))
        return f'kind must be {known}, not "{fault.kind}"{did_you_mean(fault.kind, KINDS)}'
    at_chargers = KINDS[fault.kind].at_chargers
    keys = {"kind", "at", *KINDS[fault.kind].keys, *("ids", "share") * at_chargers}
    if idle := fault.model_fields_set - keys:
        return f"{min(idle)} does not go with {fault.kind}"
    if at_chargers and bool(fault.ids) == bool(fault.share):
        return "give either ids or share"
    if (required := _REQUIRED_KEYS.get(fault.kind)) and required not in fault.model_fields_set:
        return f"{required} is missing, and {fault.kind} needs it"
    if at_chargers and not 0 < fault.kw <= _MOST_CAR_KW:
        return f"kw must be above 0, and at most {_MOST_CAR_KW}"
    return None


def _check_fit(fault: Fault, ids: Sequence[str], night: Horizon, output: str) -> str | None:
    if output not in (outputs := KINDS[fault.kind].outputs):
        return f"the {output} output cannot play {fault.kind}. Use --output {' or --output '.join(outputs)}"
    if unknown := sorted(set(fault.ids) - set(ids)):
        return f'the fleet has no charger "{unknown[0]}"{did_you_mean(unknown[0], ids)}'
    for moment in fault.at, fault.until:
        if moment is not None and first_time_s(moment, night) >= night.end_s:
            hours = f"{night.time(0):%H:%M} to {night.time(night.slots):%H:%M}"
            return f"{moment:%H:%M} is not in the night, {hours}"
    from_s = night.start_s if fault.at is None else first_time_s(fault.at, night)
    if fault.until is not None and first_time_s(fault.until, night) <= from_s:
        return f"until must be later than {fault.at or night.time(0):%H:%M}, when the fault begins"
    return None
