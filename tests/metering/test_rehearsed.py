"""Whole rehearsals of sites with a meter, or with a limit of the grid operator."""

import numpy as np
import pytest
from pytest import approx

from tests.live.street import car, fault, rehearse, street
from tests.metering.garage import FLAT, HUNGRY, MAIN_KW, START_S, bay, cars_kw, garage
from valleyfill.errors import InputError

LIMIT = '[grid_limit]\nurl = "http://127.0.0.1:9"\nunit = "kW"\n'


def most_starts(night):
    return max((np.diff(curve.kw > 0, prepend=False) & (curve.kw > 0)).sum() for curve in night.power)


@pytest.mark.parametrize("output", ["simulated", "openevse"])
def test_a_step_in_mid_slot_is_cut_within_seconds_and_the_cars_catch_up(tmp_path, output):
    cars = [bay(number, kwh=10) for number in range(6)]
    folder = garage(tmp_path, cars, forecast=FLAT, actual=[(0, 10), (52.05, 28), (95, 10)])
    night = rehearse(folder, output=output)
    assert night.ok, night.problems
    assert 0 < night.longest_overload_s <= 10
    assert most_starts(night) <= 4
    assert night.grid.baseline_kw[3:5] == approx([10 + 18 * 7.95 / 15, 28])
    assert night.summary["live"]["meter"]["other_peak_kw"] == approx(28, abs=0.1)
    assert night.summary["live"]["meter"]["cuts"] == 1


@pytest.mark.parametrize("minute", [22.1, 30], ids=["in mid-slot", "as the cars change"])
def test_with_polls_a_minute_apart_the_alarm_brings_the_cut(tmp_path, monkeypatch, minute):
    monkeypatch.setattr("valleyfill.live.run.poll_interval_s", lambda *_: 60)
    night = rehearse(
        garage(tmp_path, HUNGRY, forecast=FLAT, actual=[(0, 10), (minute, 28)], slots=3), output="openevse"
    )
    assert 0 < night.longest_overload_s <= 10


def test_the_future_of_the_actual_load_changes_nothing_before_it(tmp_path):
    nights = [
        rehearse(garage(tmp_path / str(kw), forecast=FLAT, actual=[(0, 12), (20, 17), (50.5, kw)], slots=6))
        for kw in (2, 35)
    ]
    before = [
        [np.array([c.time_s, c.kw])[:, c.time_s < START_S + 60 * 50.5].tolist() for c in n.power]
        for n in nights
    ]
    assert before[0] == before[1]
    assert cars_kw(nights[0], 51) > cars_kw(nights[1], 51)


def test_a_meter_that_confirms_the_forecast_brings_no_cut_and_no_plan(tmp_path):
    forecast, meter = (
        [(0, 20), (45, 8), (90, 14)],
        '[meter]\nurl = "modbus://127.0.0.1:9"\npreset = "sdm630"\n',
    )
    plain = rehearse(garage(tmp_path / "plain", forecast=forecast), output="openevse")
    metered = rehearse(garage(tmp_path / "metered", forecast=forecast, tables=meter), output="openevse")
    assert "meter" not in plain.summary["live"]
    assert metered.summary["live"]["meter"]["cuts"] == metered.summary["live"]["meter"]["failed_s"] == 0
    assert metered.replans == plain.replans
    assert metered.schedules.kw.sum(axis=0) == approx(plain.schedules.kw.sum(axis=0), abs=0.5)


def test_a_noisy_load_brings_few_cuts_plans_and_starts(tmp_path):
    noise = np.random.default_rng(1).normal(0, 1, 180)
    actual = [(step / 3, 14 + kw + 9 * (step % 36 == 20)) for step, kw in enumerate(noise)]
    night = rehearse(garage(tmp_path, HUNGRY, forecast=FLAT, actual=actual, slots=4))
    assert not night.violations
    assert night.summary["live"]["meter"]["cuts"] <= 8
    assert night.replans <= 2 * 4
    assert most_starts(night) <= 2
    assert night.schedules.kw.sum(axis=0).mean() > 0.75 * (MAIN_KW - 23)


def test_a_building_that_passes_the_fuse_alone_stops_the_cars_and_is_reported(tmp_path, caplog):
    night = rehearse(garage(tmp_path, HUNGRY, forecast=FLAT, actual=[(0, 10), (20, 50), (25, 10)], slots=4))
    assert cars_kw(night, 20.1, 29, 46) == approx([0, 0, 32.4], abs=0.1)  # L3 has too few cars to fill it
    assert "the other load alone leaves no room for cars at the fuse main" in caplog.text
    assert night.violations[0].duration_s == 300
    assert not night.ok


