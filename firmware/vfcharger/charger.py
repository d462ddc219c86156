"""A charger without its I/O: it takes received bytes and elapsed time, and returns the bytes to send.

It authenticates requests and passes them to its services. It never speaks first. The host does all the
retrying, and these cases are handled here:
- a damaged frame, another board's frame or an old request is ignored
- a repeat of the last request gets the same reply again, and is not applied again
- a request that cannot be authenticated, as after a restart, gets HELLO, so that the host opens a session
"""

import struct
from binascii import unhexlify

from vfcharger import VERSION
from vfcharger.planning.planner import PlanningService
from vfwire import frame as wire
from vfwire import messages

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Generator, Iterator
    from typing import Any, Protocol

    class Platform(Protocol):
        runtime: str

        def random(self, count: int) -> bytes:
            """Must differ from boot to boot: the protection against replayed frames depends on it."""

        def heap(self) -> tuple[int, int, int]:
            """Limit, peak and free, in bytes; 0 where unknown."""

    class ChargerService(Protocol):
        family: int  # it is given the kinds 16 * family to 16 * family + 15, and their broadcasts

        def handle(self, kind: int, payload: memoryview) -> "bytes | Generator[None, None, bytes]":
            """Called once for each authentic request. Returns the reply's payload, or raises Refusal.

            Long work is returned as a generator, which yields between stages: see `Charger.work`.
            """

        def tick(self, elapsed_ms: int) -> None: ...


_FAMILY_MASK = 0x30  # the bits of a kind that choose the service
_ROLL_CALL_BYTES = 6


