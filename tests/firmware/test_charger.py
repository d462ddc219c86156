"""What a board does with frames that it should not obey."""

import random
import struct

import pytest

from tests.links.rig import EchoService, FakeBoard, line_of, settings_for, with_version
from tests.wire.peek import peek
from valleyfill.boardkit.compiling import firmware_sources
from valleyfill.links.discovery import BoardHello
from valleyfill.links.session import BoardSession, BroadcastChannel, Exchange
from valleyfill.simulation.emulator.script import run_script
from vfcharger.planning.need import Need
from vfwire import frame as wire
from vfwire import messages, planning

SECRET = bytes(range(32))
ECHO = EchoService.KIND
ROLL_CALL = wire.encode(messages.ROLL_CALL, 0, 1, struct.pack(messages.ROLL_CALL_LAYOUT, 1, 25, 30), None)
HOUR_MS = 3_600_000
STAY = (0, 6 * HOUR_MS, 9.0, 7.4, 1.4)
BEGIN = struct.pack(planning.BEGIN_LAYOUT, 0, HOUR_MS, 8)


class DirectHost:
    """The host's session with one board, with no port between them. It keeps all that it sent."""

    def __init__(self, secret=SECRET, **settings):
        self.board = FakeBoard(settings_for("ev", SECRET, stays=[STAY], **settings))
        self.sent = []
        self.channel = BroadcastChannel("")
        hello = BoardHello.parse(wire.decode(self.send(wire.encode(messages.WHO, 1, 0, b"", None))[1:]))
        self.session = BoardSession(hello, wire.Key(secret), self.channel)

    def send(self, line):
        self.sent.append(line)
        return self.board.charger.receive(line)

    def ask(self, kind, payload=b""):
        exchange = Exchange(self.session, kind, payload)
        while not exchange.done:
            assert exchange.receive(wire.decode(self.send(exchange.next_line())[1:]))
        return exchange.reply

    def broadcast(self, kind, payload):
        self.send(self.channel.encode(kind, 0, payload))


def test_a_repeat_gets_the_same_reply_and_is_not_applied():
    host = DirectHost()
    host.ask(ECHO, b"first")
    host.ask(ECHO, b"second")
    first, second = host.sent[-2:]
    assert bytes(wire.decode(host.send(second)[1:]).payload) == b"second"
    assert host.send(first) == b""
    assert host.board.echo.received == [b"first", b"second"]


@pytest.mark.parametrize("restart", [None, "board", "host"])
def test_a_recorded_conversation_does_nothing_when_played_again(restart):
    host = DirectHost()
    host.ask(ECHO, b"order")
    host.broadcast(ECHO, b"price")
    recording = list(host.sent)
    if restart == "board":
        host.board.restart()
    if restart == "host":
        host.session = BoardSession(host.session.hello, wire.Key(SECRET), BroadcastChannel(""))
    for _ in range(2):  # before the next session opens, and within it
        for line in recording:
            host.send(line)
        assert isinstance(host.ask(messages.STATUS), bytes)
    assert host.board.echo.received == [b"order", b"price"]


def test_a_host_with_another_key_has_nothing_applied():
    host = DirectHost(secret=bytes(32))
    assert host.ask(ECHO, b"order") is None
    host.broadcast(ECHO, b"price")
    host.send(wire.encode(ECHO, 1, 99, b"unsigned", None))
    assert host.board.echo.received == []


def test_the_broadcast_key_can_neither_send_nor_block_requests():
    host = DirectHost()
    host.ask(planning.BEGIN, BEGIN)
    host.send(wire.encode(ECHO, 1, 99, b"order", host.channel.key))
    host.channel.sequence = 2**32 - 3
    host.broadcast(planning.STAYS, b"\0")
    assert host.board.echo.received == []
    assert [vars(stay) for stay in host.board.charger.planner.stays] == [vars(Need(*STAY))]
    assert host.ask(ECHO, b"order") == b"order"


def test_no_secret_is_on_the_wire():
    host = DirectHost()
    host.ask(ECHO)
    payloads = b"".join(bytes(wire.decode(line[1:]).payload) for line in host.sent)
    assert SECRET[:8] not in payloads and host.channel.secret[:8] not in payloads


def test_a_host_of_another_version_is_told_who_the_board_is():
    host = DirectHost()
    for line in ROLL_CALL, wire.encode(ECHO, 1, 9, b"", None):
        assert BoardHello.parse(wire.decode(host.send(with_version(line, 2))[1:])).version == wire.VERSION


def test_on_a_bus_a_board_waits_for_its_turn():
    charger = FakeBoard(settings_for("ev", SECRET, address=4, link={"kind": "rs485"})).charger
    assert charger.receive(ROLL_CALL) == charger.tick(89) == b""
    assert peek(charger.tick(1)) == (messages.HELLO, 4)
    assert charger.tick(1000) == b""
    # It gives up its turn once the host has moved on.
    assert charger.receive(ROLL_CALL + wire.encode(messages.WHO, 9, 2, b"", None)) == charger.tick(90) == b""


