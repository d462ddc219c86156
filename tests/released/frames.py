"""Version 1 of the serial protocol, written from docs/protocol.md and sharing no code with the product."""

import base64
import hmac
import json
import socket
import struct
import threading
import zlib
from contextlib import suppress
from enum import IntEnum
from typing import NamedTuple

import serial
from pytest import approx

from tests.released.programs import TIMEOUT_S, V1

REPLY, BROADCAST = 0x80, 0x40
STORED_NIGHT = 1736974800  # This is the start of the night in the stored state of v1/board.


class Kind(IntEnum):
    WHO = 0x00  # Its reply is HELLO.
    OPEN = 0x01
    STATUS = 0x02
    REFUSED = 0x0F
    STAYS = 0x10
    BEGIN = 0x11
    SLICE = 0x12
    LOAD = 0x13
    STEP = 0x15
    POLL = 0x20
    METER = 0x21
    REPLAN = 0x22
    LOWER = 0x23
    GRANT = 0x24
    DRIVER = 0x25
    SIMULATE = 0x26
    ROLL_CALL = 0x40
    PRICES = 0x54


class Event(IntEnum):
    NONE = 0
    RESET = 1
    PLUG = 2
    UNPLUG = 3
    QUIRKS = 4
    POWER_CUT = 5


class Frame(NamedTuple):
    kind: int
    address: int
    sequence: int
    payload: bytes

    def encode(self, key=None):
        body = struct.pack("<BBHI", 1, self.kind, self.address, self.sequence) + self.payload
        body += digest(key, body)[:8] if key else bytes(8)
        return b"#" + base64.b64encode(body + struct.pack("<H", zlib.crc32(body) & 0xFFFF)) + b"\n"

    @classmethod
    def decode(cls, line):
        """Returns None for the empty frame, and for text that is no frame."""
        if b"#" not in line or not (body := base64.b64decode(line.rpartition(b"#")[2])):
            return None
        return cls(*struct.unpack_from("<xBHI", body), body[8:-10])


def digest(key, text):
    return hmac.digest(key, text, "sha256")


def flashed_key(board_id):
    return bytes.fromhex(json.loads((V1 / "keys.json").read_text())["boards"][board_id]["key"])


def emulated_key(board_id):
    return digest(bytes.fromhex(json.loads((V1 / "keys.json").read_text())["emulator"]), board_id.encode())


def recorded_exchanges():
    """Each request in frames.txt with its reply, which is None for PRICES. Repeats are left out."""
    exchanges = []
    for line in (V1 / "frames.txt").read_bytes().splitlines():
        if frame := Frame.decode(line):
            if frame.kind & REPLY:
                next(each for each in exchanges[::-1] if each[0].sequence == frame.sequence)[1] = frame
            elif not exchanges or frame != exchanges[-1][0]:
                exchanges.append([frame, None])
    return exchanges


def assert_same_reply(kind, payload, released):
    """Compares the payloads of two replies to one request. Computed numbers have a tolerance."""
    assert len(payload) == len(released), Kind(kind)
    if kind == Kind.STEP and released[0] == 1:
        levels = (len(released) - 19) * 8 // 17  # Each has two bytes and a bit.
        assert payload[:3] == released[:3]
        for layout, tolerance in ("<3x4f", 1e-3), (f"<19x{levels}H", 2):
            expected = approx(struct.unpack_from(layout, released), rel=1e-3, abs=tolerance)
            assert struct.unpack_from(layout, payload) == expected
        assert payload[19 + 2 * levels :] == released[19 + 2 * levels :]
    elif kind == Kind.METER:
        assert joules(payload) == approx(joules(released), rel=1e-3, abs=10)
    elif kind != Kind.STATUS:  # Its three numbers describe the heap, which may change.
        assert payload == released, Kind(kind)


def joules(meter_reply):
    """The energy in each slot, then that outside the slots, then what cars have lacked."""
    return struct.unpack(f"<{len(meter_reply) // 4}I", meter_reply)


