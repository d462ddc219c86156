import itertools
import os
import threading
import time

import pytest
import serial

from tests.links.rig import (
    BANNER,
    EchoService,
    FakeBoard,
    FakePort,
    LinkFaults,
    make_boards,
    settings_for,
    with_version,
)
from tests.wire.peek import peek
from valleyfill.errors import ValleyfillError
from valleyfill.links import discovery, ports
from valleyfill.links.keys import Keys
from valleyfill.links.link import Timeouts
from valleyfill.links.network import Network
from vfwire import frame as wire
from vfwire import messages

ECHO = EchoService.KIND
SHORT_TIMEOUTS = Timeouts(board_s=0.5, port_s=20, rest_s=0)


@pytest.fixture
def keys():
    return Keys.ephemeral()


@pytest.fixture
def short_bus(monkeypatch):
    """One page of addresses, so that a silent port takes under a second to sweep."""
    monkeypatch.setattr(discovery, "MAX_BUS_ADDRESS", 25)


def names(count):
    return [f"ev{number:04}" for number in range(count)]


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize("pty", [False, True])
@pytest.mark.parametrize("count", [1, 300])
def test_boards_are_found_with_no_list_of_ids(keys, count, pty):
    with FakePort(make_boards(keys, names(count)), pty=pty) as port, Network([port.url], keys) as network:
        assert (sorted(network.boards), network.problems) == (names(count), [])
        board = network.boards["ev0000"]
        assert (board.runtime, board.kernel, board.rows, board.slots) == ("CPython", "plain", 128, 96)
        asked = {name: name.encode() * 28 for name in names(count)}
        assert network.request(ECHO, asked) == asked
        status = network.status(["ev0000"])["ev0000"]
        assert (status.heap_limit_bytes, status.peak_heap_bytes, status.free_heap_bytes) == (3, 2, 1)


def test_on_a_bus_one_side_talks_at_a_time(keys):
    boards = make_boards(keys, names(6), link={"kind": "rs485"})
    with FakePort(boards) as port, Network([port.url], keys, wanted=names(6)) as network:
        assert sorted(network.boards) == names(6)
        assert len(network.request(ECHO, dict.fromkeys(names(6), b""))) == 6
    hellos = [peek(data)[1] for _, data in port.log if peek(data)[0] == messages.HELLO]
    assert hellos[:6] == [1, 2, 3, 4, 5, 6]
    assert all(data.count(b"\n") == 1 for side, data in port.log if side == "up")
    asked = [peek(data)[1] for _, data in port.log if peek(data)[0] & ~wire.REPLY == ECHO]
    assert [address for address, _ in itertools.groupby(asked)] == [1, 2, 3, 4, 5, 6]


def test_links_are_served_at_once(keys):
    first, second = make_boards(keys, names(2))
    with FakePort([first]) as one, FakePort([second]) as two, Network([one.url, two.url], keys) as network:
        both_asked = threading.Barrier(2, timeout=30)
        first.echo.handle = second.echo.handle = lambda *_: bytes([both_asked.wait()])
        assert sorted(network.request(ECHO, dict.fromkeys(names(2), b"")).values()) == [b"\0", b"\1"]


@pytest.mark.parametrize("seed", range(3))
def test_each_request_is_applied_once_on_a_faulty_link(keys, seed):
    boards, faults = make_boards(keys, names(40)), LinkFaults(seed, damage=0.1)
    with FakePort(boards, faults) as port, Network([port.url], keys, wanted=names(40)) as network:
        for turn in range(5):
            asked = dict.fromkeys(names(40), bytes([turn]))
            assert network.request(ECHO, asked) == asked
    assert faults.count > 40
    assert all(board.echo.received == [b"\0", b"\1", b"\2", b"\3", b"\4"] for board in boards)


def test_a_board_that_restarts_gets_a_new_session(keys):
    [board] = make_boards(keys, ["ev"])
    with FakePort([board]) as port, Network([port.url], keys) as network:
        boot = network.status()["ev"].boot
        board.restart()
        port.send(BANNER)
        assert network.request(ECHO, {"ev": b"again"}) == {"ev": b"again"}
        assert network.status()["ev"].boot != boot
        network.broadcast(ECHO, [([b"to all"], ["ev"])])
        until(lambda: board.echo.received == [b"again", b"to all"])


