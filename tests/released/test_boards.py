"""Today's firmware and commands with the release's frames, stored state, settings, keys and board profile."""

import json
import shutil
import struct
from contextlib import suppress

import pytest
from pytest import approx

from tests.released.frames import (
    REPLY,
    STORED_NIGHT,
    Event,
    Frame,
    Host,
    Kind,
    Server,
    assert_same_reply,
    digest,
    emulated_key,
    flashed_key,
    recorded_exchanges,
)
from tests.released.programs import TODAY, V1, unix_board
from tests.released.results import read_json, select

STATE = "live0.bin", "live1.bin"


def copy_to(board, *names):
    for name in names:
        shutil.copyfile(V1 / "board" / name, board / name)


@pytest.fixture(scope="module")
def firmware(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flash")
    TODAY.run("flash", "--out", folder / "board", "--keys", folder / "keys.json")
    return folder / "board"


@pytest.fixture
def board(firmware, tmp_path):
    """The files of a board that has today's firmware and released settings."""
    folder = shutil.copytree(firmware, tmp_path / "board")
    copy_to(folder, "valleyfill.json")
    return folder


def replay(port, key):
    """A board's challenge is random, so the recorded requests are signed again for a new session."""
    exchanges = recorded_exchanges()
    assert {request.kind for request, _ in exchanges} >= set(Kind) - {Kind.REFUSED}
    with Host(port, key) as host:
        for request, released in exchanges:
            reply = host.open() if request.kind == Kind.OPEN else host.send(request.kind, request.payload)
            if request.kind == Kind.PRICES:
                continue
            assert reply.kind == released.kind, request
            if request.kind in (Kind.WHO, Kind.ROLL_CALL):
                assert reply.payload[8:] == digest(key, b"fingerprint")[:4] + released.payload[12:]
            elif request.kind == Kind.OPEN:
                assert reply.payload[16:].decode().split("\n")[2] in ("ulab", "plain")
            else:
                assert_same_reply(released.kind & ~REPLY, reply.payload, released.payload)


def test_the_firmware_with_ulab_answers_recorded_frames_as_released(keys):
    with TODAY.emulate(V1 / "pair", keys, ports=2) as [port, _]:
        replay(port, emulated_key("ev1"))


def test_the_firmware_with_plain_floats_answers_recorded_frames_as_released(board):
    with unix_board(board) as port:
        replay(port, flashed_key("ev1"))


def test_the_firmware_boots_from_released_settings_and_state(board):
    copy_to(board, *STATE)
    with unix_board(board) as port, Host(port, flashed_key("ev1")) as host:
        opened = host.open().payload
        assert struct.unpack_from("<8xHHH", opened) == (16, 100, 8)  # These are its rows, slots and stays.
        assert opened[16:].decode().split("\n")[3] == "profile"
        _, _, fallback_w, _ = host.poll(STORED_NIGHT, hours=2)
        assert fallback_w == 1380
        assert host.meter_wh(STORED_NIGHT - 86400) == approx([1000, 1500, 0, 0, 0, 0], abs=1)
        # A simulated car does not outlast a boot, so it has left without 6 of its 9 kWh.
        assert host.meter_wh(STORED_NIGHT) == approx([1000, 2000, 0, 0, 0, 6000], abs=1)


def test_the_firmware_follows_the_schedule_and_the_default_need_in_a_released_state(board):
    with unix_board(board) as port, Host(port, flashed_key("ev1")) as host:
        host.open()
        host.simulate(Event.RESET, (1, 0, 0, 0))
        host.simulate(Event.PLUG, (-1, -1, -1, -1))
        copy_to(board, *STATE)
        host.simulate(Event.POWER_CUT)  # The firmware reads its state again, and the car stays plugged in.
        host.poll(STORED_NIGHT, hours=2)

        # The schedule has 3 kW in the third slot. Then the lease ends, and a new car draws the fallback.
        host.simulate(Event.PLUG, (-1, -1, -1, -1), after_hours=1)
        host.simulate(Event.NONE, after_hours=2)
        host.poll(STORED_NIGHT, hours=5)
        *drawn_wh, outside_wh, _ = host.meter_wh(STORED_NIGHT)
        assert drawn_wh == approx([1000, 2000, 3000, 1380], abs=2)
        assert outside_wh == approx(1500 - 1380, abs=2)  # The driver's default is 1.5 kWh.


@pytest.mark.parametrize("output", ["pilot", "openevse"])
def test_flash_makes_the_released_settings_from_released_keys_and_a_released_profile(output, tmp_path, keys):
    options = "--link", "rs485", "--baud", 57600, "--output", output, "--phases", 3, "--max-amps", 32
    folder = tmp_path / "board"
    TODAY.run(
        "flash", "--out", folder, "--id", output, "--keys", keys, "--board", V1 / "profile.toml", *options
    )
    found, released = (
        read_json(folder / "valleyfill.json"),
        read_json(V1 / "board" / output / "valleyfill.json"),
    )
    for key, value in released.items():
        assert (select(found[key], *value) if isinstance(value, dict) else found[key]) == value, key
    for board_id, entry in read_json(V1 / "keys.json")["boards"].items():
        assert select(read_json(keys)["boards"][board_id], *entry) == entry


def test_flash_upgrades_a_released_board_and_keeps_its_state(release, tmp_path, keys):
    folder = tmp_path / "board"
    release.run("flash", "--out", folder, "--id", "ev1", "--keys", keys)
    copy_to(folder, "valleyfill.json", *STATE)
    with unix_board(folder) as port:
        TODAY.run("flash", "--port", port, "--keys", keys)
        with Host(port, flashed_key("ev1")) as host:
            host.open()
            assert host.meter_wh(STORED_NIGHT)[:4] == approx([1000, 2000, 0, 0], abs=1)


class RecordedBoard(Server):
    """Answers each request with the first recorded reply to that kind, signed for the present session."""

    def serve(self, connection):
        replies = {request.kind: reply for request, reply in recorded_exchanges()[::-1] if reply}
        challenge, session_key = replies[Kind.WHO].payload[:8], None
        with suppress(OSError), connection, connection.makefile("rb") as lines:
            for request in filter(None, map(Frame.decode, lines)):
                if request.kind == Kind.OPEN:
                    session_key = digest(emulated_key("ev1"), b"session" + challenge + request.payload[:8])
                greeting = request.kind in (Kind.WHO, Kind.ROLL_CALL)
                reply = replies.get(Kind.WHO if greeting else request.kind, replies[0x3F])
                connection.sendall(
                    reply._replace(sequence=request.sequence).encode(None if greeting else session_key)
                )


def test_boards_reads_recorded_replies(keys):
    with RecordedBoard() as port:
        [found] = json.loads(TODAY.run("boards", "--json", "--port", port.url, "--keys", keys))
    [released] = read_json(V1 / "results" / "boards.json")
    status = next(reply for request, reply in recorded_exchanges() if request.kind == Kind.STATUS)
    [free_bytes] = struct.unpack("<8xI", status.payload)
    assert select(found, *released) == released | {"port": port.url, "free_heap_bytes": free_bytes}
