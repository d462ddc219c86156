"""A real Pico image on the rp2040py emulator: float32, littlefs, USB, a hard reset and the watchdog.

It takes minutes, and needs an image:

    pip install rp2040py
    VALLEYFILL_PICO_IMAGE=RPI_PICO.uf2 pytest -s tests/boards/test_rp2040.py
"""

import json
import os
import re
import subprocess
import sys
import time

import pytest
import serial

from tests.boards.nights import assert_same_schedule, small_night
from valleyfill.boardkit.flashing import FlashOptions, flash
from valleyfill.boardkit.repl import BoardRepl

IMAGE = os.environ.get("VALLEYFILL_PICO_IMAGE")
TIMEOUT_S = 300
WATCHDOG_RUNS = "import machine; print('watchdog', machine.mem32[0x40058000] >> 30 & 1)"

pytestmark = [
    pytest.mark.skipif(not IMAGE, reason="VALLEYFILL_PICO_IMAGE does not name a Pico's .uf2 image"),
    pytest.mark.timeout(3600),
]


@pytest.fixture
def port(tmp_path):
    pytest.importorskip("rp2040py")
    assert os.path.isfile(IMAGE)  # noqa: PTH113 (rp2040py would take any other name for a release to download)
    log = tmp_path / "rp2040py.log"  # a pipe would fill up, and stop it
    command = [
        sys.executable,
        "-m",
        "rp2040py",
        "--log-level",
        "info",
        "micropython",
        "--image",
        IMAGE,
        "--pty",
    ]
    with (
        log.open("w") as file,
        subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file) as pico,
    ):
        try:
            while not (found := re.search(r"listening on (\S+)", log.read_text(errors="replace"))):
                assert pico.poll() is None, log.read_text()
                time.sleep(0.1)
            with serial.Serial(found[1], timeout=1) as terminal:
                while b">>>" not in terminal.read(1000):
                    terminal.write(b"\r")
            yield found[1]
        finally:
            pico.kill()


def test_a_pico_image_is_flashed_and_plans_a_night(port, keys, valleyfill, tmp_path):
    started = time.monotonic()
    board, status = flash(port, FlashOptions(), keys, lambda _: False, TIMEOUT_S)
    print(f"\nflashed in {time.monotonic() - started:.0f} s: {board}, {status}")
    assert (board.id, board.board) == ("ev0001", "pico")

    night = small_night(tmp_path / "night")
    valleyfill("plan", night, "--out", tmp_path / "models")
    started = time.monotonic()
    # The chip is very slow. The host's timeouts follow the baud rate, which a pseudo-terminal ignores.
    valleyfill("plan", night, "--out", tmp_path / "pico", "--port", f"{port}@20")
    summary = json.loads((tmp_path / "pico" / "summary.json").read_text())
    print(f"planned in {time.monotonic() - started:.0f} s, {summary['rounds']} rounds: {summary['boards']}")
    assert summary["converged"] and summary["boards"]["count"] == 1
    difference_kw = assert_same_schedule(tmp_path / "pico", tmp_path / "models")
    print(f"it differs from the models' plan by {difference_kw:.4f} kW at most")

    repl = BoardRepl(port, TIMEOUT_S)
    assert summary["boards"]["kernel"] == ("ulab" if repl.survey().has_ulab else "plain")
    assert "watchdog 0" in repl.run("exec", WATCHDOG_RUNS)  # Ctrl-C has released it
    guard = "from vfcharger.hardware import Watchdog; guard = Watchdog(); guard.start()"
    assert "watchdog 1" in repl.run("exec", guard, "exec", WATCHDOG_RUNS, "exec", "guard.release()")
