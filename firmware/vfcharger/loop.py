"""A board's main loop. It passes received bytes and elapsed time to the charger, and sends its answers.

It ends in one of three ways:
- Ctrl-C, as from mpremote: the output is left safe, the watchdog is released, and the REPL takes over
- an exception: the output is left safe, the traceback is printed, and the board resets
- a hang: the watchdog resets the board
"""

import gc
import select
import sys
import time

import micropython

from vfcharger import hardware
from vfcharger.boot import start
from vfwire import settings

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from vfcharger.charger import Charger

    Port = hardware.ReplPort | hardware.UartPort
    Booted = tuple[Charger, Callable[[], None] | None, list[Port], hardware.BoardPlatform, hardware.Watchdog]

_TICK_MS = 20
_TURN_TICK_MS = 1  # while waiting for its turn in a roll call
_COLLECT_EVERY_MS = 250
_RESET_AFTER_MS = 3000  # leaves time for a Ctrl-C, in case the error recurs at every boot


def run() -> None:
    charger, stop_output, ports, platform, watchdog = _boot()
    gc.threshold(-1)  # main.py set a threshold for loading only
    try:
        try:
            watchdog.start()
            _serve(charger, ports, platform, watchdog)
        finally:
            _leave_safe(stop_output, watchdog)
    except KeyboardInterrupt:
        pass
    except Exception as error:
        sys.print_exception(error)
        time.sleep_ms(_RESET_AFTER_MS)
        hardware.reset()
    # These modules have lost their boot code, so an import at the REPL must load them again.
    for name in list(sys.modules):
        if name.startswith("vfcharger"):
            del sys.modules[name]


def _boot() -> "Booted":
    platform, watchdog = hardware.BoardPlatform(), hardware.Watchdog()
    board_settings = settings.load()
    # The REPL port is served beside a UART too, so that `flash` and `boards` reach any board by its cable.
    ports: list[Port] = [hardware.ReplPort()]
    if board_settings["link"]["kind"] != "repl":
        ports.append(hardware.UartPort(board_settings["link"]))
    charger, stop_output = start(board_settings, platform)
    return charger, stop_output, ports, platform, watchdog


def _serve(
    charger: "Charger", ports: "list[Port]", platform: hardware.BoardPlatform, watchdog: hardware.Watchdog
) -> None:
    poll = select.poll()
    for port in ports:
        poll.register(port.stream, select.POLLIN)
    repl_port, link_port = ports[0], ports[-1]  # the same port, unless the link is a UART
    port = link_port  # answers go where the last bytes came from
    ticked = collected = time.ticks_ms()
    while True:
        watchdog.feed()
        received = b""
        for event in poll.ipoll(_TICK_MS if charger.turn_ms is None else _TURN_TICK_MS):
            stream = event[0]  # the tuple's length differs between MicroPython's ports
            port = repl_port if stream is repl_port.stream else link_port
            received = port.read()
            break
        now = time.ticks_ms()
        answer = charger.tick(time.ticks_diff(now, ticked))
        ticked = now
        if received:
            answer += charger.receive(received)
        if answer:
            port.write(answer)
        # Collect just after an answer, while the host is busy, but never risk the turn in a roll call.
        if charger.turn_ms is None and (answer or time.ticks_diff(now, collected) > _COLLECT_EVERY_MS):
            platform.collect()
            collected = now


def _leave_safe(stop_output: "Callable[[], None] | None", watchdog: hardware.Watchdog) -> None:
    micropython.kbd_intr(-1)  # for this moment only: a second Ctrl-C must not cut it short
    try:
        if stop_output:
            watchdog.feed()
            stop_output()
    finally:
        watchdog.release()
        micropython.kbd_intr(3)
