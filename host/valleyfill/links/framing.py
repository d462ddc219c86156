"""Sends and receives frames on one port, and estimates how long to wait for a reply."""

import time
from dataclasses import dataclass
from threading import Event

from valleyfill.links.ports import PortError, SerialPort
from vfwire import frame as wire

_LONGEST_REPLY_BYTES = 4096
_NOISE_BYTES_KEPT = 4096
_PROMPT = b"\n>>> "
_SOFT_RESET = b"\r\x04"  # Ctrl-D, on an empty line


class RoundTripTimer:
    """Estimates a timeout from past replies, as TCP does, so that it suits a slow wire or a busy machine."""

    def __init__(self, first_s: float, min_s: float) -> None:
        self._mean_s, self._spread_s, self._min_s = first_s / 2, first_s / 8, min_s

    @property
    def wait_s(self) -> float:
        return max(self._min_s, self._mean_s + 4 * self._spread_s)

    def learn(self, took_s: float) -> None:
        self._spread_s += (abs(took_s - self._mean_s) - self._spread_s) / 4
        self._mean_s += (took_s - self._mean_s) / 8


@dataclass(frozen=True)
class ReceivedFrame:
    frame: wire.Frame | None  # None for the empty frame, READY
    size: int  # bytes on the wire


class FramedPort(SerialPort):
    def __init__(self, url: str, closing: Event) -> None:
        super().__init__(url)
        self.damaged_frames = 0
        self.noise = b""  # what was read since the last frame, to explain a port on which nothing answers
        self._closing = closing
        self._splitter = wire.Splitter(_LONGEST_REPLY_BYTES)
        self._sent_by = 0.0

    def send(self, data: bytes) -> None:
        self.write(data)
        # A write returns when the bytes are queued, long before the last has left at 115200 baud.
        self._sent_by = time.monotonic() + len(data) * self.byte_s

    def leave_repl(self) -> None:
        """Restarts a board that has shown its prompt: line noise that reads as Ctrl-C stops the firmware."""
        if _PROMPT in self.noise:
            self.noise = b""
            self.send(_SOFT_RESET)

    def listen(self, wait_s: float) -> list[ReceivedFrame]:
        """The next frames to arrive, or none if nothing has begun `wait_s` after the last byte was sent."""
        deadline = max(time.monotonic(), self._sent_by) + wait_s
        latest = deadline + _LONGEST_REPLY_BYTES * self.byte_s  # even if bytes keep coming
        while not self._closing.is_set():
            # Checked before the read, so that a host that was itself delayed still reads once more.
            overdue = time.monotonic() > min(deadline, latest)
            data = self.read()
            if received := self._frames_in(data):
                self._sent_by, self.noise = 0.0, data[data.rfind(b"#") :]
                return received
            if overdue:
                return []
            deadline += len(data) * self.byte_s
        raise PortError("the port was closed")

    def _frames_in(self, data: bytes) -> list[ReceivedFrame]:
        self.noise = (self.noise + data)[-_NOISE_BYTES_KEPT:]
        received = []
        for text in self._splitter.split(data):
            frame = wire.decode(text)
            if frame is None and len(text):
                self.damaged_frames += 1
            elif frame is None or frame.kind & wire.REPLY:  # some RS-485 adapters echo our own frames
                received.append(ReceivedFrame(frame, len(text) + len(wire.READY)))
        return received
