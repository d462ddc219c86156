"""The names that code outside the linked firmware depends on, which the build must leave as they are."""

import array
import ast
import hashlib
import io
from collections.abc import Iterable

from valleyfill.boardkit.linking import LinkError

# Add a name here before main.py, the emulator's shim or a script on a board uses it.
# These keep their names, but a board that has booted may have freed their code.
BOOT_NAMES = {
    *("load", "start", "describe_runtime", "attach"),
    *("OpenEvse", "Pilot", "BoardPlatform", "Watchdog"),
}
# These attributes and methods keep their names, and can be used at any time.
RUNNING_NAMES = {
    *("runtime", "random", "heap", "collect", "release"),  # of the platform and the watchdog
    *("work", "add", "planner", "stays", "handle", "tick", "steady_ms"),  # of a charger and its services
    *("offer", "run", "stop", "offered_w", "draw_w", "meter_j"),  # of an output
}
# The main loop's function, and the one that it calls once only, to boot.
LOOP_FUNCTION, BOOT_FUNCTION = "run", "_boot"

_BUILT_IN_TYPES = (str, bytes, bytearray, memoryview, int, float, list, dict, set, range, slice, property)
_OTHER_TYPES = (array.array, OSError, StopIteration, io.FileIO, type(hashlib.sha256()), type(_ for _ in ()))
# What the firmware may import from MicroPython, with the attributes of the objects that it can get from each.
_ATTRIBUTES_BY_IMPORT = {
    **dict.fromkeys(("array", "binascii", "errno", "gc", "hashlib", "json", "math", "micropython"), ""),
    **dict.fromkeys(("os", "struct", "time", "machine", "machine.mem32", "machine.reset"), ""),
    "sys": "buffer name version _machine _mpy",
    "select": "register unregister modify poll ipoll",
    "machine.ADC": "init deinit block read_u16 read_uv atten width",
    "machine.PWM": "init deinit freq duty duty_u16 duty_ns",
    "machine.Pin": "init value on off low high toggle irq IN OUT OPEN_DRAIN PULL_UP PULL_DOWN",
    "machine.UART": "init deinit any sendbreak txdone irq",
    "machine.WDT": "feed",
    "ulab": "T byteswap dtype flat flatten imag itemsize ndim reshape shape size strides tobytes transpose",
}


def micropython_attributes(nodes: Iterable[ast.AST], own_packages: set[str]) -> set[str]:
    """The attributes of every object that this code can get from MicroPython."""
    imports: set[str] = set()
    for node in nodes:
        match node:
            case ast.Import(aliases):
                imports |= {alias.name for alias in aliases}
            case ast.ImportFrom("machine", aliases):
                imports |= {f"machine.{alias.name}" for alias in aliases}
            case ast.ImportFrom(str(module)) if module.partition(".")[0] not in own_packages:
                imports.add(module)
            case ast.Attribute(ast.Name("machine"), name):
                imports.add(f"machine.{name}")
    if unknown := sorted(imports - _ATTRIBUTES_BY_IMPORT.keys()):
        raise LinkError(f"the attributes of {unknown[0]}'s objects are not known: list them in {__name__}")
    listed = {attribute for name in imports for attribute in _ATTRIBUTES_BY_IMPORT[name].split()}
    return listed.union(*map(dir, _BUILT_IN_TYPES + _OTHER_TYPES))
