"""The real main.py on the unix port, under a hard heap limit."""

import itertools
import json
import os
import random
import select
import shutil
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import serial

from tests.boards.nights import assert_same_schedule, small_night
from valleyfill.boardkit.profiles import load_profile
from valleyfill.boardkit.wiring import Wiring
from valleyfill.links.network import Network


def wait_for(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def with_fake_machine(board, *lines):
    """Give the board a `machine`, and run these lines before main.py's own."""
    shutil.copy(Path(__file__).with_name("machine_double.py"), board.folder / "machine.py")
    main = board.folder / "main.py"
    patch = ["import machine", "from vfcharger import hardware", "hardware.sys = machine.Esp32Sys", *lines]
    main.write_text("\n".join([*patch, main.read_text()]))
    log = board.folder / "machine.log"
    log.touch()
    return lambda: log.read_text().splitlines()


@contextmanager
def joined_ports():
    """Two serial ports, joined."""
    import pty
    import tty

    (one, one_port), (other, other_port) = pty.openpty(), pty.openpty()
    stop = threading.Event()

    def carry():
        while not stop.is_set():
            for end in select.select([one, other], [], [], 0.05)[0]:
                os.write(other if end == one else one, os.read(end, 4096))

    for port in (one_port, other_port):
        tty.setraw(port)
    thread = threading.Thread(target=carry)
    thread.start()
    try:
        yield os.ttyname(one_port), os.ttyname(other_port)
    finally:
        stop.set()
        thread.join()
        for descriptor in (one, one_port, other, other_port):
            os.close(descriptor)


def test_noise_neither_stops_the_loop_nor_costs_it_memory(board, keys):
    board.install(keys, "seven")
    board.power_on()
    noise = random.Random(1).randbytes(20_000).replace(b"\x03", b"#")

    def status():
        with Network([board.port], keys, wanted={"seven"}) as network:
            return network.status()["seven"]

    before = status()
    with serial.Serial(board.port) as port:
        port.write(noise)
    after = status()
    assert after.boot == before.boot
    assert after.free_heap_bytes >= before.free_heap_bytes - 1024
    assert 0 < after.peak_heap_bytes <= after.heap_limit_bytes <= board.heap_kib * 1024


def test_rs485_is_driven_only_while_the_board_speaks(board, keys, monkeypatch):
    board.install(keys, "seven", profile=load_profile("esp32"), wiring=Wiring(link="rs485"))
    log = with_fake_machine(board)
    with joined_ports() as (ours, its):
        monkeypatch.setenv("UART", its)
        board.power_on()
        wait_for(lambda: "watchdog 8000" in log())
        for port in (ours, board.port):  # it can still be reached over its USB cable
            with Network([port], keys, wanted={"seven"}) as network:
                assert "seven" in network.status()
    events = [event for event, _ in itertools.groupby(log()[2:])]
    turn = ["direction 1", "write", "flush", "direction 0"]
    assert log()[0] == "direction 0"
    assert events and events == turn * (len(events) // 4)


def test_ctrl_c_gives_the_repl_and_releases_the_watchdog(board, keys):
    board.install(keys, "seven", wiring=Wiring(output="simulated"))
    log = with_fake_machine(board)
    board.power_on()
    wait_for(log)
    with serial.Serial(board.port, timeout=30) as port:
        port.write(b"\x03")
        assert port.read_until(b">>> ").endswith(b">>> ")
    started, resting = (int(line.split()[1]) for line in log())
    assert started <= 8388 and resting >= 24 * 3600 * 1000


def test_a_crash_is_printed_and_resets_the_board(board, keys):
    board.install(keys, "seven")
    crash = "def crash(self):\n raise MemoryError"
    log = with_fake_machine(board, crash, "hardware.BoardPlatform.collect = crash")
    with serial.Serial(board.port, timeout=30) as port:
        board.power_on()
        assert b"MemoryError" in port.read_until(b">>> ")
    assert log()[-1] == "reset"


def test_from_nothing_to_a_plan_is_two_commands(board, valleyfill, tmp_path):
    board.heap_kib = 48  # although its objects are twice the size of a real board's
    night = small_night(tmp_path / "night")
    valleyfill("flash", "--port", board.power_on().port)
    valleyfill("plan", night, "--out", tmp_path / "board-plan", "--port", board.port)
    valleyfill("plan", night, "--out", tmp_path / "model-plan")
    boards = json.loads((tmp_path / "board-plan" / "summary.json").read_text())["boards"]
    assert (boards["count"], boards["kernel"]) == (1, "plain")
    assert_same_schedule(tmp_path / "board-plan", tmp_path / "model-plan")
