"""The firmware under CPython behind real ports, with a wire that can be made to misbehave."""

import binascii
import os
import random
import select
import socket
import threading
import tty
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

from tests.wire.peek import peek
from vfcharger.charger import Charger
from vfwire import frame as wire
from vfwire import settings as board_settings

BANNER = b"\r\nrst:0x1 (POWERON_RESET),boot:0x13\r\nMicroPython v1.25.0 on 2025-04-15\r\n# \xff\x00"


class FakePlatform:
    runtime = "CPython"
    random = staticmethod(os.urandom)

    def heap(self):
        return 3, 2, 1


class EchoService:
    """A service that records each payload, and sends it back."""

    family = 3
    KIND = 0x30

    def __init__(self):
        self.received = []

    def handle(self, kind, payload):
        self.received.append(bytes(payload))
        return bytes(payload)

    def tick(self, elapsed_ms):
        pass


def settings_for(name, key, address=1, **more):
    return board_settings.complete({"version": 1, "id": name, "key": key.hex(), "address": address} | more)


def line_of(body):
    """A line with a right checksum, whatever else is in it."""
    return b"#" + binascii.b2a_base64(body + binascii.crc32(body).to_bytes(4, "little")[:2])


def with_version(line, version):
    return line and line_of(bytes([version]) + binascii.a2b_base64(line[1:])[1:-2])


class FakeBoard:
    def __init__(self, settings):
        self.settings, self.dead, self.restarts = settings, False, -1
        self.echo = EchoService()
        self.restart()

    def restart(self):
        self.charger = Charger(self.settings, FakePlatform())
        self.charger.add(self.echo)
        self.restarts += 1


def make_boards(keys, names, **more):
    return [
        FakeBoard(settings_for(name, keys.for_emulated(name), address, **more))
        for address, name in enumerate(names, 1)
    ]


class LinkFaults:
    """Loses, corrupts, cuts short, repeats or delays a share of the frames, and restarts boards."""

    def __init__(self, seed, damage, restarts=0.0):
        self.random, self.damage, self.restarts = random.Random(seed), damage, restarts
        self.count = 0
        self._late = {}

    def mangle(self, line, direction):
        late = self._late.pop(direction, b"")
        if self.random.random() >= self.damage:
            return line + late
        self.count += 1
        at = self.random.randrange(len(line))
        flipped = line[:at] + bytes([line[at] ^ 1 << self.random.randrange(8)]) + line[at + 1 :]
        outcome = self.random.choice([b"", flipped, line[:at], line + line, None])
        if outcome is None:
            self._late[direction] = line
        return (outcome or b"") + late


class FakePort:
    """Boards on one port: a TCP socket on loopback, or a pseudo-terminal."""

    def __init__(self, boards, faults=None, pty=False):
        self.boards, self.faults = boards, faults
        self.log = []  # ("down" or "up", bytes), in order
        self.before_line = lambda line: None
        self._by_address = {}
        for board in boards:
            self._by_address.setdefault(board.settings["address"], []).append(board)
        self._on_bus = any(board.settings["link"]["kind"] == "rs485" for board in boards)
        self._stop = threading.Event()
        if pty:
            self._server = None
            self._fd, self._other_end = os.openpty()
            tty.setraw(self._other_end)
            self.url = os.ttyname(self._other_end)
        else:
            self._server = socket.create_server(("127.0.0.1", 0))
            self.url = f"socket://127.0.0.1:{self._server.getsockname()[1]}"
        self._thread = threading.Thread(target=self._accept if self._server else self._serve, daemon=True)
        self._thread.start()

    def close(self):
        if not self._stop.is_set():
            self._stop.set()
            self._thread.join()
            if self._server:
                self._server.close()
            else:
                os.close(self._fd)
                os.close(self._other_end)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def send(self, data):
        if data:
            self.log.append(("up", data))
            os.write(self._fd, data)

    def _accept(self):
        while not self._stop.is_set():
            if select.select([self._server], [], [], 0.02)[0]:
                with self._server.accept()[0] as connection:
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._fd = connection.fileno()
                    try:
                        self._serve()
                    except ConnectionError:
                        continue

    def _serve(self):
        pending = b""
        while not self._stop.is_set():
            if select.select([self._fd], [], [], 0.002 if self._on_bus else 0.02)[0]:
                data = os.read(self._fd, 1 << 16)
                if not data:
                    return
                self.log.append(("down", data))
                *lines, pending = (pending + data).split(b"\n")
                self.send(b"".join(self._carry(line + b"\n") for line in lines))
            elif self._on_bus:
                for board in self.boards:
                    self.send(b"" if board.dead else board.charger.tick(4))

    def _carry(self, line):
        self.before_line(line)
        kind, address = peek(line)
        to_all = kind & wire.BROADCAST
        if self.faults:
            line = self.faults.mangle(line, "down")
        out = b""
        for board in self.boards if to_all else self._by_address.get(address, []):
            if self.faults and not to_all and self.faults.random.random() < self.faults.restarts:
                board.restart()
                out += BANNER
            if not board.dead and (reply := board.charger.receive(line)):
                out += self.faults.mangle(reply, "up") if self.faults else reply
        return out


@contextmanager
def relay(url, down, up):
    """A port in front of a socket:// one, for one connection. Each line passes through `down` or `up`."""

    def pump(source, sink, change):
        with suppress(OSError), source.makefile("rb") as lines:
            for line in lines:
                sink.sendall(change(line))
        with suppress(OSError):
            sink.shutdown(socket.SHUT_WR)

    def serve():
        with (
            server.accept()[0] as host,
            socket.create_connection(("127.0.0.1", urlsplit(url).port)) as boards,
        ):
            for end in host, boards:
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=pump, args=(boards, host, up), daemon=True).start()
            pump(host, boards, down)

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        yield f"socket://127.0.0.1:{server.getsockname()[1]}"