class Host:
    """Talks to the board with address 1 on a port, and checks the checksum and tag of each reply."""

    _LINK_SECRET, _NONCE = bytes(range(16)), bytes(range(8))

    def __init__(self, port, key):
        self._port, self._key = serial.serial_for_url(port, timeout=TIMEOUT_S), key
        self._session_key, self._sequence = None, 0

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._port.close()

    def open(self):
        challenge = self.send(Kind.WHO).payload[:8]
        self._session_key = digest(self._key, b"session" + challenge + self._NONCE)
        wrapped = bytes(
            a ^ b for a, b in zip(self._LINK_SECRET, digest(self._session_key, b"wrap"), strict=False)
        )
        return self.send(Kind.OPEN, struct.pack("<8s16sI", self._NONCE, wrapped, 0))

    def send(self, kind, payload=b""):
        """Returns the reply. For PRICES it waits for the empty frame, and returns None."""
        keys = {Kind.WHO: None, Kind.ROLL_CALL: None, Kind.PRICES: self._LINK_SECRET}
        key = keys.get(kind, self._session_key)
        self._sequence += 1
        self._port.write(Frame(kind, kind != Kind.ROLL_CALL, self._sequence, payload).encode(key))
        while b"#" not in (line := self._port.readline()):
            assert line, f"the board does not answer a request of kind {kind:#x}"
        line = line[line.rindex(b"#") :]
        reply = Frame.decode(line)
        assert line == (
            b"#\n" if kind == Kind.PRICES else reply._replace(sequence=self._sequence).encode(key)
        )
        return reply

    def ask(self, kind, layout, *values):
        """Returns the payload of a reply that is no refusal."""
        reply = self.send(kind, struct.pack(layout, *values))
        assert reply.kind == kind | REPLY, reply
        return reply.payload

    def poll(self, night, hours):
        """Sets the time in a night of four hours from 22:00. Returns flags, draw, fallback and W per amp."""
        values = night, 3600_000, 4, round(hours * 3600_000), 22 * 3600, 0, 0
        return struct.unpack("<BIII", self.ask(Kind.POLL, "<IIHqiii", *values))

    def meter_wh(self, night):
        return [each / 3600 for each in joules(self.ask(Kind.METER, "<I", night))]

    def simulate(self, event, values=(0, 0, 0, 0), after_hours=0):
        self.ask(Kind.SIMULATE, "<IB4i", round(after_hours * 3600_000), event, *values)


class Server:
    """A serial port on loopback. A subclass handles each connection in `serve`."""

    def __init__(self):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"socket://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                connection, _ = self._listener.accept()
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self.serve, args=[connection], daemon=True).start()


class Recorder(Server):
    """Passes everything on to an emulator's port and back, and keeps the lines of both directions."""

    def __init__(self, port):
        self.lines, self._target = [], ("127.0.0.1", int(port.rpartition(":")[2]))
        super().__init__()

    def serve(self, host):
        with host, socket.create_connection(self._target) as boards:
            boards.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self._forward, args=[boards, host], daemon=True).start()
            self._forward(host, boards)

    def _forward(self, source, target):
        with suppress(OSError), source.makefile("rb") as lines:
            for line in lines:
                self.lines.append(line)
                target.sendall(line)
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)

    def payloads(self, kind):
        frames = filter(None, map(Frame.decode, [line for line in self.lines if line.endswith(b"\n")]))
        return [frame.payload for frame in frames if frame.kind == kind]

    def metered_joules(self):
        """The energy in each slot, from each reply to METER so far."""
        return [joules(payload)[:-2] for payload in self.payloads(Kind.METER | REPLY)]

    def granted_kw(self):
        """The window, slot and power of each entry of each GRANT so far, up to the end of its lease."""
        for payload in self.payloads(Kind.GRANT):
            night_s, first, lease, unit_w = struct.unpack_from("<IHH4xH", payload)
            for slot, (units,) in zip(
                range(first, lease), struct.iter_unpack("<H", payload[14:]), strict=False
            ):
                yield night_s, slot, units * unit_w / 1000