def test_a_board_out_of_memory_says_so_and_applies_nothing_twice(monkeypatch):
    def fail(*_):
        raise MemoryError

    host = DirectHost()
    host.ask(messages.STATUS)
    exchange = Exchange(host.session, ECHO, b"once")
    line = exchange.next_line()
    with monkeypatch.context() as patch:
        patch.setattr(wire, "encode", fail)
        assert peek(host.send(line))[0] == messages.NO_MEMORY
    exchange.receive(wire.decode(host.send(line)[1:]))
    assert (exchange.reply.code, host.board.echo.received) == (messages.OUT_OF_MEMORY, [b"once"])


def test_a_plan_past_its_buffers_is_refused():
    host = DirectHost(rows=2, max_stays=1)
    stay = struct.pack(planning.STAY_LAYOUT, *STAY)
    assert host.ask(planning.STEP, bytes(14)).code == messages.NOT_READY
    assert host.ask(planning.STAYS, b"\0" + 2 * stay).code == messages.TOO_LARGE
    assert host.ask(planning.BEGIN, struct.pack(planning.BEGIN_LAYOUT, 0, 1, 97)).code == messages.TOO_LARGE
    host.ask(planning.BEGIN, BEGIN)
    assert host.ask(planning.SLICE, bytes(4 + 3 * 4)).code == messages.TOO_LARGE
    assert host.ask(0x2F).code == messages.UNKNOWN_KIND


@pytest.mark.parametrize("action", [planning.FLATTEN, planning.SHARE])
def test_a_price_that_is_not_a_number_is_refused(action):
    host = DirectHost()
    host.ask(planning.BEGIN, BEGIN)
    piece = struct.pack(planning.PIECE_LAYOUT, 0, 2, 1, float("nan"), 1) + bytes(2)
    host.broadcast(planning.PRICES, struct.pack(planning.PRICES_LAYOUT, 1, 0, 0) + piece)
    step = struct.pack(planning.STEP_LAYOUT, 1, 1, 0, action, 1, 1)
    assert host.ask(planning.STEP, step).code == messages.MALFORMED


def mutated(generator, data):
    data = bytearray(data)
    for _ in range(generator.randrange(4)):
        at = generator.randrange(len(data) + 1)
        data[at : at + generator.randrange(3)] = generator.randbytes(generator.randrange(3))
    return bytes(data[: wire.MAX_PAYLOAD])


def test_the_host_takes_no_mutated_reply():
    host, generator = DirectHost(), random.Random(0)
    host.ask(messages.STATUS)
    for _ in range(3000):
        exchange = Exchange(host.session, ECHO, b"true")
        true = host.send(exchange.next_line())
        body = bytes(wire.a2b_base64(true[1:]))[:-2]
        key = host.session.key
        for text in wire.Splitter(4096).split(mutated(generator, true) + line_of(mutated(generator, body))):
            if (frame := wire.decode(text)) and not exchange.done:
                exchange.receive(frame)
        assert exchange.reply in (None, b"true")
        host.session.key = key


FUZZ = """
from vfcharger.charger import Charger
from vfcharger.planning.need import Need
from vfwire import frame as wire, messages, settings

class ZeroPlatform:
    runtime = ""
    def random(self, count): return bytes(count)
    def heap(self): return 0, 0, 0

charger = Charger(settings.complete({settings!r}), ZeroPlatform())
session = messages.session_key(wire.Key({secret!r}), bytes(8), bytes(8))
link = wire.Key(messages.wrap(bytes(16), session))
charger.receive(wire.encode(messages.OPEN, 1, 1, bytes(28), session))
answered = 0
for number, text in enumerate({requests!r}.split()):
    kind, payload = int(text[:2], 16), bytes.fromhex(text[2:])
    line = wire.encode(kind, 1, number + 2, payload, link if kind & wire.BROADCAST else session)
    answered += bool(charger.receive(line))
    charger.receive(payload + line[: number % len(line)] + payload)
print(answered)
"""


@pytest.mark.parametrize("kernel", ["ulab", "plain"])
def test_no_mutated_request_stops_micropython(kernel):
    generator = random.Random(1)
    prices = struct.pack(planning.PRICES_LAYOUT, 1, 0, 0) + struct.pack(
        planning.PIECE_LAYOUT, 0, 0, 8, 1, 0.01
    )
    seeds = [
        (planning.STAYS, b"\0" + struct.pack(planning.STAY_LAYOUT, *STAY)),
        (planning.BEGIN, BEGIN),
        (planning.SLICE, struct.pack("<HHff", 0, 0, 1, 2)),
        (planning.LOAD, struct.pack(planning.LOAD_LAYOUT, 0, 1, 5, 0) + bytes(range(12))),
        (planning.PRICES, prices + bytes(range(16))),
        *((planning.STEP, struct.pack(planning.STEP_LAYOUT, 1, 0, 0, f, 1, 1)) for f in (16, 29, 10, 8)),
    ]
    requests = [(kind, mutated(generator, payload)) for _ in range(250) for kind, payload in seeds]
    settings = {"version": 1, "id": "ev", "key": SECRET.hex(), "kernel": kernel}
    in_hex = " ".join(f"{kind:02x}{payload.hex()}" for kind, payload in requests)
    script = FUZZ.format(settings=settings, secret=SECRET, requests=in_hex)
    assert int(run_script(script, firmware_sources())) == len(requests)
