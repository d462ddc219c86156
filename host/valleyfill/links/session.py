"""The host's side of a session with one board: authentication, and one request at a time."""

import secrets
import struct
import time
from dataclasses import dataclass

from valleyfill.links.discovery import BoardHello
from vfwire import frame as wire
from vfwire import messages
from vfwire.messages import Refusal

Reply = bytes | Refusal

_MAX_FAILURES = 8  # of one exchange, through restarts of the board or its lack of memory


@dataclass(frozen=True)
class BoardInfo:
    """A board that has proved its id, as it describes itself."""

    id: str
    port: str
    firmware: str
    runtime: str
    kernel: str  # "ulab" or "plain"
    board: str  # the name of its profile
    rows: int  # the most that its slice can have
    slots: int  # the most that a plan can have
    stays: int  # the most that it can hold
    buffer_bytes: int  # how much it can be sent before it has read any


class BroadcastChannel:
    """What the boards of one port share: the key of their broadcasts, new for each connection."""

    def __init__(self, url: str) -> None:
        self.url = url
        self.secret = secrets.token_bytes(16)
        self.key = wire.Key(self.secret)
        self.sequence = 0

    def encode(self, kind: int, address: int, payload: bytes) -> bytes:
        self.sequence += 1
        return wire.encode(kind | wire.BROADCAST, address, self.sequence, payload, self.key)


class BoardSession:
    def __init__(self, hello: BoardHello, key: wire.Key, channel: BroadcastChannel) -> None:
        self.hello = hello
        self.board_key = key
        self.channel = channel
        self.key: wire.Key | None = None  # None until opened
        self.board: BoardInfo | None = None
        self.boot = b""  # changes when the board restarts
        self.sequence = 0
        self.silent_since: float | None = None  # when it last failed to answer, if it has not spoken since
        self.traffic_bytes = 0

    def read_description(self, opened: bytes) -> int:
        """Reads the reply to OPEN. Returns the sequence number of the last request that the board applied."""
        self.boot, applied, rows, slots, stays, buffer = struct.unpack_from(messages.OPENED_LAYOUT, opened)
        text = opened[struct.calcsize(messages.OPENED_LAYOUT) :].decode(errors="replace")
        firmware, runtime, kernel, profile = text.split("\n")[:4]
        self.board = BoardInfo(
            self.hello.id, self.channel.url, firmware, runtime, kernel, profile, rows, slots, stays, buffer
        )
        return int(applied)


class Exchange:
    """One request and its reply. If the session is not open, the exchange opens it first."""

    def __init__(self, session: BoardSession, kind: int, payload: bytes) -> None:
        self.session = session
        self.done = False
        self.reply: Reply | None = None
        self.tries = 0
        self.started = 0.0
        self._kind, self._payload = kind, payload
        self._line = b""
        self._new_key: wire.Key | None = None  # the session key, while its OPEN is under way
        self._last_sent: tuple[bytes, int] | None = None  # the board's boot id, and the sequence number
        self._failures = 0

    def next_line(self) -> bytes:
        """What to send now. Until the board answers it stays the same, so the board can tell a repeat."""
        if not self._line:
            self._line, self.tries, self.started = self._compose(), 0, time.monotonic()
        self.tries += 1
        self.session.traffic_bytes += len(self._line)
        return self._line

    def receive(self, frame: wire.Frame) -> bool:
        """Whether this frame answers what was sent. If it does and the exchange is not done, send again."""
        if frame.kind == messages.NO_MEMORY:
            self._count_failure(Refusal(messages.OUT_OF_MEMORY))
            return True
        if not self._line or frame.sequence != self.session.sequence:
            return False
        if hello := BoardHello.parse(frame):
            self._reopen(hello)
        elif not frame.signed_by(self._new_key or self.session.key):
            return False
        elif self._new_key:
            self._opened(bytes(frame.payload))
        else:
            refused = frame.kind == messages.REFUSED and len(frame.payload) == 1
            self.reply = Refusal(frame.payload[0]) if refused else bytes(frame.payload)
            self.done = True
        self._line = b""
        return True

    def _compose(self) -> bytes:
        session, channel, address = self.session, self.session.channel, self.session.hello.address
        session.sequence += 1
        if session.key:
            self._new_key, self._last_sent = None, (session.boot, session.sequence)
            return wire.encode(self._kind, address, session.sequence, self._payload, session.key)
        nonce = secrets.token_bytes(8)
        self._new_key = messages.session_key(session.board_key, session.hello.challenge, nonce)
        wrapped = messages.wrap(channel.secret, self._new_key)
        payload = struct.pack(messages.OPEN_LAYOUT, nonce, wrapped, channel.sequence)
        return wire.encode(messages.OPEN, address, session.sequence, payload, self._new_key)

    def _reopen(self, hello: BoardHello) -> None:
        self.session.key = None
        if self.session.hello.same_board(hello):
            self.session.hello = hello
            self._count_failure(None)
        else:  # another board has taken its place
            self.done = True

    def _opened(self, payload: bytes) -> None:
        try:
            applied = self.session.read_description(payload)
        except (struct.error, ValueError):
            self._count_failure(Refusal(messages.MALFORMED))
            return
        self.session.key = self._new_key
        # Anyone can forge a HELLO. If the board had applied the request after all, it must not be sent anew.
        self.done = self._last_sent == (self.session.boot, applied)

    def _count_failure(self, final_reply: Refusal | None) -> None:
        self._failures += 1
        if self._failures > _MAX_FAILURES:
            self.done, self.reply = True, final_reply
