"""Firmware on real MicroPython refuses a request that it understands only in part, and applies none of it."""

import struct

import pytest

from valleyfill.links.connect import explain
from valleyfill.links.keys import Keys
from valleyfill.links.network import Network
from valleyfill.simulation.emulator.emulator import Emulator
from vfwire import live, messages, planning

NIGHT = 1_800_000_000
HOUR_MS = 3_600_000
SLOTS = 8


def simulate(event, *arguments, wait_ms=0):
    return struct.pack(live.SIMULATE_LAYOUT, wait_ms, event, *arguments, *[0] * (4 - len(arguments)))


def poll(now_ms):
    return struct.pack(live.POLL_LAYOUT, NIGHT, HOUR_MS, SLOTS, now_ms, 0, 0, 0)


def grant(watts):
    return struct.pack(live.GRANT_LAYOUT, NIGHT, 0, SLOTS, 0, 1) + struct.pack("<H", watts) * SLOTS


def replan(first_slot):
    return struct.pack(live.SLOT_LAYOUT, NIGHT, first_slot)


def driver(is_default):
    return struct.pack(live.DRIVER_LAYOUT, is_default, 1000, -1, -1, -1, -1)


def begin(slots):
    return struct.pack(planning.BEGIN_LAYOUT, 1000 * NIGHT, HOUR_MS, slots)


def load(slots_chosen, levels=2):
    return struct.pack(planning.LOAD_LAYOUT, 0, slots_chosen, 3, 0) + b"\xff\x7f" * levels


def step(flags, size=1.0, frames=0):
    return struct.pack(planning.STEP_LAYOUT, 1, frames, 0, flags, size, 1)


def prices(unit, values):
    head = struct.pack(planning.PRICES_LAYOUT, 1, 0, 0)
    return head + struct.pack(planning.PIECE_LAYOUT, 0, 0, 1, 0, unit) + values


START_CHARGING = [
    (live.SIMULATE, simulate(live.RESET, True)),
    (live.POLL, poll(0)),
    (live.SIMULATE, simulate(live.PLUG, 20_000, SLOTS * 3600, 7400, 0)),
    (live.REPLAN, replan(0)),
    (planning.BEGIN, begin(SLOTS)),
    (live.GRANT, grant(2000)),
]
READ_STATE = [
    (planning.STEP, step(planning.FLATTEN, size=0)),
    (planning.BEGIN, begin(SLOTS)),
    (live.SIMULATE, simulate(live.WAIT, wait_ms=HOUR_MS)),
    (live.METER, struct.pack(live.NIGHT_LAYOUT, NIGHT)),
    (live.POLL, poll(HOUR_MS)),
]
SUPPORTED = {
    "STATUS": (messages.STATUS, b""),
    "STAYS": (planning.STAYS, b"\0" + struct.pack(planning.STAY_LAYOUT, 0, HOUR_MS, 1, 1, 0)),
    "BEGIN": (planning.BEGIN, begin(2)),
    "SLICE": (planning.SLICE, struct.pack(planning.SLICE_LAYOUT + "f", 1, 0, 1)),
    "LOAD": (planning.LOAD, load(True)),
    "STEP": (planning.STEP, step(planning.ACCEPT | planning.CONFINE | planning.BOUND)),
    "POLL": (live.POLL, poll(HOUR_MS)),
    "METER": (live.METER, struct.pack(live.NIGHT_LAYOUT, NIGHT)),
    "REPLAN": (live.REPLAN, replan(3)),
    "LOWER": (live.LOWER, grant(1500)),
    "GRANT": (live.GRANT, grant(3000)),
    "DRIVER": (live.DRIVER, driver(False)),
    "SIMULATE": (live.SIMULATE, simulate(live.UNPLUG)),
    "DESCRIBE": (live.DESCRIBE, b""),
}
UNSUPPORTED = {
    **{f"a byte after {name}": (kind, payload + b"\0") for name, (kind, payload) in SUPPORTED.items()},
    **{f"STEP's flag {flag}": (planning.STEP, step(flag)) for flag in (32, 64, 128)},
    **{f"kind {kind:#x}": (kind, b"") for kind in (0x0F, 0x1F, 0x2F)},
    "LOAD's second flag": (planning.LOAD, load(2)),
    "a level after the stay's last": (planning.LOAD, load(False, levels=SLOTS + 1)),
    "DRIVER's second flag": (live.DRIVER, driver(2)),
    "a new event": (live.SIMULATE, simulate(live.POWER_CUT + 1, wait_ms=HOUR_MS)),
    "RESET's second flag": (live.SIMULATE, simulate(live.RESET, 2)),
    "an argument of UNPLUG": (live.SIMULATE, simulate(live.UNPLUG, 1)),
    "a second argument of POWER_CUT": (live.SIMULATE, simulate(live.POWER_CUT, 1000, 1)),
}


@pytest.fixture(scope="module")
def emulated():
    keys, settings = Keys.ephemeral(), {"output": {"kind": "simulated"}}
    with (
        Emulator({"tested": [], "untouched": []}, keys, settings=settings, real_time=False) as emulator,
        Network(emulator.urls, keys) as network,
    ):
        yield network


@pytest.fixture
def network(emulated):
    assert_both_boards_answer_alike(emulated, START_CHARGING)
    return emulated


def assert_both_boards_answer_alike(network, requests):
    for kind, payload in requests:
        replies = network.request(kind, dict.fromkeys(network.boards, payload))
        assert isinstance(replies["tested"], bytes) and replies["tested"] == replies["untouched"]


def ask(network, kind, payload):
    return network.request(kind, {"tested": payload})["tested"]


def assert_unsupported(reply):
    assert isinstance(reply, messages.Refusal) and reply.code == messages.UNSUPPORTED
    assert "Flash it with this version" in explain(reply)


@pytest.mark.parametrize("name", SUPPORTED)
def test_a_request_of_this_version_is_answered(network, name):
    assert isinstance(ask(network, *SUPPORTED[name]), bytes)


@pytest.mark.parametrize("name", UNSUPPORTED)
def test_a_request_from_a_newer_host_is_refused_and_changes_nothing(network, name):
    assert_unsupported(ask(network, *UNSUPPORTED[name]))
    assert_both_boards_answer_alike(network, READ_STATE)


@pytest.mark.parametrize(
    "payload",
    [prices(1, bytes(3)), prices(1, bytes(1)), prices(-2, bytes(4))],
    ids=["a byte after the last piece", "a piece cut short", "a new encoding"],
)
def test_prices_that_cannot_be_read_are_reported_by_the_next_step(network, payload):
    network.broadcast(planning.PRICES, [([payload], ["tested"])])
    assert_unsupported(ask(network, planning.STEP, step(planning.FLATTEN, frames=1)))
    assert_both_boards_answer_alike(network, [(planning.BEGIN, begin(SLOTS)), *READ_STATE])


def test_a_broadcast_of_a_new_kind_is_left_to_the_boards_that_know_it(network):
    network.broadcast(0x1F, [([b"new"], ["tested"])])
    assert_both_boards_answer_alike(network, READ_STATE)


def test_a_request_that_is_too_short_is_malformed(network):
    assert ask(network, live.POLL, poll(0)[:-1]).code == messages.MALFORMED


def test_the_firmware_states_its_version(network):
    assert network.boards["tested"].firmware == "0.2.0"
