"""Builds a charger from its settings, in the same way on a board and in the emulator."""

import sys

from vfcharger.charger import Charger

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from vfcharger.charger import Platform


def describe_runtime() -> str:
    major, minor, patch = sys.implementation.version[:3]
    return "MicroPython %d.%d.%d on %s" % (major, minor, patch, sys.platform)


def start(settings: "dict[str, Any]", platform: "Platform") -> "tuple[Charger, Callable[[], None] | None]":
    """Returns the charger and, if it has an output, the function that pauses the car before a shutdown."""
    charger = Charger(settings, platform)
    if not settings["output"]:
        return charger, None
    from vfcharger.control import attach

    try:
        return charger, attach(charger, settings).stop
    except ValueError as error:
        print("valleyfill: planning only, since the output cannot start:", error)
        return charger, None
