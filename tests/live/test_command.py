"""`valleyfill run` as a process: killed, stopped, on a terminal, in real time, and before the referee."""

import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import pytest
from pytest import approx

from tests.live.street import VALLEY, car, crowd, drawn_kwh, fault, street


@contextmanager
def started(*arguments, **options):
    command = [sys.executable, "-m", "valleyfill", *map(str, arguments)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    ) as process:
        try:
            yield process
        finally:
            process.terminate()


def wait_for(process, words, times=1):
    log = ""
    while log.count(words) < times:
        line = process.stderr.readline()
        assert line, log
        log += line


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


@contextmanager
def emulated(folder):
    """The option that names the boards' port."""
    with started("emulate", folder, "--ports", 1) as emulator:
        yield "--port", emulator.stdout.readline().strip()


@pytest.mark.parametrize("chargers", ["model", "emulated"])
def test_a_tenth_of_the_boards_fail_and_the_coordinator_is_killed_twice(valleyfill, tmp_path, chargers):
    cars = crowd(20, seed=5)
    street(tmp_path, cars, slot_minutes=30, factors=[factor for factor in VALLEY for _ in "ab"], limit_kw=48)
    faults = fault("cut_link", share=0.1, at="22:10", minutes=200) + fault("cut_power", share=0.1, minutes=20)
    (tmp_path / "faults.toml").write_text("seed = 1\n" + faults)
    out = tmp_path / "out"
    command = "run", tmp_path, "--out", out, "--simulate", "--faults", tmp_path / "faults.toml"
    for _ in range(2):
        with started(*command, "--chargers", chargers) as process:
            wait_for(process, "re-planned", times=2)
            process.kill()
            assert process.wait() == -signal.SIGKILL
    done = valleyfill(*command, "--chargers", chargers)
    assert "carrying on with the night" in done.stderr
    assert summary(out)["limits_hold"]
    assert drawn_kwh(out, 0.5) == approx({name: kwh for name, _, _, _, kwh, *_ in cars}, abs=0.02)
    assert (out / "report.html").is_file()


def test_a_terminal_gets_the_live_view_and_a_shortfall_exits_with_3(valleyfill, tmp_path):
    street(tmp_path, [car("ev", "near", kwh=80)], limit_kw=45)
    terminal = os.environ | {
        "FORCE_COLOR": "1",
        "TERM": "xterm",
        "TTY_COMPATIBLE": "1",
        "TTY_INTERACTIVE": "1",
    }
    done = valleyfill("run", tmp_path, "--out", tmp_path / "out", "--simulate", status=3, env=terminal)
    for words in "kW planned", "pu at bus far", "1 plugged in", "1 of 1 boards answer":
        assert words in done.stderr
    assert "held back by the rating" in done.stdout


@pytest.mark.timeout(600)
def test_a_real_run_survives_a_kill_and_stops_on_sigterm(valleyfill, tmp_path):
    """The boards play the fleet file by the real clock. The scenario's own night was a week ago."""
    now = datetime.now(UTC).replace(tzinfo=None, microsecond=0)
    cars = [car(f"ev{i}", "near", (0, 7 * 24 + 0.2), kwh=2, kw=11) for i in range(2)]
    night = {"slot_minutes": 0.1, "factors": [1] * 90, "limit_kw": 55, "zone": "UTC"}
    street(tmp_path, cars, start=now - timedelta(days=7), **night)
    out = tmp_path / "out"
    with emulated(tmp_path) as port:
        with started("run", tmp_path, "--out", out, *port) as process:
            wait_for(process, "re-planned 2 cars")
            refused = valleyfill("run", tmp_path, "--out", out, *port, status=2)
            assert "another valleyfill run" in refused.stderr
            process.kill()
        with started("run", tmp_path, "--out", out, *port) as process:
            wait_for(process, "re-planned 2 cars")
            (tmp_path / "baseline.csv").write_text("time,factor\n00:00,1.1\n")
            wait_for(process, "the baseline forecast has changed")
            process.send_signal(signal.SIGTERM)
            assert process.wait() == 0
            assert "the same command carries on" in process.stderr.read()
    assert not summary(out)["live"]["complete"]
    assert drawn_kwh(out).keys() == {"ev0", "ev1"}
    assert summary(out / "nights" / now.date().isoformat())["boards"]["count"] == 2


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    ("case", "chargers"), [("european_lv", "model"), ("european_lv", "emulated"), ("norway123", "model")]
)
def test_the_referee_passes_a_live_night(reference, referee, tmp_path, case, chargers):
    with started(
        "run", reference / "cases" / case, "--out", tmp_path, "--simulate", "--chargers", chargers
    ) as run:
        _, log = run.communicate()
    assert run.returncode == (3 if summary(tmp_path)["shortfall_kwh"] else 0), log
    referee(case, tmp_path, "--live")