def test_a_forged_hello_cannot_have_a_request_applied_twice(keys):
    [board] = make_boards(keys, ["ev"])
    with FakePort([board]) as port, Network([port.url], keys) as network:
        honest = board.charger.receive

        def swap_the_reply_for_a_hello(line):
            reply = honest(line)
            if peek(line)[0] != ECHO:
                return reply
            return honest(wire.encode(messages.WHO, 1, wire.decode(line[1:]).sequence, b"", None))

        board.charger.receive = swap_the_reply_for_a_hello
        assert network.request(ECHO, {"ev": b"once"}) == {}
        assert board.echo.received == [b"once"]


def test_a_reply_under_another_key_is_not_believed(keys):
    [board] = make_boards(keys, ["ev"])
    with FakePort([board]) as port, Network([port.url], keys) as network:
        honest, stranger = board.charger.receive, wire.Key(bytes(32))
        board.charger.receive = lambda line: (
            wire.encode(ECHO | wire.REPLY, 1, wire.decode(line[1:]).sequence, b"false", stranger)
            + honest(line)
        )
        assert network.request(ECHO, {"ev": b"true"}) == {"ev": b"true"}


def test_a_dead_board_is_waited_for_once_and_may_return(keys):
    boards = make_boards(keys, names(3))
    everyone = dict.fromkeys(names(3), b"")
    with FakePort(boards) as port, Network([port.url], keys, timeouts=SHORT_TIMEOUTS) as network:
        boards[1].dead = True
        assert "ev0001" not in network.request(ECHO, everyone)
        port.log.clear()
        until(lambda: len(network.request(ECHO, {"ev0000": b"", "ev0002": b""})) == 2)
        assert "ev0001" not in network.request(ECHO, everyone)
        sent = b"".join(data for side, data in port.log if side == "down").splitlines()
        assert [peek(line)[1] for line in sent].count(2) == 1
        boards[1].dead = False
        until(lambda: network.request(ECHO, everyone) == everyone)


def test_a_board_is_never_sent_more_than_its_port_holds(keys):
    [board] = make_boards(keys, ["ev"])
    payloads = [bytes([size]) * size for size in (171, 171, 1, 60, 60, 60, 170, 0, 100)]
    with FakePort([board]) as port, Network([port.url], keys) as network:
        honest, unread = board.charger.receive, [0]

        def count_unread(line):
            unread[-1] += len(line)
            if reply := honest(line):
                unread.append(0)
            return reply

        board.charger.receive = count_unread
        network.broadcast(ECHO, [(payloads, ["ev"])])
        until(lambda: board.echo.received == payloads)
        assert 250 < max(unread) <= 256
        with pytest.raises(ValleyfillError, match="171 bytes"):
            network.request(ECHO, {"ev": bytes(172)})


def test_traffic_is_what_crossed_the_wire(keys):
    with FakePort(make_boards(keys, ["ev"])) as port, Network([port.url], keys) as network:
        before, start = network.traffic_bytes("ev"), len(port.log)
        network.broadcast(ECHO, [([bytes(171), bytes(9)], ["ev"])])
        network.request(ECHO, {"ev": bytes(50)})
        assert network.traffic_bytes("ev") - before == sum(len(data) for _, data in port.log[start:])


def test_a_port_that_returns_under_another_name_is_found(keys, monkeypatch):
    boards = make_boards(keys, ["ev"])
    with (
        FakePort(boards, pty=True) as old,
        FakePort(boards, pty=True) as new,
        FakePort([], pty=True) as bystander,
    ):
        plugged_in = {old.url: (0x2E8A, 5), bystander.url: (0x2E8A, 5)}
        monkeypatch.setattr(ports, "usb_models", lambda: dict(plugged_in))
        with Network([old.url], keys, timeouts=SHORT_TIMEOUTS) as network:
            old.close()
            plugged_in[new.url] = plugged_in.pop(old.url)
            assert network.request(ECHO, {"ev": b"lost"}) == {}
            assert network.request(ECHO, {"ev": b"back"}) == {"ev": b"back"}
            assert network.boards["ev"].port == new.url
        assert not bystander.log


