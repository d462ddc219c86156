"""Simulated nights on a small street: what the coordinator makes of drivers and of faults."""

import logging

import numpy as np
import pytest
from pytest import approx

import valleyfill
from tests.live.street import VALLEY, car, crowd, drawn_kw, fault, rehearse, street, write_baseline
from valleyfill.chargers.hardware import Hardware
from valleyfill.live.replanning import Replanner
from valleyfill.simulation.clock import CoordinatorStopped


@pytest.mark.parametrize("seed", range(3))
def test_unknown_arrivals_cost_little_against_a_plan_that_knows_them(tmp_path, seed):
    """The limits are far off, since room that may turn out scarce is used early, whatever the peak."""
    scenario = street(tmp_path, crowd(24, seed), limit_kw=200) / "scenario.toml"
    scenario.write_text(scenario.read_text().replace("min_voltage_pu = 0.95", "min_voltage_pu = 0.9"))
    night = rehearse(tmp_path)
    assert night.ok, night.problems
    assert night.total_kw.max() < 1.1 * valleyfill.plan(tmp_path).total_kw.max()


def test_the_coordinator_learns_nothing_before_it_happens(tmp_path):
    early = [car("a", kwh=20), car("b", hours=(1.5, 11))]
    one = rehearse(street(tmp_path / "one", [*early, car("late", hours=(5, 12), kwh=3)]))
    other = rehearse(street(tmp_path / "other", [*early, car("late", hours=(6.5, 10), kwh=20)]))
    assert np.array_equal(one.schedules.kw[:, :5], other.schedules.kw[:, :5])
    assert not np.array_equal(one.schedules.kw[:2], other.schedules.kw[:2])


def test_room_is_left_for_cars_still_to_come(tmp_path):
    """Flattening the first eight alone would put them in the valley, which the next eight need."""
    cars = [car(f"ev{i}", "near", (0 if i < 8 else 3, 12), kwh=19) for i in range(16)]
    night = rehearse(street(tmp_path, cars, limit_kw=55))
    assert night.ok, night.problems


def test_room_under_the_nights_own_peak_is_used_in_case_later_cars_need_more(tmp_path):
    cars = [car(f"early{i}", "near", kwh=16 if i % 2 else 4) for i in range(8)]
    cars += [car(f"late{i}", "near", (6, 12), kwh=15) for i in range(8)]
    night = rehearse(street(tmp_path, cars, limit_kw=45))
    assert night.ok, night.problems


def test_a_later_night_expects_what_the_earlier_ones_brought(tmp_path):
    cars = [car(f"early{i}", "near", kwh=8) for i in range(8)]
    cars += [car(f"late{i}", "near", (4, 12), kwh=35) for i in range(8)]
    saved = []
    rehearse(street(tmp_path, cars, limit_kw=200), nights=2, saved=saved)
    (first, _), (second, folders) = saved
    assert second.total_kw.max() < first.total_kw.max() - 1
    assert second.total_kw.max() == approx(valleyfill.plan(tmp_path).total_kw.max(), rel=0.01)
    assert folders == [tmp_path / "out", tmp_path / "out" / "nights" / "2026-01-16"]


def test_a_car_that_needs_every_minute_starts_within_the_slot_and_others_make_room(tmp_path):
    cars = [car(f"ev{i}", "near", kwh=27) for i in range(8)]
    cars.append(car("hurried", "near", (5.25, 7.5), kwh=2.25 * 7.4))
    night = rehearse(street(tmp_path, cars, limit_kw=50))
    assert night.ok, night.problems
    assert drawn_kw(night, "hurried")[5:8] == approx([0.75 * 7.4, 7.4, 0.5 * 7.4], abs=0.01)


def test_a_charger_serves_one_car_after_another(tmp_path):
    cars = [
        car("shared", hours=(0, 2.5), kwh=6),
        car("shared", hours=(2.5, 4), kwh=5.5, kw=3.7),
        car("other"),
    ]
    night = rehearse(street(tmp_path, cars))
    assert night.ok, night.problems
    assert drawn_kw(night, "shared").sum() == approx(11.5, abs=0.02)


def test_too_much_demand_gives_a_safe_night_and_each_shortfall(tmp_path):
    cars = [car(f"ev{i}", "near", (i / 2, 12), kwh=50) for i in range(8)]
    night = rehearse(street(tmp_path, cars, limit_kw=50))
    assert not night.violations
    assert night.total_kw[1:] == approx(50, rel=0.01)
    assert len(night.shortfalls) == 8
    assert sum(short.kwh for short in night.shortfalls) == approx(400 - night.schedules.kw.sum(), abs=0.01)
    assert all("rating" in short.reason for short in night.shortfalls)


