"""One charger with a real output and its doubles, under a grant that the test gives."""

from contextlib import ExitStack

import numpy as np
import pytest
from pytest import approx

from tests.outputs.bench import Bench, night_of
from valleyfill.chargers.base import ConnectOptions, Purpose
from valleyfill.chargers.hardware import Hardware
from valleyfill.chargers.requests import DriverRequest
from valleyfill.chargers.simulated_events import (
    CarBehaviour,
    ControllerRestart,
    DriverOptions,
    EquipmentState,
    MeterGlitch,
    Plug,
    PowerCut,
    Unplug,
)
from valleyfill.problem.fleet import Stay, fleet_from_stays
from valleyfill.simulation.doubles.openevse import Controller
from valleyfill.simulation.events import Event
from valleyfill.simulation.real_outputs.backend import open_real_outputs
from valleyfill.simulation.real_outputs.model_boards import ModelBoards
from valleyfill.simulation.real_outputs.rating import ChargerRating

BOTH = pytest.mark.parametrize("output", ["openevse", "pilot"])
SLOT_S = 120


@pytest.fixture
def charger():
    """Opens a charger of 16 A with a car that has been granted a schedule."""

    def open_(output, schedule_kw=(11.04,) * 8, need_kwh=20, hardware=None, slot_s=SLOT_S, **stepping):
        fleet = fleet_from_stays({"ev": [Stay(0, 1, 1, 11.04, 0)]}, ["bus"])
        options = ConnectOptions(hardware or Hardware(), Purpose.REHEARSAL, fleet, 8, output=output)
        bench = Bench(night_of(slot_s=slot_s), stack.enter_context(open_real_outputs(options, **stepping)))
        bench.plug(need_kwh, max_kw=11.04)
        bench.to(2 / slot_s)
        bench.commit(schedule_kw)
        return bench

    with ExitStack() as stack:
        yield open_


def play(bench, slots, *events):
    """Each event is a time in slots, and what happens then."""
    bench.to(slots, *(Event(bench.at(at), 0, what) for at, what in events))


def changes(bench):
    """Rows of seconds from the night's start, and kW."""
    power, _ = bench.simulator.trace.since(bench.night.start_s)
    return np.array(power["ev"]) - [bench.night.start_s, 0]


def kw_at(bench, *slots):
    seconds, kw = changes(bench).T
    return np.append(0, kw)[np.searchsorted(seconds, np.multiply(slots, bench.night.slot_s))].tolist()


def true_kwh(bench):
    seconds, kw = changes(bench).T
    return kw @ np.diff(seconds, append=bench.simulator.now_s - bench.night.start_s) / 3600


def eventful_night(bench):
    play(bench, 2.5, (1.3, CarBehaviour(delay_s=12, share=0.9)))
    statuses = [bench.poll()]
    play(bench, 5, (3.2, EquipmentState(plug_is_out=True)), (3.3, EquipmentState()), (4.4, PowerCut(45)))
    statuses.append(bench.poll())
    play(bench, 8)
    told = [(each.stale[0], each.plugged[0], each.draw_kw[0], each.fault[0]) for each in statuses]
    return told, bench.drawn(), changes(bench)


def assert_alike(night, other):
    (told, metered_kw, truth), (other_told, other_metered_kw, other_truth) = night, other
    assert told == other_told
    assert metered_kw == approx(other_metered_kw, abs=2 * 11 / SLOT_S)  # a reading is up to 2 s old
    assert len(truth) >= 8 and truth[:, 1].tolist() == other_truth[:, 1].tolist()
    assert truth[:, 0] == approx(other_truth[:, 0], abs=1.1)  # a board polls its controller once a second


SCHEDULE_KW = 11.04, 5, 8, 8, 8, 0, 11.04, 11.04


@BOTH
def test_skipping_quiet_stretches_gives_the_night_of_a_board_that_ticks_all_the_time(charger, output):
    ticking = charger(output, SCHEDULE_KW, need_kwh=1.6, max_tick_ms=100)
    assert_alike(eventful_night(charger(output, SCHEDULE_KW, need_kwh=1.6)), eventful_night(ticking))


@BOTH
def test_the_firmware_on_micropython_has_the_same_night_within_48_kib(charger, output):
    emulated = charger(output, SCHEDULE_KW, hardware=Hardware(chargers="emulated", heap_kib=48))
    assert_alike(eventful_night(emulated), eventful_night(charger(output, SCHEDULE_KW)))


@pytest.mark.parametrize(("output", "kw"), [("openevse", 4.83), ("pilot", 4.968)])
def test_a_car_follows_late_in_steps_of_current_and_is_full_at_its_need(charger, output, kw):
    bench = charger(output, [5] + [11.04] * 7, need_kwh=1)
    play(bench, 8)
    assert kw_at(bench, 0.1, 0.5, 1.1, 1.5, 7) == approx([0, kw, kw, 11.04, 0])
    assert true_kwh(bench) == approx(1, abs=0.001)
    assert bench.drawn().sum() * SLOT_S / 3600 == approx(1, abs=0.02)
    [(_, full_s)] = bench.simulator.trace.since(bench.night.start_s)[1]
    assert full_s - bench.night.start_s == approx(changes(bench)[-1, 0])


@pytest.mark.parametrize(
    ("output", "phases", "kw", "amps"),
    [
        ("openevse", 3, 11, 16),
        ("openevse", 1, 7, 30),
        ("openevse", 3, 10.9, 15),
        ("pilot", 3, 22, 31.8),
        ("pilot", 1, 7, 30.4),
        ("pilot", 1, 1, 6),
        ("pilot", 3, 150, 80),
    ],
)
def test_a_board_is_set_up_for_its_row(output, phases, kw, amps):
    assert ChargerRating(output, phases, kw).max_a == amps