def test_a_later_search_takes_in_boards_that_were_off(keys, short_bus):
    first, late, alone = make_boards(keys, names(3))
    late.dead = alone.dead = True
    with (
        FakePort([first, late]) as one,
        FakePort([alone]) as two,
        Network([one.url, two.url], keys) as network,
    ):
        assert (list(network.boards), len(network.problems)) == (["ev0000"], 1)
        late.dead = alone.dead = False
        network.search()
        assert network.problems == []
        assert sorted(network.status()) == names(3)


def test_a_board_that_noise_has_stopped_is_restarted(keys):
    [board] = make_boards(keys, ["ev"])
    with FakePort([board]) as port, Network([port.url], keys) as network:
        board.charger.receive = lambda line: b""
        port.before_line = lambda line: b"\r\x04" in line and board.restart()
        port.send(b"KeyboardInterrupt: \r\n>>> ")
        assert network.request(ECHO, {"ev": b"again"}) == {"ev": b"again"}


def test_boards_that_cannot_be_used_are_named_beside_those_that_can(keys):
    good, old, twin, other_twin = make_boards(keys, ["good", "old", "twin", "other twin"])
    stranger = FakeBoard(settings_for("stranger", bytes(32), address=9))
    other_twin.settings["address"] = twin.settings["address"]
    other_twin.restart()
    old.charger.receive = lambda line, receive=old.charger.receive: with_version(receive(line), 0)
    with FakePort([good, old, twin, other_twin, stranger]) as port, Network([port.url], keys) as network:
        assert list(network.boards) == ["good"]
        told = {problem.id: problem.message for problem in network.problems}
    assert "--keys" in told["stranger"]
    assert "version 0" in told["old"] and "valleyfill flash" in told["old"]
    assert "its address" in told["twin"] and "its address" in told["other twin"]


def test_one_id_on_two_ports_is_named(keys):
    with (
        FakePort(make_boards(keys, ["ev"])) as one,
        FakePort(make_boards(keys, ["ev"])) as two,
        Network([one.url, two.url], keys) as network,
    ):
        assert network.boards["ev"].port == one.url
        assert f"{two.url}, ev: the board on {one.url} has the same id" in str(network.problems[0])


def test_ports_that_cannot_be_opened_are_named(keys, tmp_path):
    with FakePort([], pty=True) as port, serial.Serial(port.url, exclusive=True):
        with FakePort([]) as gone:
            pass
        with Network([port.url, str(tmp_path / "tty"), gone.url, "nonsense://"], keys) as network:
            busy, absent, refused, nonsense = (problem.message for problem in network.problems)
    assert "busy" in busy
    assert "no such port" in absent
    assert "nothing listens" in refused
    assert "not a port's name" in nonsense


def test_a_file_and_a_socket_without_a_number_are_named(keys, tmp_path):
    (tmp_path / "file").touch()
    with Network([str(tmp_path / "file"), "socket://127.0.0.1"], keys) as network:
        file, socket = (problem.message for problem in network.problems)
    assert "not a serial port" in file
    assert "not a port's name" in socket


def test_a_port_without_permission_is_named(keys, monkeypatch, tmp_path):
    def refuse(*_):  # as the system would, to anyone but root
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(os, "open", refuse)
    with Network([str(tmp_path / "tty")], keys) as network:
        assert "dialout" in network.problems[0].message


@pytest.mark.parametrize(
    ("answer", "advice"),
    [
        (lambda line: b"", "no board answers"),
        (lambda line: line[:-1], "REPL"),
        (lambda line: line.swapcase(), "garbled"),
        (lambda line: b"MemoryError: memory allocation failed\r\n", "out of memory"),
    ],
)
def test_a_port_with_no_firmware_is_explained(keys, short_bus, answer, advice):
    [board] = make_boards(keys, ["ev"])
    board.charger.receive = answer
    with FakePort([board]) as port, Network([port.url], keys) as network:
        assert advice in network.problems[0].message


def test_rts_is_cleared_before_dtr(monkeypatch):
    order = []
    with FakePort([], pty=True) as wired:
        port = ports.SerialPort(f"{wired.url}@57600")
        monkeypatch.setattr(serial.Serial, "_update_rts_state", lambda self: order.append(("rts", self.rts)))
        monkeypatch.setattr(serial.Serial, "_update_dtr_state", lambda self: order.append(("dtr", self.dtr)))
        port.close()
    assert order == [("rts", False), ("dtr", False)]
    assert port.byte_s == 10 / 57600