@pytest.mark.parametrize("rounds", [1, 3])
def test_plans_that_are_stopped_early_are_usable(tmp_path, rounds):
    night = rehearse(street(tmp_path, crowd(18), limit_kw=50), max_rounds=rounds)
    assert not night.violations
    assert night.summary["delivered_kwh"] > 20 * night.summary["shortfall_kwh"]
    assert not night.summary["converged"]


def test_minimum_rates_and_few_starts_hold_across_replans(tmp_path):
    factors = np.repeat(VALLEY, 2) + 0.08 * (np.arange(24) % 2)
    cars = [*crowd(11, min_kw=1.38), car("fussy", hours=(0.2, 12), min_kw=2.3)]
    night = rehearse(street(tmp_path, cars, slot_minutes=30, factors=factors, limit_kw=55))
    assert night.ok, night.problems
    for (*_, min_kw), curve in zip(cars, night.power, strict=True):
        assert (np.diff((curve.kw > 0).astype(int), prepend=0) > 0).sum() <= 4
        assert curve.kw[curve.kw > 0].min() >= min_kw


def test_a_limit_comes_before_a_minimum_rate(tmp_path):
    """In the second hour there is room for 1 kW, and the car cannot take so little."""
    cars = [car("ev", "near", (0, 3), kwh=11, kw=3.7, min_kw=1.38)]
    night = rehearse(street(tmp_path, cars, factors=(0.5, 1, 0.5), limit_kw=46))
    assert not night.violations
    assert (drawn_kw(night, "ev") > 3).tolist() == [True, False, True]


def test_a_car_that_draws_less_is_planned_for_from_its_meter(tmp_path, caplog):
    night = rehearse(
        street(tmp_path, [car("weak", kwh=20), car("ev")]), fault("weak_car", ids=["weak"], draws=0.6)
    )
    assert night.ok, night.problems
    assert "weak: the car drew less than it was offered" in caplog.text


def test_a_car_that_does_not_wake_is_reported_and_its_room_goes_to_others(tmp_path, caplog):
    cars = [car("asleep", "near", kwh=80, kw=22), car("ev", "near", kwh=180, kw=22)]
    night = rehearse(street(tmp_path, cars, limit_kw=46), fault("sleeping_car", ids=["asleep"]))
    assert (night.shortfalls[0].id, night.shortfalls[0].reason) == (
        "asleep",
        "the car did not wake, or came full",
    )
    assert drawn_kw(night, "ev").sum() > 180 - 12 * 1.38 * 150 / 3600  # it lends 6 A for 150 s in each hour
    assert "asleep: the car did not wake" in caplog.text


def test_slow_cars_and_cars_that_need_waking_are_charged(tmp_path):
    faults = fault("slow_car", ids=["slow"], seconds=90) + fault("sleeping_car", ids=["drowsy"], offers=1)
    night = rehearse(street(tmp_path, [car("slow"), car("drowsy")]), faults)
    assert night.ok, night.problems


def test_a_car_that_leaves_early_frees_its_room(tmp_path):
    cars = [car("leaver", "near", kwh=100, kw=22), car("ev", "near", kwh=170, kw=22)]
    night = rehearse(street(tmp_path, cars, limit_kw=46), fault("unplug", ids=["leaver"], at="22:30"))
    assert [(short.id, short.reason) for short in night.shortfalls] == [
        ("leaver", "it left before its schedule ended")
    ]


def test_a_silent_board_finishes_its_schedule_and_nobody_is_lent_its_room(tmp_path):
    cars = [car("cut", "near", kwh=100, kw=22), car("late", "near", (3, 12), kwh=190, kw=22)]
    night = rehearse(street(tmp_path, cars, limit_kw=46), fault("cut_link", ids=["cut"], at="21:30"))
    assert not night.violations
    assert drawn_kw(night, "cut").sum() == approx(100, abs=0.02)
    room_kw = 46 - night.grid.baseline_kw - drawn_kw(night, "cut")
    assert drawn_kw(night, "late")[3:] == approx(room_kw.clip(max=22)[3:], abs=0.05)


@pytest.mark.parametrize(("limit_kw", "charging"), [(70, 6), (49.5, 3), (45.5, 0)])
def test_with_no_coordinator_new_cars_get_fallbacks_that_the_feeder_carries(tmp_path, limit_kw, charging):
    cars = [car(f"ev{i}", "near", (1, 12), kwh=80) for i in range(6)]
    folder = street(tmp_path, cars, factors=[1] * 12, limit_kw=limit_kw)
    night = rehearse(folder, fault("stop_coordinator", at="20:30", minutes=720))
    kw = night.schedules.kw[:, 5]
    assert not night.violations
    assert (kw > 0).sum() == charging
    assert (kw[kw > 0] >= 1.38).all()
    assert limit_kw - night.total_kw[5] < 1.38


