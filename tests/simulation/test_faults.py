"""The faults file, the events that it gives, and where the simulated clock stops for them."""

import math
from dataclasses import replace
from threading import Event

import numpy as np
import pytest

from tests.live.street import car, fault, street
from tests.outputs.bench import BenchSite, grants_of
from valleyfill.chargers.hardware import Hardware
from valleyfill.chargers.simulated_events import CarBehaviour, DriverOptions, EquipmentState, Plug
from valleyfill.errors import InputError
from valleyfill.inputs.load import load_scenario
from valleyfill.live.drivers import Drivers
from valleyfill.simulation.clock import SimulatedClock
from valleyfill.simulation.events import driver_events
from valleyfill.simulation.fault_file import read_faults
from valleyfill.simulation.faults import draw_faults
from valleyfill.simulation.rehearsal import simulate


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    """The night begins at 20:00."""
    cars = [car("a", hours=(1, 4)), car("a", hours=(5, 10)), car("b"), car("c")]
    return load_scenario(street(tmp_path_factory.mktemp("street"), cars))


@pytest.fixture
def script(scenario, tmp_path):
    def read(text, output="openevse"):
        (tmp_path / "faults.toml").write_text(text)
        return read_faults(tmp_path / "faults.toml", scenario.fleet.ids, scenario.horizon, output)

    return read


def drawn(scenario, script):
    night = scenario.horizon
    return draw_faults(script, scenario.fleet.ids, driver_events(scenario.fleet, night), night, 0)


def in_hours(scenario, events):
    return [((event.at_s - scenario.horizon.start_s) / 3600, event.what) for event in events]


@pytest.mark.parametrize(
    ("text", "output", "message"),
    [
        (
            fault("full_car", share=1),
            "simulated",
            "cannot play full_car. Use --output openevse or --output p",
        ),
        (fault("stop_button", share=1), "pilot", "the pilot output cannot play stop_button. Use --output op"),
        (fault("short_pilot", share=1), "openevse", "cannot play short_pilot. Use --output pilot"),
        (fault("ful_car", share=1), "pilot", 'did you mean "full_car"'),
        (fault("limited_car", share=1), "pilot", "kw is missing"),
        (fault("until_full", share=1), "pilot", "kwh is missing"),
        (fault("timer_car", share=1), "pilot", "until is missing"),
        (fault("timer_car", share=1, until=300), "pilot", 'until must be like "03:00"'),
        (fault("timer_car", share=1, until="12:00"), "pilot", "12:00 is not in the night"),
        (fault("timer_car", share=1, until="22:00", at="23:00"), "pilot", "until must be later than 23:00"),
        (fault("capped_controller", share=1, amps=5), "openevse", "amps must be greater than or equal to 6"),
        (fault("charge_now", share=1, kwh=5), "simulated", "kwh does not go with charge_now"),
    ],
)
def test_a_fault_that_cannot_be_played_is_refused(script, text, output, message):
    with pytest.raises(InputError, match=f"faults.toml.*number 1: .*{message}"):
        script(text, output)


def test_faults_of_one_car_add_up_and_each_ends_by_itself(scenario, script):
    text = fault("timer_car", ids=["a"], until="03:00") + fault("limited_car", ids=["a"], kw=2, at="23:00")
    faults = drawn(scenario, script(text))
    assert in_hours(scenario, faults.events) == [
        (0, CarBehaviour(waits_for_timer=True)),
        (3, CarBehaviour(waits_for_timer=True, limit_kw=2)),
        (7, CarBehaviour(limit_kw=2)),
        (12, CarBehaviour()),
    ]
    assert [words for _, words in faults.words] == [
        "a: the car's timer waits until 03:00",
        "a: the car draws at most 2 kW, from 23:00 on",
    ]


def test_a_car_preheats_before_each_departure_and_a_plug_is_put_back(scenario, script):
    text = fault("preheat", ids=["a"], minutes=30) + fault("reseat_plug", ids=["b"], at="21:00", seconds=36)
    warm, cold = CarBehaviour(preheat_kw=3), CarBehaviour()
    assert in_hours(scenario, drawn(scenario, script(text)).events) == [
        *[(3.5, warm), (4, cold), (9.5, warm), (10, cold)],
        *[(1, EquipmentState(plug_is_out=True)), (1.01, EquipmentState())],
    ]


def test_each_driver_states_a_wish_from_its_time_on(scenario, script):
    drivers = drawn(scenario, script(fault("charge_now", ids=["a"], at="22:00"))).drivers
    at_a = in_hours(scenario, [event for event in drivers if event.charger == 0])
    assert [hours for hours, what in at_a if what == DriverOptions(charge_now=True)] == [2, 5]
    assert isinstance(at_a[-3][1], Plug)


def test_the_random_choices_are_those_of_the_release(scenario, script):
    text = (
        "seed = 3\n" + fault("weak_car", share=0.3) + fault("unplug", share=0.5) + fault("stop_coordinator")
    )
    faults, start_s = drawn(scenario, script(text)), scenario.horizon.start_s
    assert sorted((event.at_s - start_s, event.charger) for event in faults.events) == [
        (0, 2),
        (13095, 2),
        (21882, 0),
        (43200, 2),
    ]
    assert faults.outages[0].from_s - start_s == 25365


def test_the_clock_stops_for_whatever_a_real_run_would_act_on(scenario, script):
    night, fleet = scenario.horizon, scenario.fleet
    text = fault("unplug", ids=["b"], at="20:10") + fault("timer_car", ids=["c"], until="20:30")
    with simulate(fleet, night.slots, Hardware(), output="pilot") as simulator:
        clock = SimulatedClock(simulator, Drivers(scenario, [0]), night, script(text), night.start_s, "pilot")

        def next_s():
            return night.start_s + 2501 if clock.now() < night.start_s + 2501 else math.inf

        stops_s = [clock.now() - night.start_s for _ in clock.polls(night, night.end_s, 10, Event(), next_s)]
    assert stops_s == sorted(set(stops_s)) and len(stops_s) < 50
    assert {610, 790, 1810, 2510, 3600, 3610} <= set(stops_s)


@pytest.mark.parametrize("chargers", ["model", "emulated"])
def test_the_clock_stops_soon_after_a_board_has_found_its_car_full(scenario, script, chargers):
    night, fleet = scenario.horizon, scenario.fleet.select(np.array([1]))
    faults = script(fault("full_car", ids=["b"], kwh=1))
    with simulate(fleet, night.slots, Hardware(chargers=chargers), output="openevse") as simulator:
        clock = SimulatedClock(
            simulator, Drivers(replace(scenario, fleet=fleet), [0]), night, faults, night.start_s, "openevse"
        )
        site, stops = BenchSite(simulator, fleet), []
        for _ in clock.polls(night, night.end_s, 2, Event(), lambda: math.inf):
            stops.append((clock.now(), site.poll(night, clock.now()).full[0]))
            site.grant(night, grants_of(night, [], lease=0, fallback_kw=7.36))
        [(_, full_s)] = clock.observe(night).full
    assert 0 < next(at_s for at_s, full in stops if full) - full_s <= 126  # a board waits up to two minutes
    assert len(stops) < 80
