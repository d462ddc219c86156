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
    """Returns the charger and, if it has an output, the function that pauses the car before a shutdown.

    It ends the boot and frees the boot's code, so built firmware can call it only once.
    """
    charger, stop_output = Charger(settings, platform), None
    if settings["output"]:
        from vfcharger.control import attach

        try:
            stop_output = attach(charger, settings).stop
        except ValueError as error:
            print("valleyfill: planning only, since the output cannot start:", error)
    from vfcharger import unload

    unload.boot_code()
    return charger, stop_output
