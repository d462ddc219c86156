"""Whole nights on the real outputs, with cars and drivers as awkward as real ones. All values are made up."""

import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from tests.live.street import car, drawn_kw, fault, rehearse, street
from valleyfill.chargers.model import backend as model_backend
from valleyfill.chargers.serial.live import send_packed
from valleyfill.inputs.load import load_scenario
from valleyfill.live.options import RunOptions
from valleyfill.simulation import rehearsal

SCENARIOS = Path(__file__).with_name("faults")
HOUR = 3600


def rehearse_scenario(name, out, output):
    faults = SCENARIOS / name / "faults.toml"
    options = RunOptions(out=out, simulate=True, output=output, faults=faults if faults.exists() else None)
    return rehearsal.rehearse(load_scenario(SCENARIOS / name), options, lambda *_: None, lambda _: None)


def on_openevse(folder, cars, faults="", **street_options):
    return rehearse(street(folder, cars, **street_options), faults, output="openevse")


def three_phase(name="ev", hours=(0, 9), kwh=24):
    return car(name, "near", hours, kwh=kwh, kw=11.04, min_kw=4.14)


def kwh(night, name="ev"):
    return drawn_kw(night, name).sum() * night.scenario.horizon.slot_hours


def seconds_over(night, limit_kw):
    """The longest time for which the feeder's whole load is above `limit_kw`."""
    horizon = night.scenario.horizon
    times_s = np.arange(horizon.start_s, horizon.end_s) + 0.5
    load_kw = np.repeat(night.grid.baseline_kw, round(horizon.slot_s))
    for curve in night.power:
        load_kw = load_kw + np.append(0, curve.kw)[np.searchsorted(curve.time_s, times_s)]
    return np.diff(np.flatnonzero(np.r_[True, load_kw <= 1.001 * limit_kw, True])).max() - 1


@pytest.mark.parametrize("output", ["simulated", "openevse", "pilot"])
def test_cars_that_leave_early_in_a_slot_do_not_overload_it(tmp_path, output):
    night = rehearse_scenario("slot-squeeze-overload", tmp_path, output)
    assert seconds_over(night, 44) <= 5 and not night.violations
    assert night.summary["delivered_kwh"] > 26  # of 27


def test_boards_that_take_an_allowance_for_a_mean_do_not_overload_that_slot_either(tmp_path, monkeypatch):
    """Polled as by version 0.1, today's firmware squeezes a slot's energy into the time that is left."""

    def poll_plainly(requests, exchange):
        polls = type(next(iter(requests.values()), None)).__name__ == "Poll"
        return send_packed(requests, exchange, older=requests if polls else ())

    monkeypatch.setattr(model_backend, "send_packed", poll_plainly)
    night = rehearse_scenario("slot-squeeze-overload", tmp_path, "simulated")
    assert seconds_over(night, 44) == 0
    assert night.summary["delivered_kwh"] > 24 and len(night.summary["live"]["old_firmware"]) == 4


@pytest.fixture(scope="module")
def pilot_night(valleyfill, tmp_path_factory):
    out = tmp_path_factory.mktemp("pilot")
    valleyfill("run", SCENARIOS / "pilot", "--simulate", "--output", "openevse", "--out", out)
    return out


def test_twenty_cars_on_openevse_are_served_within_the_rating(pilot_night):
    summary = json.loads((pilot_night / "summary.json").read_text())
    assert summary["delivered_kwh"] == approx(311, abs=0.1) and summary["unmet_kwh"] == 0
    assert summary["limits_hold"] and summary["live"]["longest_overload_s"] <= 5


def test_the_referee_agrees(pilot_night, referee):
    referee("pilot", pilot_night, "--live", "--trace", folder="days")


@pytest.mark.slow
def test_whole_amps_leave_nobody_short_in_the_starter_and_need_few_plans(valleyfill, tmp_path):
    valleyfill("init", tmp_path / "night")
    valleyfill("run", tmp_path / "night", "--simulate", "--output", "openevse", "--out", tmp_path / "out")
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["unmet_kwh"] == 0 and summary["live"]["replans"] <= 8


