"""Emulated boards on their own clocks, as in a real run, and the `driver` command."""

from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager

import numpy as np
import pytest
from pytest import approx

from tests.outputs.bench import grants_of, night_of
from tests.outputs.test_simulation import FLEET, SIMULATED
from valleyfill.chargers.hardware import Hardware
from valleyfill.chargers.live import linked
from valleyfill.chargers.live.connect import connect_live
from valleyfill.chargers.live.driver import Wish
from valleyfill.errors import InputError
from valleyfill.links.keys import Keys
from valleyfill.simulation.emulator.emulator import Emulator

NIGHT = night_of()


def board(*stays):
    return Emulator({"early": stays}, Keys.open(None), settings=SIMULATED, real_time=False)


@contextmanager
def run_on(emulator):
    with connect_live(FLEET.select(np.arange(1)), ["a"], Hardware(ports=emulator.urls)) as chargers:
        chargers.poll(NIGHT, NIGHT.start_s)
        yield chargers


def even_spread(chargers):
    return chargers.replan(NIGHT, 0, np.arange(1))[1].begin().sums.kw[0]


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
    "wish",
    [{"need_kwh": -1}, {"need_kwh": float("nan")}, {"hours": 1, "usual": True}, {"max_kw": 2, "min_kw": 3}],
)
def test_a_wish_that_makes_no_sense_is_refused(wish):
    with pytest.raises(InputError, match="--"):
        Wish(**wish)


def test_a_board_that_was_off_when_the_run_began_joins_it(monkeypatch):
    monkeypatch.setattr(linked, "SEARCH_EVERY_S", 0)
    with Emulator({"early": [], "twice": []}, Keys.open(None), settings=SIMULATED) as emulator:
        emulator.power_off("twice")
        with connect_live(FLEET.select(np.arange(2)), ["a"], Hardware(ports=emulator.urls)) as chargers:
            emulator.restart("twice")
            assert chargers.poll(NIGHT, NIGHT.start_s).heard.tolist() == [True, False]
            assert chargers.poll(NIGHT, NIGHT.start_s).heard.all()


def test_a_real_run_has_no_stand_ins():
    with pytest.raises(InputError, match="--simulate"), connect_live(FLEET, ["a", "b"], Hardware()):
        pass