def test_either_side_may_restart_at_any_time(tmp_path):
    faults = (
        fault("cut_power", share=1, minutes=5) + fault("cut_power", share=0.5) + 3 * fault("stop_coordinator")
    )
    night = rehearse(street(tmp_path, [car(f"ev{i}", kwh=12) for i in range(6)]), "seed = 2\n" + faults)
    assert night.ok, night.problems
    assert night.schedules.kw.sum(axis=1) == approx(12, abs=0.02)


def test_a_changed_baseline_is_planned_from_and_a_broken_one_is_not(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    folder = street(tmp_path, [car(f"ev{i}", "near", kwh=20) for i in range(6)], limit_kw=50)

    def edit(take):
        if (slot := take().slot) == 0:
            (folder / "baseline.csv").write_text("time,factor\n2026-01-15 20:00,")
        if slot == 2:
            write_baseline(folder, [*VALLEY[:6], 1.1, 1.1, *VALLEY[8:]])

    night = rehearse(folder, show=edit)
    assert night.ok, night.problems
    assert night.grid.baseline_kw[6] == approx(49.5)
    assert night.schedules.kw[:, 5].sum() > 10 > 0.5 >= night.schedules.kw[:, 6].sum()
    assert caplog.text.index("The last forecast stands") < caplog.text.index(
        "the baseline forecast has changed"
    )


def test_uncontrolled_shows_what_the_cars_would_do(tmp_path):
    night = rehearse(street(tmp_path, crowd(18), limit_kw=50), method="uncontrolled")
    assert night.violations
    assert night.schedules.kw == approx(night.schedules.uncontrolled_kw, abs=0.01)


def test_the_firmware_gives_the_same_night_as_its_model(tmp_path):
    folder, faults = (
        street(tmp_path, crowd(6, min_kw=1.38), limit_kw=48),
        fault("cut_power", share=0.3, minutes=9),
    )
    model = rehearse(folder, faults)
    boards = rehearse(folder, faults, out="boards", hardware=Hardware(chargers="emulated"))
    assert boards.ok, boards.problems
    assert boards.total_kw == approx(model.total_kw, abs=1.5)
    assert (boards.boards.count, boards.boards.kernel) == (6, "ulab")


def test_a_car_that_comes_during_a_power_cut_is_charged_by_its_departure(tmp_path):
    cut = fault("cut_power", ids=["ev"], at="21:00", minutes=50)
    night = rehearse(street(tmp_path, [car("ev", hours=(1.2, 6))]), cut)
    assert night.ok, night.problems


def test_a_car_that_comes_unheard_is_named_for_that(tmp_path):
    cut = fault("cut_link", ids=["ev"], at="20:00", minutes=240)
    night = rehearse(street(tmp_path, [car("ev", hours=(1, 6), kwh=30)]), cut)
    assert drawn_kw(night, "ev")[:6] == approx([0, 0, 0, 0, 7.4, 7.4], abs=0.01)
    assert "out of touch" in night.shortfalls[0].reason


@pytest.mark.parametrize(
    ("cars", "factors"),
    [([car("ev", kwh=0)], VALLEY), ([car("ev", hours=(0.5, 9), kwh=2)], [0.5]), ([car("ev")], [0.5] * 24)],
    ids=["no need", "one slot", "whole days"],
)
def test_odd_nights(tmp_path, cars, factors):
    saved = []
    rehearse(street(tmp_path, cars, factors=factors), nights=2, saved=saved)
    assert [night.problems for night, _ in saved] == [(), ()]
    assert sum(night.schedules.kw.sum() for night, _ in saved) == approx(2 * cars[0][4], abs=0.02)


def test_a_rehearsal_plans_for_a_new_car_at_once_as_a_real_run_does(tmp_path):
    """The coordinator is gone before the next slot begins, and the fallback is zero."""
    folder = street(tmp_path, [car("ev", "near", (1.2, 12), kwh=20)], limit_kw=45.5)
    night = rehearse(folder, fault("stop_coordinator", at="21:30", minutes=720))
    assert night.ok, night.problems


def test_an_urgent_car_is_not_paused_if_the_coordinator_dies_before_its_first_plan(tmp_path, monkeypatch):
    folder = street(tmp_path, [car("ev", "near", (0.25, 2), kwh=1.75 * 7.4)], factors=[0.5] * 3, limit_kw=200)
    propose = Replanner.propose

    def die_once(self, status, *rest):
        if status.wants_energy.any():
            monkeypatch.undo()
            raise CoordinatorStopped
        return propose(self, status, *rest)

    monkeypatch.setattr(Replanner, "propose", die_once)
    night = rehearse(folder)
    assert night.ok, night.problems


def test_a_car_that_leaves_just_before_a_slots_end_is_served(tmp_path):
    night = rehearse(street(tmp_path, [car("ev", "near", (0, 0.99), kwh=6)], factors=[0.5] * 2))
    assert night.ok, night.problems