class Charger:
    def __init__(self, settings: "dict[str, Any]", platform: "Platform") -> None:
        self.planner = PlanningService(settings)
        self.turn_ms: int | None = None  # time left until it may answer a roll call on a bus
        self._services: list[ChargerService] = [self.planner]
        self._platform = platform
        self._splitter = wire.Splitter(wire.MAX_LINE)
        self._address: int = settings["address"]
        self._id: bytes = settings["id"].encode()
        self._on_bus: bool = settings["link"]["kind"] == "rs485"
        self._key = wire.Key(unhexlify(settings["key"]))
        self._session: wire.Key | None = None
        self._link_key: wire.Key | None = None
        self._challenge = platform.random(8)
        self._boot_id = self._challenge[:4]
        # Broadcasts have their own sequence numbers. Every board on the port has their key, and could
        # otherwise block all requests by sending a very high number.
        self._last_request = self._last_broadcast = self._last_applied = self._roll_call_sequence = 0
        self._reply: bytes | None = None
        self._rows, self._slots, self._max_stays = settings["rows"], settings["slots"], settings["max_stays"]
        self._buffer_bytes = min(settings["link"].get("buffer", wire.MAX_LINE), 0xFFFF)
        self._board: str = settings["board"]
        # On a bus this frame could collide with another board's. There the board stays silent instead,
        # and the host's next try gets a signed refusal.
        self._no_memory = (
            b"" if self._on_bus else wire.encode(messages.NO_MEMORY, self._address, 0, b"", None)
        )

    def add(self, service: "ChargerService") -> None:
        self._services.append(service)

    def receive(self, data: bytes) -> bytes:
        """Take bytes as they arrive. Returns the bytes to send at once."""
        try:
            return b"".join(filter(None, self.work(data)))
        except MemoryError:
            return self._no_memory

    def work(self, data: bytes) -> "Iterator[bytes | None]":
        """`receive` in stages, for a runtime that collects garbage only between calls. None ends a stage."""
        try:
            for text in self._splitter.split(data):
                frame = wire.decode(text)
                if frame and not frame.kind & wire.REPLY:
                    yield from (
                        self._receive_broadcast(frame) if frame.kind & wire.BROADCAST else self._answer(frame)
                    )
        except MemoryError:
            yield self._no_memory

    def tick(self, elapsed_ms: int) -> bytes:
        """Call with the time since the last call: before each `receive`, and often while `turn_ms` is set."""
        try:
            for service in self._services:
                service.tick(elapsed_ms)
            if self.turn_ms is not None:
                self.turn_ms -= elapsed_ms
                if self.turn_ms <= 0:
                    self.turn_ms = None
                    return self._hello(self._roll_call_sequence)
        except MemoryError:
            pass  # there is no request to refuse
        return b""

    def _receive_broadcast(self, frame: wire.Frame) -> "Iterator[bytes | None]":
        if frame.kind == messages.ROLL_CALL:
            yield self._join_roll_call(frame)
            return
        fresh = frame.version == wire.VERSION and frame.sequence > self._last_broadcast
        if fresh and frame.signed_by(self._link_key):
            self._last_broadcast = frame.sequence
            yield from self._apply(frame)
        if frame.address == self._address:
            yield wire.READY

    def _join_roll_call(self, frame: wire.Frame) -> bytes:
        if not self._on_bus:
            return self._hello(frame.sequence)
        if len(frame.payload) >= _ROLL_CALL_BYTES:
            first, count, each_ms = struct.unpack_from(messages.ROLL_CALL_LAYOUT, frame.payload)
            place = self._address - first
            self.turn_ms = place * each_ms if 0 <= place < count else None
            self._roll_call_sequence = frame.sequence
        return b""

    def _answer(self, frame: wire.Frame) -> "Iterator[bytes | None]":
        self.turn_ms = None  # the host has moved on from any roll call
        if frame.address != self._address:
            return
        if frame.version != wire.VERSION:
            yield self._hello(frame.sequence)
        elif not frame.signed_by(self._session):
            yield from self._open(frame)
        elif frame.sequence == self._last_request:
            yield self._reply or self._sign(frame, messages.REFUSED, bytes((messages.OUT_OF_MEMORY,)))
        elif frame.sequence > self._last_request:
            # Recorded first: if memory runs out part-way, a repeat is refused and not applied again.
            self._last_request = self._last_applied = frame.sequence
            self._reply = None
            kind, payload = yield from self._apply(frame)
            self._reply = self._sign(frame, kind, payload)
            yield self._reply

    def _apply(self, frame: wire.Frame) -> "Generator[None, None, tuple[int, bytes]]":
        """The kind and the payload of the reply."""
        kind = frame.kind
        family = (kind & _FAMILY_MASK) >> 4
        code = messages.UNKNOWN_KIND if family else messages.UNSUPPORTED  # family 0 is this class's own
        try:
            if kind == messages.STATUS:
                if len(frame.payload):
                    raise messages.Refusal(messages.UNSUPPORTED)
                return kind, struct.pack(messages.STATUS_LAYOUT, *self._platform.heap())
            for service in self._services:
                if service.family == family:
                    reply = service.handle(kind, frame.payload)
                    return kind, reply if isinstance(reply, bytes) else (yield from reply)
        except messages.Refusal as refusal:
            code = refusal.code
        except MemoryError:
            code = messages.OUT_OF_MEMORY
        except Exception:  # bad values raise all sorts of errors, and none may stop a board
            code = messages.MALFORMED
        return messages.REFUSED, bytes((code,))

    def _open(self, frame: wire.Frame) -> "Iterator[bytes | None]":
        """Answer a request from outside the session. An authentic OPEN starts one, and the rest get HELLO."""
        if frame.kind != messages.OPEN or len(frame.payload) != struct.calcsize(messages.OPEN_LAYOUT):
            yield self._hello(frame.sequence)
            return
        nonce, wrapped, last_broadcast = struct.unpack_from(messages.OPEN_LAYOUT, frame.payload)
        session = messages.session_key(self._key, self._challenge, nonce)
        yield None
        if not frame.signed_by(session):
            yield self._hello(frame.sequence)
            return
        self._challenge = self._key.digest(b"challenge" + self._challenge)[:8]  # never used twice
        self._link_key = wire.Key(messages.wrap(wrapped, session))
        self._session, self._reply = session, None
        self._last_request, self._last_broadcast = frame.sequence, last_broadcast
        yield None
        text = "\n".join((VERSION, self._platform.runtime, self.planner.kernel.name, self._board))
        numbers = struct.pack(
            messages.OPENED_LAYOUT,
            self._boot_id,
            self._last_applied,
            self._rows,
            self._slots,
            self._max_stays,
            self._buffer_bytes,
        )
        self._reply = self._sign(frame, messages.OPEN, numbers + text.encode())
        yield self._reply

    def _sign(self, request: wire.Frame, kind: int, payload: bytes) -> bytes:
        return wire.encode(kind | wire.REPLY, self._address, request.sequence, payload, self._session)

    def _hello(self, sequence: int) -> bytes:
        head = struct.pack(
            messages.HELLO_LAYOUT, self._challenge, messages.fingerprint(self._key), self._on_bus
        )
        return wire.encode(messages.HELLO, self._address, sequence, head + self._id, None)
