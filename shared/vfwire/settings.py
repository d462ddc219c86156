"""A board's settings file, which `flash` writes and the firmware reads. docs/protocol.md lists its keys."""

import json

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

FILE = "valleyfill.json"
VERSION = 1
SLOTS = 96  # unless the settings ask for more
MAX_ID_BYTES = 96
MAX_BUS_ADDRESS = 250


def load(path: str = FILE) -> "dict[str, Any]":
    with open(path, "rb") as file:
        return complete(json.loads(file.read()))


def complete(given: "dict[str, Any]") -> "dict[str, Any]":
    """The settings with their defaults filled in."""
    if given.get("version") != VERSION:
        raise ValueError("the settings are of another version. Flash the board again")
    settings: dict[str, Any] = {"address": 1, "rows": 128, "slots": SLOTS, "max_stays": 8, "board": ""}
    settings["link"], settings["output"] = {"kind": "repl"}, None
    settings.update(given)
    if len(given.get("key", "")) != 64 or not 0 < len(given.get("id", "").encode()) <= MAX_ID_BYTES:
        raise ValueError("the settings lack an id or a key. Flash the board again")
    return settings