@pytest.mark.parametrize("output", ["simulated", "openevse"])
@pytest.mark.parametrize(("name", "need_kwh"), [("slow-car-found-late", 30), ("late-waker", 20)])
def test_a_weak_car_and_one_that_is_hard_to_wake_are_served(tmp_path, name, need_kwh, output):
    night = rehearse_scenario(name, tmp_path, output)
    assert night.ok and night.summary["delivered_kwh"] == approx(need_kwh, abs=0.02)


def test_a_car_with_a_low_limit_of_its_own_is_found_early(tmp_path):
    night = on_openevse(tmp_path, [three_phase(kwh=28)], fault("limited_car", ids=["ev"], kw=3.6))
    assert night.ok and kwh(night) == approx(28, abs=0.02)


def test_a_car_whose_own_timer_opens_late_is_still_offered_power(tmp_path):
    """The fallback is zero, since the evening leaves no room."""
    cars = [three_phase(hours=(0, 11), kwh=20)]
    night = on_openevse(tmp_path, cars, fault("timer_car", ids=["ev"], until="03:00"), limit_kw=48)
    assert night.ok and kwh(night) == approx(20, abs=0.02)


def test_a_single_phase_car_is_served_once_its_phases_are_stated(tmp_path):
    night = on_openevse(tmp_path, [three_phase()], fault("single_phase_car", ids=["ev"], stated=True))
    assert night.ok and kwh(night) == approx(24, abs=0.02)
    assert not night.summary["live"]["estimated"]


def test_the_energy_of_a_car_of_unknown_phases_is_called_an_estimate(tmp_path):
    night = on_openevse(tmp_path, [three_phase()], fault("single_phase_car", ids=["ev"]))
    assert not night.ok and kwh(night) < 12
    assert night.summary["live"]["estimated"] == ["ev"]


@pytest.mark.parametrize(
    ("output", "upset"),
    [
        ("openevse", fault("reseat_plug", ids=["ev"], at="21:00")),
        ("pilot", fault("reseat_plug", ids=["ev"], at="01:20", seconds=150)),
        ("openevse", fault("meter_glitch", ids=["ev"], at="01:20")),
        ("pilot", fault("short_pilot", ids=["ev"], at="01:20")),
    ],
    ids=["reseated", "reseated under load", "meter reads zero", "pilot shorted"],
)
def test_a_request_outlasts_an_upset(tmp_path, output, upset):
    night = rehearse(street(tmp_path, [three_phase(kwh=45)]), upset, output=output)
    assert night.ok and kwh(night) == approx(45, abs=0.02)


def test_a_full_car_is_called_full_and_does_not_fail_the_night(tmp_path, caplog):
    night = on_openevse(tmp_path, [three_phase(kwh=20)], fault("full_car", ids=["ev"], kwh=8))
    assert night.ok and kwh(night) == approx(8, abs=0.01)
    assert [unmet.causes for unmet in night.unmet] == [("the car was full",)]
    assert "did not wake" not in caplog.text


@pytest.mark.parametrize("battery_kwh", [8, 38, 70])
def test_a_car_that_is_to_be_full_is_filled_whatever_was_guessed(tmp_path, battery_kwh):
    night = on_openevse(tmp_path, [three_phase(kwh=20)], fault("until_full", ids=["ev"], kwh=battery_kwh))
    assert night.ok and not night.unmet
    assert kwh(night) == approx(battery_kwh, abs=0.01)


@pytest.mark.parametrize(("limit_kw", "extra_kwh"), [(70, 1), (47, 0)])
def test_a_charged_car_may_preheat_where_there_is_room(tmp_path, limit_kw, extra_kwh):
    cars, factors = [three_phase(hours=(0, 4), kwh=10)], (0.5, 0.5, 0.5, 1)
    night = on_openevse(tmp_path, cars, fault("preheat", ids=["ev"]), factors=factors, limit_kw=limit_kw)
    assert night.ok and kwh(night) == approx(10 + extra_kwh, abs=0.02)


def test_charging_now_uses_the_evenings_room_at_once(tmp_path):
    cars = [three_phase(hours=(0.25, 9), kwh=11), three_phase("other", kwh=20)]
    night = on_openevse(tmp_path, cars, fault("charge_now", ids=["ev"]))
    assert night.ok and night.power[0].kwh_until(night.scenario.horizon.start_s + 1.3 * HOUR) == approx(11)