def test_without_a_baseline_file_the_first_hour_works_and_the_second_day_knows_the_shape(tmp_path):
    actual = [(day + minute, kw) for day in (0, 1440) for minute, kw in ((0, 5), (60, 30), (180, 5))]
    cars, saved = [bay(number, kwh=3, hours=(0, 2)) for number in range(6)], []
    rehearse(garage(tmp_path, cars, actual=actual, slots=2, slot_minutes=60), nights=2, saved=saved)
    first, second = (night for night, _ in saved)
    assert not first.violations
    assert first.unmet_kwh < 0.03 * 18
    assert second.ok, second.problems
    assert first.schedules.kw.sum(axis=0)[-2:] == approx([9, 9], abs=3)
    assert second.schedules.kw.sum(axis=0)[-2:] == approx([18, 0], abs=0.5)


@pytest.mark.parametrize(
    ("kind", "keys", "words"),
    [
        ("silent_meter", {}, "has sent nothing"),
        ("frozen_meter", {}, "is frozen"),
        ("wrong_meter", {}, "next to nothing"),
        ("wrong_meter", {"scale": 1000}, "far more than"),
        ("wrong_meter", {"scale": -1}, "less than the chargers alone draw"),
    ],
)
def test_a_meter_that_fails_brings_the_forecast_and_then_the_worst_known_load(
    tmp_path, caplog, kind, keys, words
):
    """The building has taken 25 kW, and takes 4 kW when the meter fails. One car leaves just after that."""
    cars = [bay(0, kwh=60, hours=(0, 50.25 / 60)), *HUNGRY[1:], bay(6, "east", kwh=60)]
    folder = garage(tmp_path, cars, forecast=FLAT, actual=[(0, 25), (5, 4)], slots=7)
    night = rehearse(folder, fault(kind, at="20:50", minutes=30, **keys))
    assert cars_kw(night, 46, 91) == approx(MAIN_KW - 4, abs=2.5)
    assert MAIN_KW - 25 < cars_kw(night, 52)[0] <= MAIN_KW - 10 + 0.01
    assert 10 < cars_kw(night, 62)[0] <= MAIN_KW - 25 + 0.01
    assert not night.violations
    assert words in caplog.text
    assert night.summary["live"]["meter"]["failed_s"] == approx(1800, abs=90)
    assert any("meter could not be used" in note and words in note for note in night.notes)


def test_with_no_forecast_and_no_reading_the_cars_get_nothing(tmp_path):
    feeder, actual = "from,to,limit_a\ngrid,main,63\nmain,east,50\nmain,west,50\n", [(0, 0)]
    night = rehearse(
        garage(tmp_path, HUNGRY, feeder=feeder, actual=actual, slots=3),
        fault("wrong_meter", at="20:00", scale=0.001),
    )
    assert cars_kw(night, 1, 16, 31) == approx(0)


def test_the_worst_load_and_its_fallbacks_outlast_a_restart(tmp_path):
    """Six cars come while the coordinator is down, when the building takes again what it took before."""
    cars = [bay(number, hours=(1, 2)) for number in range(6)]
    folder = garage(tmp_path, cars, forecast=FLAT, actual=[(0, 10), (5, 28), (8, 10), (55, 28)], slots=6)
    night = rehearse(
        folder, fault("stop_coordinator", at="20:20") + fault("stop_coordinator", at="20:50", minutes=30)
    )
    assert not night.violations
    assert 8 < cars_kw(night, 65)[0] <= MAIN_KW - 28


@pytest.mark.parametrize(
    ("caps", "kw", "left_kw"), [("chargers", 9, 9), ("feeder", 19, 9), ("chargers", 0, 0)]
)
def test_the_operators_limit_is_held_in_cuts_plans_and_fallbacks(tmp_path, caps, kw, left_kw):
    """The last car comes while the coordinator is down."""
    cars = [*HUNGRY[:5], bay(5, hours=(0.7, 3))]
    folder = garage(tmp_path, cars, forecast=FLAT, tables=f'{LIMIT}caps = "{caps}"\n', slots=6)
    faults = fault("grid_limit", at="20:20", minutes=45, kw=kw) + fault(
        "stop_coordinator", at="20:40", minutes=10
    )
    night = rehearse(folder, faults, output="openevse")
    assert not night.violations
    assert all(left_kw - 1.4 <= kw <= left_kw for kw in cars_kw(night, 20.2, 31, 46, 61, 74))
    assert cars_kw(night, 76)[0] > 30
    assert night.summary["live"]["meter"]["limited_s"] == 45 * 60
    assert f"to {kw:.1f} kW at the lowest" in night.notes[-1]


