"""Turns what a source sent into kW and amps, or says why it is no reading."""

import json
import re
from collections.abc import Sequence

from valleyfill.errors import did_you_mean
from valleyfill.inputs.meter_settings import GridLimitSettings, MeterSettings
from valleyfill.meters.base import NO_LIMIT
from valleyfill.meters.latest import SourceError
from valleyfill.wording import quoted

Settings = MeterSettings | GridLimitSettings
Numbers = tuple[float, ...]

MAX_MESSAGE_BYTES = 256 * 1024
# No feeder carries so much. Such a number is a device's mark for "unknown", or was read with the wrong type.
_MAX_KW = _MAX_AMPS = 1e6
_NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_SWITCH_WORDS = {"on": True, "true": True, "off": False, "false": False}


def from_message(settings: Settings, message: bytes) -> tuple[Numbers, Numbers]:
    """The kW and the amps in an MQTT message or an HTTP body, which is a bare value or JSON."""
    if len(message) > MAX_MESSAGE_BYTES:
        raise SourceError(f"sent more than {MAX_MESSAGE_BYTES // 1024} KiB")
    text = message.decode("utf-8-sig", "replace").strip()
    if not text:
        raise SourceError("sent an empty message")
    try:
        content = json.loads(text, parse_int=float)
    except (ValueError, RecursionError):
        if settings.path:
            raise SourceError(f"sent {_shown(text)}, which is not JSON") from None
        content = text
    powers = [_look_up(content, path) for path in settings.path] or [content]
    amps_paths = settings.amps_path if isinstance(settings, MeterSettings) else ()
    return from_values(settings, powers, [_look_up(content, path) for path in amps_paths])


def from_values(
    settings: Settings, powers: Sequence[object], currents: Sequence[object]
) -> tuple[Numbers, Numbers]:
    if isinstance(settings, GridLimitSettings):
        return (_limit_kw(settings, powers[0]),), ()
    kw = tuple(_scaled(value, settings.to_kw, _MAX_KW) for value in powers)
    return kw, tuple(abs(_scaled(value, settings.to_amps, _MAX_AMPS)) for value in currents)


def _limit_kw(settings: GridLimitSettings, value: object) -> float:
    switch = _SWITCH_WORDS.get(str(value).strip().lower())
    if settings.limit_kw is not None:
        if switch is None and _number(value) in (0, 1):
            switch = _number(value) == 1
        if switch is None:
            raise SourceError(f"sent {_shown(value)}, which is neither on nor off")
        return settings.limit_kw if switch == (settings.limit_when == "on") else NO_LIMIT
    if switch is False:
        return NO_LIMIT
    if (kw := _scaled(value, settings.to_kw, _MAX_KW)) < 0:
        raise SourceError(f"sent {_shown(value)}, which is a limit below zero")
    return kw


def _number(value: object) -> float | None:
    if isinstance(value, str):
        return float(value) if _NUMBER.fullmatch(value.strip()) else None
    return float(value) if isinstance(value, int | float) and not isinstance(value, bool) else None


def _scaled(value: object, scale: float, most: float) -> float:
    if (number := _number(value)) is None:
        hint = ". Give the path to one" if isinstance(value, dict | list) else ""
        raise SourceError(f"sent {_shown(value)}, which is not a number{hint}")
    if not abs(number * scale) <= most:  # which also holds for NaN
        raise SourceError(f"sent {_shown(value)}, which cannot be true")
    return number * scale


def _look_up(content: object, path: str) -> object:
    """A step of the path is a key or a list's index. A key may have dots of its own, as "1-0:1.7.0" has."""
    steps = path.split(".")
    while steps:
        if isinstance(content, list):
            content = {str(index): entry for index, entry in enumerate(content)}
        entries = content if isinstance(content, dict) else {}
        taken = next((n for n in range(len(steps), 0, -1) if ".".join(steps[:n]) in entries), 0)
        if not taken:
            hint = did_you_mean(steps[0], [key for key in list(entries)[:200] if key.isprintable()])
            raise SourceError(f"sent nothing at the path {quoted(path)}{hint}")
        content, steps = entries[".".join(steps[:taken])], steps[taken:]
    return content


def _shown(value: object) -> str:
    """Only a short word is quoted. A longer text may be an error page that repeats a secret."""
    if isinstance(value, str):
        return quoted(value) if re.fullmatch(r"[\w.,+ -]{0,20}", value) else "a text"
    if isinstance(value, dict | list):
        return "a JSON object" if isinstance(value, dict) else "a JSON list"
    return f"{value:g}" if isinstance(value, float) else json.dumps(value)
