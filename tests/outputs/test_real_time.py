"""Emulated boards on their own clocks, as in a real run, and the `driver` command."""

from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager

import numpy as np
import pytest
from pytest import approx

from tests.outputs.bench import BenchSite, grants_of, night_of
from tests.outputs.test_simulation import FLEET, SIMULATED
from valleyfill.chargers.base import ConnectOptions, Purpose
from valleyfill.chargers.connect import connect
from valleyfill.chargers.hardware import Hardware
from valleyfill.links.keys import Keys
from valleyfill.live import site
from valleyfill.simulation.emulator.emulator import Emulator

NIGHT = night_of()


def board(*stays):
    return Emulator({"early": stays}, Keys.open(None), settings=SIMULATED, real_time=False)


@contextmanager
def site_of(emulator, count):
    fleet = FLEET.select(np.arange(count))
    with connect(ConnectOptions(Hardware(ports=emulator.urls), Purpose.RUN, fleet)) as backend:
        yield BenchSite(backend, fleet)


@contextmanager
def run_on(emulator):
    with site_of(emulator, 1) as chargers:
        chargers.poll(NIGHT, NIGHT.start_s)
        yield chargers


def even_spread(chargers):
    return chargers.planners(NIGHT, 0, np.arange(1))[1].begin().sums.kw[0]


def test_a_board_plays_its_loaded_stay_by_its_own_clock():
    start_ms = round(1000 * NIGHT.start_s)
    with board((start_ms, start_ms + 3600000, 2.0, 7.4, 0)) as emulator, run_on(emulator) as chargers:
        emulator.advance(0.001)
        assert even_spread(chargers) == approx([2] * 4 + [0] * 4, abs=0.01)
        chargers.grant(NIGHT, grants_of(NIGHT, [2] * 4))
        emulator.advance(2**29 / 1000 - 1)
        assert chargers.meters(NIGHT).drawn_kw[0] == approx([2] * 4 + [0] * 4, abs=0.01)


def test_a_default_given_by_the_command_survives_a_restart(valleyfill):
    with board() as emulator:
        port = "--port", emulator.urls[0]
        valleyfill("driver", "early", "--default", "--need-kwh", 3, "--leave", "23:00", *port)
        emulator.restart("early")
        valleyfill("driver", "early", "--plug", *port)
        assert "no board late" in valleyfill("driver", "late", "--plug", *port, status=1).stderr
        with run_on(emulator) as chargers:
            assert even_spread(chargers) == approx([3] * 4 + [0] * 4, abs=0.01)


def test_the_command_reaches_a_board_through_the_run_that_holds_its_port(valleyfill):
    with board() as emulator, run_on(emulator) as chargers, ThreadPoolExecutor() as pool:
        command = pool.submit(valleyfill, "driver", "early", "--plug", "--need-kwh", 1, "--hours", 0.5)
        while not wait([command], 0.05).done:
            chargers.poll(NIGHT, NIGHT.start_s)
        assert "has stored" in command.result().stdout
        assert even_spread(chargers)[:3] == approx([2, 2, 0], abs=0.1)


@pytest.mark.parametrize(
    "options", ["--need-kwh -1", "--need-kwh nan", "--hours 1 --default", "--max-kw 2 --min-kw 3"]
)
def test_a_request_that_makes_no_sense_is_refused(valleyfill, options):
    assert options.split()[0] in valleyfill("driver", "early", *options.split(), status=2).stderr


def test_a_board_that_was_off_when_the_run_began_joins_it(monkeypatch):
    monkeypatch.setattr(site, "SEARCH_EVERY_S", 0)
    with Emulator({"early": [], "twice": []}, Keys.open(None), settings=SIMULATED) as emulator:
        emulator.power_off("twice")
        with site_of(emulator, 2) as chargers:
            emulator.restart("twice")
            assert chargers.poll(NIGHT, NIGHT.start_s).heard.tolist() == [True, False]
            assert chargers.poll(NIGHT, NIGHT.start_s).heard.all()


def test_a_real_run_has_no_stand_ins(caplog):
    with board() as emulator, site_of(emulator, 2) as chargers:
        assert chargers.poll(NIGHT, NIGHT.start_s).heard.tolist() == [True, False]
    assert "twice: no board was found yet" in caplog.text


def test_a_drivers_habits_survive_a_restart_and_one_stay_can_differ(valleyfill):
    with board() as emulator:
        port = "--port", emulator.urls[0]
        valleyfill("driver", "early", "--default", "--until-full", "--now", "--phases", 1, *port)
        emulator.restart("early")
        valleyfill("driver", "early", "--plug", "--until-need", *port)
        with run_on(emulator) as chargers:
            status = chargers.poll(NIGHT, NIGHT.start_s)
    assert status.spare_kw[0] == status.max_kw[0] > 0 and not status.until_full[0]