@BOTH
@pytest.mark.parametrize("cut_s", [None, 0, 100])
def test_a_car_that_follows_another_at_once_has_its_own_request(charger, output, cut_s):
    bench = charger(output)
    cut = [] if cut_s is None else [(0.9, PowerCut(cut_s))]
    play(bench, 2, *cut, (1, Unplug()), (1, Plug(601, 0.5, 7, 4.83)))
    status = bench.poll()
    assert (status.need_kwh[0], status.min_kw[0], status.max_kw[0]) == approx((0.5, 4.83, 6.9), abs=0.07)
    assert status.leave_s[0] == approx(bench.at(1) + 601, abs=1)
    before_kwh = true_kwh(bench)
    bench.commit([11.04] * 6, first=2)
    play(bench, 8)
    assert true_kwh(bench) - before_kwh == approx(0.5, abs=0.07)  # less what it drew on the last car's offer


@pytest.mark.parametrize(("output", "kw"), [("openevse", [11.04, 4.14, 0]), ("pilot", [0, 0, 0])])
def test_only_a_controller_carries_on_while_its_board_has_no_power(charger, output, kw):
    bench = charger(output)
    play(bench, 2, (1, PowerCut(2 * SLOT_S)))
    assert not bench.poll().heard[0]
    play(bench, 4)
    assert kw_at(bench, 1.1, 2, 3.9) == approx(kw)
    assert bench.poll().restarted[0]
    play(bench, 5)
    assert kw_at(bench, 4.9) == approx([11.04])  # from the stored schedule


@pytest.mark.parametrize(
    ("output", "fault", "kw"),
    [
        ("pilot", CarBehaviour(limit_kw=3), 3),
        ("pilot", CarBehaviour(waits_for_timer=True), 0),
        ("pilot", CarBehaviour(battery_kwh=0.4), 0),
        ("openevse", CarBehaviour(phases=1), 3.68),
        ("openevse", EquipmentState(plug_is_out=True), 0),
        ("openevse", EquipmentState(stopped_by_button=True), 0),
        ("openevse", EquipmentState(cap_a=10), 6.9),
        ("pilot", EquipmentState(pilot_is_shorted=True), 0),
    ],
)
def test_a_lasting_fault_changes_the_draw_until_it_ends(charger, output, fault, kw):
    bench = charger(output)
    play(bench, 4, (1, fault), (2, type(fault)()))
    assert kw_at(bench, 0.9, 1.9, 3.9) == approx([11.04, kw, 11.04])


def test_a_stated_battery_tapers_and_a_full_car_preheats(charger):
    bench = charger("openevse", need_kwh=20)
    play(bench, 4, (0.5, CarBehaviour(battery_kwh=0.5)))
    assert changes(bench)[:, 1] == approx(11.04 * np.array([1, 0.8, 0.6, 0.4, 0.2, 0]))
    assert true_kwh(bench) == approx(0.5, abs=0.001) and bench.poll().full[0]
    play(bench, 5, (4, CarBehaviour(battery_kwh=0.5, preheat_kw=2)))
    assert kw_at(bench, 4.9) == [2]


@pytest.mark.parametrize("fault", [MeterGlitch(), ControllerRestart()])
def test_the_board_meters_what_was_drawn_through_an_upset_of_its_controller(charger, fault, monkeypatch):
    bench, lines, send = charger("openevse"), [], Controller._send
    play(bench, 2)
    monkeypatch.setattr(Controller, "_send", lambda self, line: (lines.append(line), send(self, line)))
    play(bench, 4, (2.5, fault))
    assert any(line.startswith("$OK 0 0 ") for line in lines)
    assert bench.drawn().sum() * SLOT_S / 3600 == approx(true_kwh(bench), abs=0.01)


@BOTH
def test_an_idle_board_is_not_ticked_and_still_knows_the_time_when_a_car_comes(charger, output, monkeypatch):
    bench, ticked, tick = charger(output, slot_s=900), [], ModelBoards.tick
    play(bench, 1, (0.1, Unplug()))
    monkeypatch.setattr(ModelBoards, "tick", lambda self, ticks: (ticked.extend(ticks), tick(self, ticks))[1])
    play(bench, 2)
    bench.poll()
    play(bench, 3)
    assert not ticked
    play(bench, 4, (3.5, Plug(1000, 1, 11)))
    assert bench.poll().leave_s[0] == bench.at(3.5) + 1000


def test_a_drivers_options_reach_the_board(charger):
    bench = charger("openevse")
    play(bench, 1, (0.5, DriverOptions(until_full=True, charge_now=True)))
    status = bench.poll()
    assert status.until_full[0] and status.spare_kw[0] == approx(11.04)


def test_a_cars_own_rates_count_on_its_own_phases(charger):
    bench = charger("openevse")
    bench.backend.send({"ev": DriverRequest(phases=1, max_kw=2.3, min_kw=1.84)})
    status = bench.poll()
    assert (status.min_kw[0], status.max_kw[0]) == (8 * 0.69, approx(10 * 0.69))


def test_a_request_made_while_the_plug_is_out_is_kept_for_the_next_car(charger):
    bench = charger("openevse")
    play(bench, 1.1, (1, EquipmentState(plug_is_out=True)))
    bench.backend.send({"ev": DriverRequest(need_kwh=45)})
    play(bench, 2, (1.9, EquipmentState()))
    assert bench.poll().need_kwh[0] == 45
