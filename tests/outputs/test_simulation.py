"""Whole nights through `simulate`, on stand-ins and on the firmware under MicroPython."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
from pytest import approx

from tests.outputs.bench import BenchSite, Grants, night_of
from valleyfill.chargers.hardware import Hardware
from valleyfill.chargers.planning import Prices, Step
from valleyfill.chargers.simulated_events import CarBehaviour, PowerCut
from valleyfill.errors import InputError
from valleyfill.links.keys import Keys
from valleyfill.problem.fleet import Fleet
from valleyfill.simulation.emulator.emulator import Emulator
from valleyfill.simulation.events import Event, LinkChange, driver_events
from valleyfill.simulation.rehearsal import simulate

NIGHT = night_of(slots=96, start="2026-01-15 12:00")
SIMULATED = {"output": {"kind": "simulated"}}
FLEET = Fleet(
    ids=("early", "twice", "stepped", "weak"),
    buses=("a", "a", "b", "b"),
    charger=np.array([0, 1, 1, 2, 3]),
    arrival_s=NIGHT.start_s + 900 * np.array([-4, 0.3, 6.7, 1, 2.5]),
    departure_s=NIGHT.start_s + 900 * np.array([200, 6.4, 40, 90, 30.2]),
    energy_kwh=np.array([30, 4, 9, 12, 6.0]),
    efficiency=np.array([1, 1, 0.9, 1, 1]),
    max_kw=np.array([11, 3.7, 7.4, 3.7, 7.4]),
    min_kw=np.array([0, 0, 0, 1.38, 0]),
)
FAULTS = [
    Event(NIGHT.start_s, 3, CarBehaviour(delay_s=30, share=0.8)),
    Event(NIGHT.start_s + 3000, 0, PowerCut(for_s=1000)),
    Event(NIGHT.start_s + 8000, 1, LinkChange(up=False)),
    Event(NIGHT.start_s + 12000, 1, LinkChange(up=True)),
]


def play(simulator, slots):
    """A plain coordinator: a board that asks gets one round against a fixed price, and is granted that."""
    chargers, events = BenchSite(simulator, FLEET), driver_events(FLEET, NIGHT) + FAULTS
    for slot in slots:
        now_s = NIGHT.edges_s[slot]
        simulator.advance(now_s, [event for event in events if simulator.now_s < event.at_s <= now_s])
        stale = np.flatnonzero(chargers.poll(NIGHT, now_s).stale)
        if len(stale) and slot < NIGHT.slots:
            asked, planners = chargers.planners(NIGHT, slot, stale)
            planners.begin()
            price = np.cos(np.arange(slot, NIGHT.slots) / 9)
            planners.update(Step(size=0.1, relaxed=(0, 0)), (Prices(price, np.zeros((0, len(price)))),))
            leases = np.full(len(asked), NIGHT.slots)
            schedules = planners.finish()
            order = np.array([FLEET.ids.index(name) for name in schedules.ids])
            grants = Grants(order, slot, schedules.kw, leases, np.zeros(len(asked)))
            assert chargers.lower(NIGHT, grants).all() and chargers.grant(NIGHT, grants).all()
    return chargers.meters(NIGHT).drawn_kw


def whole_night(hardware, replay_log=None):
    with simulate(FLEET, NIGHT.slots, hardware, replay_log) as simulator:
        return play(simulator, range(97))


def test_every_car_is_charged_within_its_stay_and_its_rates():
    drawn = whole_night(Hardware())
    cap = np.zeros_like(drawn)
    np.add.at(cap, FLEET.charger, FLEET.plugged(NIGHT) * FLEET.max_kw[:, None])
    assert (drawn <= cap + 1e-6).all()
    assert drawn.sum(axis=1) / 4 == approx([30, 14, 12, 6], abs=0.02)
    assert drawn[2][drawn[2] > 0][:-1].min() >= 1.38 - 1e-6


def test_the_firmware_on_micropython_draws_the_same_within_48_kib():
    drawn = whole_night(Hardware(chargers="emulated", heap_kib=48))
    assert drawn == approx(whole_night(Hardware()), abs=0.01)


@pytest.mark.parametrize("hardware", [Hardware(), Hardware(chargers="emulated")], ids=["model", "emulated"])
def test_the_simulated_chargers_outlive_the_coordinator(hardware, tmp_path):
    for slots in range(4), range(4, 11):  # once while a board is off, once while a link is cut
        with simulate(FLEET, NIGHT.slots, hardware, tmp_path / "simulator") as simulator:
            play(simulator, slots)
    with simulate(FLEET, NIGHT.slots, hardware, tmp_path / "simulator") as simulator:
        assert simulator.now_s == NIGHT.edges_s[10]
        assert BenchSite(simulator, FLEET).poll(NIGHT, simulator.now_s).heard.tolist() == [
            True,
            False,
            True,
            True,
        ]
        drawn = play(simulator, range(11, 97))
    assert drawn == approx(whole_night(Hardware()), abs=0.01)


def test_boards_on_a_port_and_stand_ins_share_a_night_and_can_be_used_again(caplog):
    with Emulator({"twice": [], "weak": []}, Keys.open(None), settings=SIMULATED) as emulator:
        for _ in range(2):
            assert whole_night(Hardware(ports=emulator.urls)) == approx(whole_night(Hardware()), abs=0.01)
    assert "stand-ins" in caplog.text


def test_a_board_with_no_output_is_named():
    with Emulator({"weak": []}, Keys.open(None)) as emulator, pytest.raises(InputError, match="weak has no"):
        whole_night(Hardware(ports=emulator.urls))


def test_a_replay_log_that_cannot_be_used_is_refused(tmp_path):
    replay_log = tmp_path / "simulator"
    with simulate(FLEET.select(np.arange(1, 3)), NIGHT.slots, Hardware(), replay_log):
        pass
    with pytest.raises(InputError, match="other chargers"):
        whole_night(Hardware(), replay_log)
    with closing(sqlite3.connect(replay_log)) as database, database:
        database.execute("UPDATE tape SET entry = x'00'")
    with pytest.raises(InputError, match="cannot be read"):
        whole_night(Hardware(), replay_log)
    replay_log.write_text("notes " * 100)
    with pytest.raises(InputError, match="cannot be read"):
        whole_night(Hardware(), replay_log)
