"""Reads scenario.toml, and explains a validation error by the key and the line that caused it."""

import json
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import get_args

from pydantic import Field, ValidationError
from pydantic_core import ErrorDetails

from valleyfill.errors import InputError, did_you_mean
from valleyfill.inputs.meter_settings import GridLimitSettings, MeterSettings
from valleyfill.inputs.settings import (
    VERSION,
    BaselineTable,
    FeederSettings,
    FleetSettings,
    HorizonSettings,
    SettingsTable,
    SpmdsSettings,
)
from valleyfill.inputs.size_limits import MAX_SCENARIO_BYTES
from valleyfill.inputs.text import decode, read_bytes

_EXPECTED_FORMS = {
    "columns": 'must be like { arrival = "Plugged in" }, or a list that names every column',
    "where": 'must be like { site = "North" }',
    "source": "must be the name of a bus",
    "file": "must be the name of a file, in quotes",
    "actual": "must be the name of a file, in quotes",
    "credentials": "must be the name of a file, in quotes",
    "nodes": "must be [first, last]",
    "voltages": "must be [first, last]",
    "groups": "must be written as [[spmds.groups]] tables",
}
_SECRETS = ("username", "password")


class ScenarioSettings(SettingsTable):
    version: int = Field(default=VERSION, ge=1, le=VERSION)
    horizon: HorizonSettings
    feeder: FeederSettings
    baseline: BaselineTable = Field(default_factory=BaselineTable)
    fleet: FleetSettings
    meter: MeterSettings | None = None
    grid_limit: GridLimitSettings | None = None
    spmds: SpmdsSettings = Field(default_factory=SpmdsSettings)


def read_settings(path: Path) -> ScenarioSettings:
    text, tables = read_toml(path, "scenario", VERSION)
    try:
        settings = ScenarioSettings.model_validate(tables)
    except ValidationError as error:
        # A misspelt key is reported both as unknown and as missing. The first is the more useful message.
        problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        keys, known = _keys_of(problem["loc"])
        raise InputError(_explain(problem, keys, known), path, _row_of(keys, text)) from None
    if not (settings.baseline.file or settings.baseline.actual or settings.meter):
        missing = "[baseline] file" if "baseline" in tables else "[baseline]"
        cause = f"{missing} is missing. Only a site with a [meter] can do without"
        raise InputError(cause, path, _row_of(["baseline"], text))
    return settings


def read_toml(path: Path, what: str, newest: int) -> tuple[str, dict[str, object]]:
    """Return the text and the tables of a file, unless its version is newer than `newest`."""
    text = re.sub(r"\r\n?", "\n", decode(read_bytes(path, MAX_SCENARIO_BYTES), path)[0])
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r" \(at line (\d+), column \d+\)", str(error))
        row = int(place[1]) if place else None
        line = text.split("\n")[row - 1].strip() if row else ""
        hint = ""
        if "\\" in line:
            hint = ". Write a path with / in place of \\"
        elif line.startswith("start"):
            hint = ". Write a time as 2026-01-15T19:00:00"
        cause = str(error).replace(place[0], "") if place else str(error)
        raise InputError(f"this is not a valid TOML {what}: {cause}{hint}", path, row) from None
    if isinstance(version := tables.get("version"), int) and version > newest:
        cause = f"this {what} has version {version}, and this valleyfill reads up to {newest}: upgrade it"
        raise InputError(cause, path)
    return text, tables


def _table_of(annotation: object) -> type[SettingsTable] | None:
    kinds = (annotation, *get_args(annotation))
    return next((kind for kind in kinds if isinstance(kind, type) and issubclass(kind, SettingsTable)), None)


def _keys_of(location: Sequence[int | str]) -> tuple[list[str], list[str]]:
    """Return the path of keys that leads to an error, and the valid keys of the last table on that path."""
    keys: list[str] = []
    known: list[str] = []
    table: type[SettingsTable] | None = ScenarioSettings
    for key in location:
        if table and isinstance(key, str):
            keys, known = [*keys, key], list(table.model_fields)
            table = _table_of(table.model_fields[key].annotation) if key in known else None
    return keys, known


def _explain(problem: ErrorDetails, keys: list[str], known: list[str]) -> str:
    *tables, key = keys
    name = f"[{'.'.join(tables)}] {key}" if tables else key if key == "version" else f"[{key}]"
    if problem["type"] == "extra_forbidden":
        return f'unknown key "{key}"' + (f" in [{'.'.join(tables)}]" if tables else "") + _hint(key, known)
    if problem["type"] == "missing" and key not in ("nodes", "voltages"):
        return f"{name} is missing"
    if problem["type"] == "model_type" and key not in _EXPECTED_FORMS:
        return f"{name} must be a table of keys"
    rule = _EXPECTED_FORMS.get(key) or re.sub("^Value error, ", "", problem["msg"]).replace(
        "Input should", "must"
    )
    rule = rule.replace("less than or equal to", "at most").replace("greater than or equal to", "at least")
    if key == "slots" and problem["type"] == "less_than_equal":
        rule += ", the limit on a horizon's size"
    may_hold_secret = key == "url"
    if isinstance(problem["input"], dict | list) or key in _EXPECTED_FORMS or may_hold_secret:
        return f"{name} {rule}"
    return f"{name} = {json.dumps(problem['input'], default=str, ensure_ascii=False)[:80]} {rule}"


def _hint(key: str, known: list[str]) -> str:
    if key in _SECRETS and "credentials" in known:
        return ': put it in a file of its own, and name that as credentials = "FILE"'
    sections = [
        f"[{name}]"
        for name, field in ScenarioSettings.model_fields.items()
        if (table := _table_of(field.annotation)) and key in table.model_fields
    ]
    if sections:
        return f": it belongs in {' or '.join(sections)}"
    longer = [name for name in known if name.startswith(key.lower() + "_")]
    nearest = did_you_mean(longer[0] if longer else key.lower(), known)
    return nearest or f"; the keys here are {', '.join(known)}"


def _row_of(keys: list[str], text: str) -> int | None:
    """Find the line that sets a key, if there is exactly one."""
    wanted, table, rows = ".".join(keys), "", []
    for row, line in enumerate(text.split("\n"), 1):
        if heading := re.match(r"\s*\[+\s*([\w.-]+)\s*\]", line):
            table = heading[1]
            rows += [row] * (table == wanted)
        elif key := re.match(r"\s*([\w.-]+)\s*=", line):
            rows += [row] * (f"{table}.{key[1]}".lstrip(".") == wanted)
    return rows[0] if len(rows) == 1 else None