@pytest.mark.parametrize(("failsafe", "left_kw"), [("", 12), ("failsafe_kw = 6\n", 6)])
def test_a_silent_signal_keeps_its_limit_over_a_restart_or_brings_the_failsafe(tmp_path, failsafe, left_kw):
    folder = garage(tmp_path, HUNGRY, forecast=FLAT, tables=f'{LIMIT}caps = "chargers"\n{failsafe}', slots=4)
    faults = fault("grid_limit", at="20:05", minutes=10, kw=12) + fault("silent_limit", at="20:10")
    night = rehearse(folder, faults + fault("stop_coordinator", at="20:25"))
    assert cars_kw(night, 12, 46) == approx(left_kw - 0.5, abs=0.51)
    assert any("limit signal could not be used for 50 min" in note for note in night.notes)


def test_a_limit_that_nobody_heard_is_reported_as_broken(tmp_path):
    faults = fault("grid_limit", at="20:05", minutes=3, kw=12) + fault(
        "stop_coordinator", at="20:04", minutes=2
    )
    night = rehearse(garage(tmp_path, HUNGRY, forecast=FLAT, slots=2), faults)
    assert (
        "the grid operator allows 12 kW, and 32.4 kW is drawn, at 2026-01-15 20:05 (for 60 s"
        in night.problems[0]
    )


def test_a_voltage_limit_is_held_beside_a_surprise(tmp_path):
    folder = street(tmp_path, [car(f"ev{i}", kwh=60) for i in range(5)], factors=[0.5] * 3, limit_kw="")
    (folder / "actual.csv").write_text("time,factor\n2026-01-15 20:00,0.5\n2026-01-15 21:20,1.2\n")
    text = (folder / "scenario.toml").read_text()
    (folder / "scenario.toml").write_text(text.replace("[fleet]", 'actual = "actual.csv"\n[fleet]'))
    night = rehearse(folder)
    assert night.summary["live"]["meter"]["cuts"] == 1
    assert not night.violations
    assert night.flow.voltage_pu.min(axis=0) == approx(0.951, abs=1.1e-3)


DSS = """new circuit.lane basekv=0.4 pu=1 mvasc3=1e5 mvasc1=1e5
new line.one bus1=sourcebus bus2=end r1=0.3 x1=0.03 r0=0.9 x0=0.09 c1=0 c0=0 length=1
new load.a bus1=end.1 phases=1 kv=0.231 kw=4 pf=1 vminpu=0.5
new load.b bus1=end.2 phases=1 kv=0.231 kw=3 pf=1 vminpu=0.5
new load.c bus1=end.3 phases=1 kv=0.231 kw=3 pf=1 vminpu=0.5
set voltagebases=[0.4]
calcvoltagebases
"""


def test_an_opendss_model_is_held_beside_a_surprise(tmp_path):
    pytest.importorskip("opendssdirect")
    cars = [bay(number, f"end.{number + 1}", kwh=60) for number in range(3)]
    cars[2] = bay(2, "end.3", kwh=60, hours=(0, 0.4))  # its load holds up the voltage of another phase
    folder = garage(tmp_path, cars, forecast=FLAT, actual=[(0, 10), (20, 15)], slots=3)
    (folder / "feeder.dss").write_text(DSS)
    text = (folder / "scenario.toml").read_text()
    (folder / "scenario.toml").write_text(text.replace('"feeder.csv"\nkv = 0.4', '"feeder.dss"'))
    night = rehearse(folder)
    assert not night.violations
    assert cars_kw(night, 19) - cars_kw(night, 21) > 1


def test_a_meters_fault_needs_a_meter_and_the_actual_load_must_cover_the_horizon(tmp_path):
    with pytest.raises(InputError, match="number 1: frozen_meter needs a meter"):
        rehearse(garage(tmp_path, forecast=FLAT), fault("frozen_meter"))
    with pytest.raises(InputError, match=r"actual\.csv.*does not cover the horizon"):
        rehearse(garage(tmp_path, forecast=FLAT, actual=[(30, 10)]))


def test_learning_the_first_slot_is_no_surprise(tmp_path):
    night = rehearse(garage(tmp_path, HUNGRY, actual=[(0, 25)], slots=3))
    assert night.summary["live"]["meter"]["cuts"] == 0
    assert cars_kw(night, 1, 16, 31) == approx(MAIN_KW - 25, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("output", ["simulated", "openevse"])
def test_the_referee_passes_the_garage_with_a_surprise(reference, referee, valleyfill, tmp_path, output):
    case = reference / "days" / "garage-surprise"
    valleyfill("run", case, "--simulate", "--output", output, "--out", tmp_path)
    referee("garage-surprise", tmp_path, "--live", "--trace", folder="days")