def test_charging_now_takes_no_energy_from_a_car_that_needs_the_room(tmp_path):
    cars = [three_phase(kwh=20), three_phase("pressed", hours=(0, 3), kwh=26)]
    night = on_openevse(tmp_path, cars, fault("charge_now", ids=["ev"]), factors=[1] * 9, limit_kw=55)
    assert night.ok and seconds_over(night, 55) <= 5


def test_the_room_of_a_charger_that_was_stopped_goes_to_another(tmp_path):
    cars = [three_phase(kwh=40), three_phase("other", kwh=70)]
    stop = fault("stop_button", ids=["ev"], at="20:30")
    night = on_openevse(tmp_path, cars, stop, factors=[1] * 9, limit_kw=55)
    [short] = night.shortfalls
    assert short.id == "ev" and "button" in short.reason


@pytest.mark.parametrize(
    "sleep", [fault("timer_car", ids=["ev"], until="01:00"), fault("sleeping_car", ids=["ev"], offers=5)]
)
def test_a_sleeping_car_is_tried_even_where_the_others_leave_no_room(tmp_path, sleep):
    cars = [three_phase(kwh=12), *(car(f"other{i}", "near", (0, 9), kwh=33, min_kw=1.38) for i in range(2))]
    night = on_openevse(tmp_path, cars, sleep, factors=[1] * 18, slot_minutes=30, limit_kw=54.5)
    assert kwh(night) > 9 and seconds_over(night, 54.5) <= 5


def test_a_car_that_sleeps_after_its_controllers_restart_is_not_called_full(tmp_path, caplog):
    faults = fault("sleeping_car", ids=["ev"], offers=5, at="01:00") + fault(
        "restart_controller", ids=["ev"], at="01:05"
    )
    night = on_openevse(tmp_path, [three_phase(hours=(0, 11), kwh=30)], faults)
    assert night.ok and kwh(night) == approx(30, abs=0.02)
    assert "did not wake" in caplog.text


def test_a_car_that_takes_a_fifth_of_the_rating_is_served_with_few_plans(tmp_path):
    night = on_openevse(
        tmp_path, [three_phase(hours=(0, 12), kwh=22)], fault("limited_car", ids=["ev"], kw=2.3)
    )
    assert night.ok and night.replans <= 4


@pytest.mark.parametrize("output", ["openevse", "pilot"])
def test_a_stay_that_is_too_short_is_unmet_and_fails_nothing(tmp_path, output):
    night = rehearse(street(tmp_path, [car("ev", "near", (1.5, 3.5), kwh=40)]), output=output)
    [unmet] = night.unmet
    assert night.ok and unmet.kwh == approx(40 - kwh(night)) and kwh(night) > 14.6
    assert unmet.causes == ("it is not plugged in long enough to draw its request",)


def test_energy_from_before_a_power_cut_that_lasts_all_night_is_metered(tmp_path):
    cars, cut = [three_phase(hours=(0, 1), kwh=11)], fault("cut_power", ids=["ev"], at="20:12", minutes=600)
    night = on_openevse(tmp_path, cars, cut, factors=[0.5] * 2)
    assert kwh(night) > 5 and not any("differs" in note for note in night.notes)
    assert night.estimated == ["ev"]  # the board was off with a car there


def test_energy_that_a_dead_board_may_have_missed_is_called_an_estimate(tmp_path):
    """The controller charges on, and starts its meter from zero for the next car."""
    cars = [three_phase(hours=(0, 1), kwh=11), three_phase(hours=(1.2, 3), kwh=2)]
    night = on_openevse(
        tmp_path, cars, fault("cut_power", ids=["ev"], at="20:20", minutes=70), factors=[0.5] * 3
    )
    assert night.summary["live"]["estimated"] == ["ev"]


def test_a_car_a_little_under_its_offer_is_served_though_its_last_slots_are_at_full_rate(tmp_path):
    cars, factors = [three_phase(hours=(0, 3), kwh=30)], (1, 0.5, 0.5)
    night = on_openevse(tmp_path, cars, fault("weak_car", ids=["ev"], draws=0.985), factors=factors)
    assert night.ok and kwh(night) == approx(30, abs=0.02)
