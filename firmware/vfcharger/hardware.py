"""What the loop needs of a real board: its ports, its watchdog, its heap and its random numbers."""

import gc
import os
import select
import sys
import time

import machine

from vfcharger.boot import describe_runtime

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_CTRL_C = 3
_NEWLINE = 10
_CHUNK_BYTES = 256
_GAP_MS = 2  # between two bytes of a frame
_UART_BUFFER_BYTES = 1024
_WATCHDOG_MS = 8000  # an RP2040 allows 8388 at most
_WATCHDOG_RELEASED_MS = 4 * 24 * 3600 * 1000


class BoardPlatform:
    def __init__(self) -> None:
        self.runtime = describe_runtime()
        self._peak_bytes = 0

    def random(self, count: int) -> bytes:
        return os.urandom(count)

    def heap(self) -> tuple[int, int, int]:
        self.collect()
        free_bytes = gc.mem_free()
        return gc.mem_alloc() + free_bytes, self._peak_bytes, free_bytes

    def collect(self) -> None:
        """Collect garbage while the board is idle. That also keeps the heap from fragmenting."""
        self._peak_bytes = max(self._peak_bytes, gc.mem_alloc())
        gc.collect()


class ReplPort:
    """The USB or REPL port. The `buffer` streams leave line ends alone."""

    def __init__(self) -> None:
        self.stream: Any = sys.stdin.buffer
        self._poll = select.poll()
        self._poll.register(self.stream, select.POLLIN)
        self._byte = bytearray(1)
        self._chunk = bytearray(_CHUNK_BYTES)

    def read(self) -> bytes:
        """Read up to the end of a line, byte by byte: a longer read would block until it was complete."""
        byte, chunk, length = self._byte, self._chunk, 0
        while length < _CHUNK_BYTES and self._has_input():
            # A board's driver acts on Ctrl-C itself. A pseudo-terminal may pass it on, or come to an end.
            if not self.stream.readinto(byte) or byte[0] == _CTRL_C:
                raise KeyboardInterrupt
            chunk[length] = byte[0]
            length += 1
            if byte[0] == _NEWLINE:
                break
        return bytes(memoryview(chunk)[:length])

    def write(self, data: bytes) -> None:
        sys.stdout.buffer.write(data)

    def _has_input(self) -> bool:
        for _ in self._poll.ipoll(_GAP_MS):
            return True
        return False


class UartPort:
    """A UART. For an RS-485 transceiver it has a direction pin, which is high only while it sends."""

    def __init__(self, link: "dict[str, Any]") -> None:
        self._direction = (
            machine.Pin(link["direction"], machine.Pin.OUT, value=0) if "direction" in link else None
        )
        self._byte_us = 10_000_000 // link["baud"] + 1
        self.stream: Any = machine.UART(
            link["uart"],
            baudrate=link["baud"],
            tx=machine.Pin(link["tx"]),
            rx=machine.Pin(link["rx"]),
            rxbuf=_UART_BUFFER_BYTES,
            timeout=0,
        )

    def read(self) -> bytes:
        return self.stream.read(min(self.stream.any(), _CHUNK_BYTES)) or b""

    def write(self, data: bytes) -> None:
        direction = self._direction
        if direction:
            time.sleep_us(2 * self._byte_us)  # the host's adapter holds the bus a little after its last byte
            direction.value(1)
        try:
            rest = memoryview(data)
            while rest:  # a write takes only what its buffer has room for
                rest = rest[self.stream.write(rest) or 0 :]
            if direction:
                self.stream.flush()
                time.sleep_us(self._byte_us)  # on some releases flush returns as the last byte starts
        finally:
            if direction:
                direction.value(0)


class Watchdog:
    """Resets the board when the main loop hangs. The unix port has none."""

    def __init__(self) -> None:
        self._timer: Any = None

    def start(self) -> None:
        if hasattr(machine, "WDT") and sys.platform in ("rp2", "esp32"):  # `release` works on these
            self._timer = machine.WDT(timeout=_WATCHDOG_MS)

    def feed(self) -> None:
        if self._timer:
            self._timer.feed()

    def release(self) -> None:
        """MicroPython has no call that stops a watchdog, and one left running would reset a later `flash`."""
        if sys.platform == "rp2":
            # WATCHDOG_CTRL, at the alias that clears the bits written to it. Bit 30 is ENABLE.
            is_rp2040 = "RP2040" in sys.implementation._machine
            machine.mem32[0x4005B000 if is_rp2040 else 0x400DB000] = 1 << 30
        elif sys.platform == "esp32" and self._timer:
            machine.WDT(timeout=_WATCHDOG_RELEASED_MS)


def reset() -> None:
    if hasattr(machine, "reset"):
        machine.reset()
