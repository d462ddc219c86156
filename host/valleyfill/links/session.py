"""The host's side of a conversation with one board: proving who is who, and one request at a time."""

import secrets
import struct
import time
from dataclasses import dataclass

from valleyfill.links.discovery import Hello
from vfwire import frame as wire
from vfwire import messages
from vfwire.messages import Refusal

Reply = bytes | Refusal

_MOST_SETBACKS = 8  # in one call: restarts, and failures for lack of memory


@dataclass(frozen=True)
class BoardInfo:
    """A board that has proved its id, as it describes itself."""

    id: str
    port: str
    address: int
    firmware: str
    runtime: str
    kernel: str  # "ulab" or "plain"
    board: str  # the name of its profile
    rows: int  # the most that its slice can have
    slots: int  # the most that a plan can have
    stays: int  # the most that it can hold
    buffer_bytes: int  # how much it can be sent before it has read any


class Channel:
    """What the boards of one port share: the key of their broadcasts, new for each connection."""

    def __init__(self, url: str) -> None:
        self.url = url
        self.secret = secrets.token_bytes(16)
        self.key = wire.Key(self.secret)
        self.sequence = 0


class Session:
    def __init__(self, hello: Hello, key: wire.Key, channel: Channel) -> None:
        self.hello = hello
        self.own_key = key
        self.channel = channel
        self.key: wire.Key | None = None  # None until opened
        self.board: BoardInfo | None = None
        self.boot = b""  # changes when the board restarts
        self.sequence = 0
        self.silent_since: float | None = None  # when it last failed to answer, if it has not spoken since
        self.traffic_bytes = 0

    def describe(self, opened: bytes) -> int:
        """Takes in the reply to OPEN, and gives the sequence number of the last request that was applied."""
        self.boot, applied, rows, slots, stays, buffer = struct.unpack_from(messages.OPENED_LAYOUT, opened)
        text = opened[struct.calcsize(messages.OPENED_LAYOUT) :].decode(errors="replace")
        firmware, runtime, kernel, profile = text.split("\n")[:4]
        self.board = BoardInfo(
            self.hello.id, self.channel.url, self.hello.address,
            firmware, runtime, kernel, profile, rows, slots, stays, buffer,
        )  # fmt: skip
        return int(applied)


class Call:
    """One request, with the opening of a session where that has to come first."""

    def __init__(self, session: Session, kind: int, payload: bytes) -> None:
        self.session = session
        self.done = False
        self.reply: Reply | None = None
        self.tries = 0
        self.started = 0.0
        self._kind, self._payload = kind, payload
        self._line = b""
        self._opening: wire.Key | None = None
        self._asked: tuple[bytes, int] | None = None  # the boot and the number under which it was last sent
        self._setbacks = 0

    def next_line(self) -> bytes:
        """What to send now. Until the board answers it stays the same, so the board can tell a repeat."""
        if not self._line:
            self._line, self.tries, self.started = self._compose(), 0, time.monotonic()
        self.tries += 1
        self.session.traffic_bytes += len(self._line)
        return self._line

    def hear(self, frame: wire.Frame) -> bool:
        """Whether this frame answers what was sent. If it does and the call is not done, send again."""
        if frame.kind == messages.NO_MEMORY:
            self._set_back(Refusal(messages.OUT_OF_MEMORY))
            return True
        if not self._line or frame.sequence != self.session.sequence:
            return False
        if hello := Hello.of(frame):
            self._start_over(hello)
        elif not frame.signed_by(self._opening or self.session.key):
            return False
        elif self._opening:
            self._opened(bytes(frame.payload))
        else:
            refused = frame.kind == messages.REFUSED and len(frame.payload) == 1
            self.reply = Refusal(frame.payload[0]) if refused else bytes(frame.payload)
            self.done = True
        self._line = b""
        return True

    def _compose(self) -> bytes:
        session, channel = self.session, self.session.channel
        session.sequence += 1
        if session.key:
            self._opening, self._asked = None, (session.boot, session.sequence)
            return wire.encode(
                self._kind, session.hello.address, session.sequence, self._payload, session.key
            )
        nonce = secrets.token_bytes(8)
        self._opening = messages.session_key(session.own_key, session.hello.challenge, nonce)
        wrapped = messages.wrap(channel.secret, self._opening)
        payload = struct.pack(messages.OPEN_LAYOUT, nonce, wrapped, channel.sequence)
        return wire.encode(messages.OPEN, session.hello.address, session.sequence, payload, self._opening)

    def _start_over(self, hello: Hello) -> None:
        self.session.key = None
        if self.session.hello.same_board(hello):
            self.session.hello = hello
            self._set_back(None)
        else:  # another board has taken its place
            self.done = True

    def _opened(self, payload: bytes) -> None:
        try:
            applied = self.session.describe(payload)
        except (struct.error, ValueError):
            self._set_back(Refusal(messages.MALFORMED))
            return
        self.session.key = self._opening
        # Anyone can forge a HELLO. If the board had applied the request after all, it must not be sent anew.
        self.done = self._asked == (self.session.boot, applied)

    def _set_back(self, verdict: Refusal | None) -> None:
        self._setbacks += 1
        if self._setbacks > _MOST_SETBACKS:
            self.done, self.reply = True, verdict
