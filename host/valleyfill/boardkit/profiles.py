"""A profile describes one kind of board. Each is a file in boards/, and a user may bring another."""

import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator
from pydantic_core import PydanticCustomError

from valleyfill.errors import InputError, did_you_mean
from valleyfill.files import BOARDS
from vfwire import settings

VERSION = 1
DEFAULT_BOARD = "pico"
SENSE_RANGE_RULE = "give two readings from 0 to 65535, the lower one first"


class BoardProfile(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    name: str  # the file's name without .toml
    version: int = VERSION
    title: str
    machine: re.Pattern[str]  # searched for in the board's sys.implementation._machine
    heap_bytes: int = Field(gt=0)
    heap_source: str
    rows: int = Field(default=128, ge=1, le=4096)  # of the board's slice
    slots: int = Field(default=96, ge=1, le=4096)
    link: Literal["repl", "uart", "rs485"] = "repl"
    image: str = ""
    ulab_image: str = ""
    pins: dict[str, dict[str, int]] = {}  # for "bus", and for each kind of output
    sense_range: tuple[int, int] | None = None  # what the ADC reads when the pilot is at -12 V and at +12 V

    @field_validator("sense_range")
    @classmethod
    def _check_sense_range(cls, readings: tuple[int, int]) -> tuple[int, int]:
        if not is_sense_range(readings):
            raise PydanticCustomError("sense_range", SENSE_RANGE_RULE)
        return readings


def is_sense_range(readings: tuple[int, int]) -> bool:
    return 0 <= readings[0] < readings[1] <= 0xFFFF


def load_profile(name: str) -> BoardProfile:
    """A bundled board by its name, or any board by the path of its file."""
    if name.endswith(".toml"):
        return _read(Path(name))
    known = {path.stem: path for path in sorted(BOARDS.glob("*.toml"))}
    if name.lower() not in known:
        raise InputError(
            f'there is no board "{name}"{did_you_mean(name.lower(), known)}. '
            f"Choose from {', '.join(known)}, or give the path of a .toml file"
        )
    return _read(known[name.lower()])


def all_profiles() -> list[BoardProfile]:
    return [_read(path) for path in sorted(BOARDS.glob("*.toml"), key=lambda path: path.stem)]


def recognize(machine: str) -> BoardProfile | None:
    return next((profile for profile in all_profiles() if profile.machine.search(machine)), None)


def settings_file(
    board_id: str, key: bytes, address: int, profile: BoardProfile | None, others: Mapping[str, Any]
) -> bytes:
    """A board's settings. `others` are further keys, which override the profile's."""
    identity = {"version": settings.VERSION, "id": board_id, "key": key.hex(), "address": address}
    sizes = {"board": profile.name, "rows": profile.rows, "slots": profile.slots} if profile else {}
    return json.dumps({**identity, **sizes, **others}, ensure_ascii=False, separators=(",", ":")).encode()


def _read(path: Path) -> BoardProfile:
    try:
        table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(error.strerror or str(error), path) from error
    except ValueError as error:
        raise InputError(f"not valid TOML: {error}", path) from error
    version = table.get("version", VERSION)
    if isinstance(version, int) and version > VERSION:
        raise InputError(f"it has version {version}, and this valleyfill reads up to {VERSION}", path)
    for key in table.keys() - BoardProfile.model_fields.keys():
        raise InputError(f'unknown key "{key}"{did_you_mean(key, BoardProfile.model_fields)}', path)
    try:
        return BoardProfile.model_validate(table | {"name": path.stem})
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{'.'.join(map(str, first['loc']))}: {first['msg'].lower()}", path) from error
