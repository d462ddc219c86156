"""Finds the boards on a port by a roll call. On a bus they answer one at a time, in order of address."""

import struct
import time
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import count

from valleyfill.links.framing import FramedPort
from vfwire import frame as wire
from vfwire import messages
from vfwire.settings import MAX_BUS_ADDRESS

_PAGE_ADDRESSES = 25  # a page is the addresses of one call; short ones also catch a board that is booting
_HELLO_BYTES = 172  # on the wire, with the longest id
_LATENESS_S = 0.015  # a board may be collecting garbage when its turn comes
_ADAPTER_DELAY_S = 0.1  # USB adapters hold bytes back
_MAX_SWEEPS = 8


@dataclass(frozen=True)
class BoardHello:
    """What a board says of itself before it is authenticated."""

    id: str
    address: int
    version: int
    challenge: bytes
    fingerprint: bytes
    on_bus: bool

    @classmethod
    def parse(cls, frame: wire.Frame | None) -> "BoardHello | None":
        size = struct.calcsize(messages.HELLO_LAYOUT)
        if frame is None or frame.kind != messages.HELLO or len(frame.payload) <= size:
            return None
        challenge, fingerprint, on_bus = struct.unpack_from(messages.HELLO_LAYOUT, frame.payload)
        name = bytes(frame.payload[size:]).decode(errors="replace")
        return cls(name, frame.address, frame.version, challenge, fingerprint, bool(on_bus))

    def same_board(self, other: "BoardHello") -> bool:
        return replace(other, challenge=self.challenge) == self


class RollCall:
    def __init__(self, port: FramedPort, wanted: Collection[str] | None) -> None:
        """The roll call ends early once all the `wanted` ids have answered."""
        self._port = port
        self._missing = None if wanted is None else set(wanted)
        self._found: dict[tuple[int, str], BoardHello] = {}
        self._sequence = count(1)
        self._turn_ms = round(1000 * (_HELLO_BYTES * port.byte_s + _LATENESS_S))

    def run(self) -> list[BoardHello]:
        """Answers can get lost, so it sweeps all addresses again until no new board turns up."""
        empty_sweeps = 0
        for _ in range(_MAX_SWEEPS):
            before = len(self._found)
            self._sweep()
            if not self._found:
                self._call_page(1)  # where most boards are, in case only that page was lost
            empty_sweeps = empty_sweeps + 1 if len(self._found) == before else 0
            if self._complete or empty_sweeps >= (2 if self._answers_at_once else 1):  # a bus is slow
                break
        return list(self._found.values())

    @property
    def _complete(self) -> bool:
        return bool(self._found) and self._missing is not None and not self._missing

    @property
    def _answers_at_once(self) -> bool:
        """Boards that are not on a bus answer any roll call at once."""
        return bool(self._found) and not any(hello.on_bus for hello in self._found.values())

    def _sweep(self) -> None:
        for first in range(1, MAX_BUS_ADDRESS + 1, _PAGE_ADDRESSES):
            self._call_page(first)
            if self._answers_at_once:
                self._await_last_answer()
            if self._answers_at_once or self._complete:
                return

    def _call_page(self, first: int) -> None:
        payload = struct.pack(messages.ROLL_CALL_LAYOUT, first, _PAGE_ADDRESSES, min(self._turn_ms, 0xFFFF))
        self._port.send(wire.encode(messages.ROLL_CALL, 0, next(self._sequence), payload, None))
        # On a bus, wait for the end of the page: anything sent sooner could collide with an answer.
        end = time.monotonic() + _PAGE_ADDRESSES * self._turn_ms / 1000 + _ADAPTER_DELAY_S
        while not self._answers_at_once and time.monotonic() < end:
            self._listen(end - time.monotonic())

    def _await_last_answer(self) -> None:
        """A port keeps order, so once a later WHO is answered, all answers to the roll call are in."""
        for wait_s in (0.5, 1, 2, 4):
            address, _ = next(reversed(self._found))
            sequence = next(self._sequence)
            self._port.send(wire.encode(messages.WHO, address, sequence, b"", None))
            end = time.monotonic() + wait_s
            while time.monotonic() < end:
                if sequence in self._listen(end - time.monotonic()):
                    return

    def _listen(self, wait_s: float) -> set[int]:
        """Records the boards that answer, and returns the sequence numbers of their answers."""
        answered = set()
        for received in self._port.listen(wait_s):
            if received.frame and (hello := BoardHello.parse(received.frame)):
                self._found[hello.address, hello.id] = hello
                answered.add(received.frame.sequence)
                if self._missing:
                    self._missing.discard(hello.id)
        return answered


def explain_silence(port: FramedPort) -> str:
    """What to tell the user of a port on which no board answered."""
    if b"MemoryError" in port.noise:
        return "the board ran out of memory while starting. Give it more heap, or fewer rows or slots"
    if port.damaged_frames:
        return "the answers are garbled. Check the baud rate, the wiring, and that bus addresses all differ"
    if b"#" in port.noise or b">>>" in port.noise:
        return (
            "the port only echoes, as a board at its REPL does when the firmware is not running. "
            "Reset the board, or run `valleyfill flash`"
        )
    return "no board answers. Check the cable and the baud rate, or run `valleyfill flash`"
