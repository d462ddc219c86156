"""The tables and keys of scenario.toml."""

import re
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from valleyfill.errors import did_you_mean
from valleyfill.inputs.size_limits import MAX_DAYS, MAX_SLOTS

VERSION = 1
FILE_NAME = r"^[^\x00]+$"
YEARS = range(1980, 2200)  # a year outside this range is a placeholder or a typo


def _named_zone(name: object) -> ZoneInfo:
    if not isinstance(name, str):
        raise ValueError('must be a name in quotes, such as "Europe/Oslo"')
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        known = sorted(available_timezones())
        in_city = [zone for zone in known if zone.casefold().endswith(name.casefold())]
        hint = did_you_mean(in_city[0] if in_city else name, known) or ', such as "Europe/Oslo"'
        raise ValueError(f"is not the name of a time zone{hint}") from None


def fixed_offset(text: str) -> tzinfo | None:
    """Parse an offset such as "UTC+01:00" or "-5". Return None for any other text."""
    offset = re.fullmatch(r"(?:UTC|GMT)?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?", text)
    if not offset:
        return None
    size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
    return timezone(-size if offset[1] == "-" else size)


def _zone_or_offset(name: object) -> tzinfo:
    return fixed_offset(str(name)) or _named_zone(name)


def _start_time(value: object) -> datetime:
    try:
        moment = datetime.fromisoformat(value) if isinstance(value, str) else value
    except ValueError:
        moment = None
    if type(moment) is date:
        moment = datetime.combine(moment, time())
    if not isinstance(moment, datetime) or moment.year not in YEARS:
        raise ValueError("must be a date and time, such as 2026-01-15T19:00:00")
    return moment


def _encoding(name: object) -> object:
    try:
        "a".encode(str(name))
    except (LookupError, ValueError):
        raise ValueError('is not the name of an encoding, such as "cp1252"') from None
    return name


def lower_case(word: object) -> object:
    return word.lower() if isinstance(word, str) else word


class SettingsTable(BaseModel):
    """A table of scenario.toml. An unknown key is an error."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, arbitrary_types_allowed=True, defer_build=True
    )

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_boolean_as_number(cls, value: object, info: ValidationInfo) -> object:
        if isinstance(value, bool) and cls.model_fields[str(info.field_name)].annotation is not bool:
            raise ValueError("cannot be true or false")
        return value


class GroupSettings(SettingsTable):
    """Ranges count the feeder's nodes from 1, in the order of its file, and include both ends."""

    nodes: tuple[int, int]
    voltages: tuple[int, int]


class SpmdsSettings(SettingsTable):
    """Overrides for `spmds` and `spds`, in the paper's units: watts and volts squared."""

    groups: tuple[GroupSettings, ...] = ()
    alpha: float | None = Field(default=None, gt=0)
    beta: float | None = Field(default=None, gt=0)
    tau_primal: float = Field(default=0.98, gt=0, le=1)
    tau_dual: float = Field(default=0.98, gt=0, le=1)
    tolerance: float | None = Field(default=None, gt=0)


class HorizonSettings(SettingsTable):
    start: Annotated[datetime, BeforeValidator(_start_time)]
    timezone: Annotated[ZoneInfo, BeforeValidator(_named_zone)]
    slots: int = Field(ge=1, le=MAX_SLOTS)
    slot_minutes: float = Field(ge=0.01, le=24 * 60)

    @model_validator(mode="after")
    def _not_too_long(self) -> Self:
        if self.slots * self.slot_minutes > MAX_DAYS * 24 * 60:
            raise ValueError(f"is too long: the limit on slots times slot_minutes is {MAX_DAYS} days")
        return self


class FileSettings(SettingsTable):
    """A file's name, and the keys that say how to read it if it is a table."""

    file: str = Field(pattern=FILE_NAME)
    sheet: str | None = None
    encoding: Annotated[str | None, BeforeValidator(_encoding)] = None
    decimal: Literal[".", ","] | None = None
    # Either a map from valleyfill's column names to the file's headers or numbers, or a name for each column.
    columns: dict[str, str | int] | tuple[str, ...] = Field(default_factory=dict)
    where: dict[str, str | int] = Field(default_factory=dict)


class DatedFileSettings(FileSettings):
    date_order: Annotated[Literal["dmy", "mdy", "ymd"] | None, BeforeValidator(lower_case)] = None
    timezone: Annotated[tzinfo | None, BeforeValidator(_zone_or_offset)] = None


def _name_as_settings(name: object) -> object:
    return {"file": name} if isinstance(name, str) else name


# A further file, such as the feeder's loads: either its name, or a TOML table with `file` and other keys.
SecondFile = Annotated[FileSettings | None, BeforeValidator(_name_as_settings)]


class FeederSettings(FileSettings):
    kv: float | None = Field(default=None, ge=0.01, le=800)
    min_voltage_pu: float = Field(default=0.95, gt=0, le=1.2)
    model: Annotated[Literal["ac", "lindistflow"], BeforeValidator(lower_case)] = "ac"
    # For a feeder that is a table:
    loads: SecondFile = None
    source: str | int | None = None
    base_mva: float | None = Field(default=None, ge=1e-6, le=1e6)
    # For an OpenDSS, pandapower or MATPOWER model:
    ratings: bool = False
    generation: float = Field(default=1, ge=0)


class BaselineSettings(DatedFileSettings):
    peak_kw: float | None = Field(default=None, gt=0, le=1e9)
    unit: Annotated[
        Literal["factor", "w", "kw", "mw", "gw", "wh", "kwh", "mwh", "gwh"] | None,
        BeforeValidator(lower_case),
    ] = None
    stamps: Literal["start", "end"] | None = None
    max_gap_minutes: float | None = Field(default=None, ge=0)


class BaselineTable(BaselineSettings):
    """[baseline] names up to two files, which are read by the same keys."""

    file: str = Field(default="", pattern=FILE_NAME)  # the forecast, which a site with a meter may lack
    actual: str = Field(default="", pattern=FILE_NAME)  # what a rehearsal's meter reads

    def settings_of(self, file: str) -> BaselineSettings | None:
        keys = {key: getattr(self, key) for key in self.model_fields_set - {"file", "actual"}}
        return BaselineSettings.model_construct(file=file, **keys) if file else None


class FleetSettings(DatedFileSettings):
    efficiency: float = Field(default=1, ge=0.01, le=1)
    max_kw: float | None = Field(default=None, gt=0, le=1e6)
    min_kw: float = Field(default=0, ge=0)
    place: Literal["loads"] | None = None
    chargers: SecondFile = None

    @model_validator(mode="after")
    def _rates_in_order(self) -> Self:
        if self.max_kw is not None and self.min_kw > self.max_kw:
            raise ValueError("has a min_kw above its max_kw")
        return self
