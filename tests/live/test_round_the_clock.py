"""A run controls every hour. The boards' window rolls, and nothing falls between two days."""

import math
import shutil
from contextlib import suppress
from datetime import timedelta
from itertools import count, pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import valleyfill
from tests.live.stepped_site import HOUR, SteppedSite
from tests.live.street import START, car, fault, rehearse, street, write_baseline
from tests.live.test_time import horizon
from valleyfill.chargers.hardware import Hardware
from valleyfill.chargers.serial import live_codec
from valleyfill.errors import InputError
from valleyfill.live.forecast import Forecast
from valleyfill.live.journal import Journal
from valleyfill.live.nights import day_at, nth_night, slots_of
from valleyfill.live.site import Site
from valleyfill.live.window_record import WindowRecord
from valleyfill.live.windows import Windows, window_slots
from valleyfill.simulation.events import Event, LinkChange


class Killed(BaseException):
    pass


def coarse_site(folder, monkeypatch):
    site = SteppedSite(folder, monkeypatch)
    site.step_s = lambda into_s: 1770 if into_s % 1800 == 0 else 30
    return site


def by_day(saved):
    """The last results that each day's folder was given."""
    return {
        folder.name: day for day, folders in saved for folder in folders if folder.parent.name == "nights"
    }


def kwh(results):
    return sum(each.summary["delivered_kwh"] for each in results)


# The calendar


@given(
    hours=st.sampled_from([1, 13, 24, 30, 156]),
    start=st.sampled_from(["2026-03-26 02:30", "2026-10-22 12:00", "2026-01-15 19:00"]),
    board_slots=st.sampled_from([None, 8, 96]),
    later_s=st.floats(-1e5, 1e6),
)
@settings(max_examples=25)
def test_days_follow_each_other_and_each_begins_with_a_window(hours, start, board_slots, later_s):
    own = horizon(start, hours)
    windows = Windows(own, slots := window_slots(own, [board_slots]), math.inf)
    found = [windows.next_window(None, own.start_s + later_s)]
    while found[-1].start_s < found[0].start_s + 3 * 86400:
        found.append(windows.next_window(found[-1], windows.roll_s(found[-1])))
    assert {window.slots for window in found} == {slots} and slots <= (board_slots or 96)
    assert all(one.start_s < other.start_s < one.end_s for one, other in pairwise(found))
    days = list(dict.fromkeys(day_at(own, window.start_s) for window in found))
    assert all(one.end_s == other.begin_s for one, other in pairwise(days))
    assert {day.begin_s for day in days[1:]} <= {window.start_s for window in found}


# A real run


def test_cars_that_come_before_the_horizon_are_served_within_the_evenings_limit(tmp_path, monkeypatch):
    """The line has room for them in one hour before it, and hardly any in the others or in the horizon."""
    street(tmp_path, [car(name, "near", (-3, 1), kwh=9, kw=11) for name in "ab"], factors=[1], limit_kw=47)
    write_baseline(tmp_path, [1, 0.6, 1, 1], START - timedelta(hours=3))
    day = coarse_site(tmp_path, monkeypatch).run(-4, 2, nights=1)
    assert (day.problems, day.summary["delivered_kwh"]) == ((), approx(18, abs=0.02))
    assert day.total_kw.max() <= 47.01 and day.schedules.kw[:, 2].sum() > 12


def test_stays_after_the_horizon_are_served_by_a_real_run_and_by_more_nights(tmp_path, monkeypatch):
    folder = shutil.copytree(Path(__file__).with_name("faults") / "stay-past-end", tmp_path / "case")
    site = coarse_site(folder, monkeypatch)
    site.run(0, 22)
    first, second = by_day(site.saved).values()
    assert first.ok and any("1 stay goes on" in note for note in first.notes)
    assert (kwh([first, second]), first.unmet, second.unmet) == (approx(70, abs=0.05), (), ())

    saved = []
    rehearse(folder, nights=2, saved=saved, out="rehearsal")
    first, second = by_day(saved).values()
    assert first.unmet == () and second.summary["unmet_kwh"] == approx(48, abs=0.02)  # where it is cut off
    assert kwh([first, second]) == approx(70 + 22, abs=0.05)


@pytest.mark.parametrize("real", [True, False], ids=["real", "rehearsed"])
@pytest.mark.parametrize(("need_kwh", "short_kwh"), [(60, 0), (160, 20)])
def test_a_stay_of_three_days_is_judged_once_and_whole(tmp_path, monkeypatch, real, need_kwh, short_kwh):
    """The line leaves 2 kW for 70 hours."""
    street(tmp_path, [car("ev", "near", (0, 70), kwh=need_kwh)], factors=[1] * 72, limit_kw=47)
    saved = []
    if real:
        site = coarse_site(tmp_path, monkeypatch)
        site.run(0, 73, nights=1)
        saved = site.saved
    else:
        rehearse(tmp_path, saved=saved)
    days, (whole, folders) = by_day(saved), saved[-1]
    assert list(days) == ["2026-01-15", "2026-01-16", "2026-01-17"] and folders == [tmp_path / "out"]
    assert [day.summary["unmet_kwh"] for day in days.values()] == approx([0, 0, short_kwh], abs=0.1)
    assert whole.summary["shortfall_kwh"] == approx(short_kwh, abs=0.1)
    assert whole.schedules.kw == approx(np.hstack([day.schedules.kw for day in days.values()]))
    assert kwh([whole]) == approx(need_kwh - short_kwh, abs=0.1)
    assert min(day.summary["delivered_kwh"] for day in days.values()) > 10  # each day has its fair part
    assert [short.reason for short in whole.shortfalls] == ["held back by the rating of line source-near"][
        :short_kwh
    ]


def test_a_board_that_is_silent_through_rolls_keeps_its_room_and_loses_no_energy(tmp_path, monkeypatch):
    cars = [car("silent", "near", (0, 20), kwh=40), car("other", "near", (3, 22), kwh=30)]
    site = coarse_site(street(tmp_path, cars, factors=[1] * 24, limit_kw=49.5), monkeypatch)
    site.events += [
        Event(site.start_s + 2 * HOUR, 0, LinkChange(up=False)),
        Event(site.start_s + 30 * HOUR, 0, LinkChange(up=True)),
    ]
    site.run(0, 31)
    assert site.saved[0][0].schedules.silent == ("silent",)
    day = by_day(site.saved)["2026-01-15"]
    assert (day.problems, kwh([day])) == ((), approx(70, abs=0.05))


def two_nights_with(folder, faults, output):
    """The car charges in the first hours of each night. Returns each day's results."""
    saved, cars = [], [car("ev", "near", (0, 3), kwh=6, min_kw=1.38)]
    rehearse(street(folder, cars, factors=[0.5] * 12), faults, saved=saved, nights=2, output=output)
    return list(by_day(saved).values())


@pytest.mark.parametrize("minutes", [360, 720])
def test_a_board_that_is_silent_across_a_roll_still_tells_what_it_drew_and_estimated(tmp_path, minutes):
    """After 720 minutes it is back only for the poll that ends the day."""
    days = two_nights_with(tmp_path, fault("cut_link", ids=["ev"], at="20:00:05", minutes=minutes), "pilot")
    assert [day.summary["delivered_kwh"] for day in days] == approx([6, 6], abs=0.05)
    assert [day.estimated for day in days] == [["ev"], ["ev"]]
    assert not [note for day in days for note in day.notes if "differs" in note]


def test_a_board_that_was_silent_at_a_restart_is_read_if_it_returns_for_the_last_poll(tmp_path):
    """The new coordinator does not know whether it can roll, and so does not poll it at first."""
    street(tmp_path, [car("ev", "near", (0, 26), kwh=60)], factors=[0.5] * 26)
    silence = fault("cut_link", ids=["ev"], at="23:00")
    night = rehearse(tmp_path, silence + fault("stop_coordinator", at="02:00"))
    assert (night.problems, night.notes) == ((), ())


def test_an_outage_across_a_roll_makes_the_energy_an_estimate(tmp_path):
    cars = [car("ev", "near", (0, 6), kwh=20, min_kw=1.38)]
    street(tmp_path, cars, factors=[0.5] * 6)
    outage = fault("cut_power", ids=["ev"], at="23:30", minutes=60)
    rehearse(tmp_path, outage, saved=(saved := []), nights=2, output="openevse")
    assert by_day(saved)["2026-01-15"].estimated == ["ev"]


def test_a_board_that_cannot_roll_draws_nothing_if_the_coordinator_dies_at_the_roll(tmp_path, monkeypatch):
    """Firmware 0.1.0 would have its fallback from then on, for which the other car leaves no room."""
    cars = [car("waits", "near", (0, 20), kwh=5), car("hurries", "near", (0, 8), kwh=55)]
    site = coarse_site(street(tmp_path, cars, factors=[1] * 24, limit_kw=52.5), monkeypatch)
    pack, send_allowances = live_codec.pack, Site.send_allowances

    def as_released(request, detailed=True):
        if isinstance(request, live_codec.requests.Describe):
            return [live_codec.Packed(live_codec.live.METER, b"")]  # which is refused as malformed
        return pack(request, detailed=False)

    def no_grant_after_the_roll(self, phase, window, *rest):
        if window.start_s > site.start_s:
            raise Killed
        return send_allowances(self, phase, window, *rest)

    monkeypatch.setattr(live_codec, "pack", as_released)
    monkeypatch.setattr(Site, "send_allowances", no_grant_after_the_roll)
    with pytest.raises(Killed):
        site.run(0, 5)
    assert [board.live.night.id for board in site.boards()] == [site.start_s + 4 * HOUR] * 2
    assert [(max(board.live.night.allowed_w), board.live.night.fallback_w) for board in site.boards()] == [
        (0, 0)
    ] * 2


# Rehearsals


def test_a_kill_at_any_write_of_a_roll_loses_nothing(tmp_path, monkeypatch):
    cars = [car("a", "near", (18, 36), kwh=30), car("b", "near", (18, 24), kwh=12)]
    folder = street(tmp_path, cars, factors=[1] * 6, slot_minutes=360, limit_kw=49)
    state, write = {"left": -1}, Journal.write

    def mortal(self, table, rows, **options):
        if rows and state["rolled"]:
            state["left"] -= 1
            if not state["left"]:
                raise Killed
        write(self, table, rows, **options)

    def begin(self, last, begin=WindowRecord.begin):
        state["rolled"] = last is not None
        begin(self, last)

    monkeypatch.setattr(Journal, "write", mortal)
    monkeypatch.setattr(WindowRecord, "begin", begin)
    for writes in count(1):
        state.update(left=writes, rolled=False)
        with suppress(Killed):
            rehearse(folder, out=f"out{writes}")
            break
        whole = rehearse(folder, out=f"out{writes}")
        assert (writes, whole.problems, kwh([whole])) == (writes, (), approx(42, abs=0.02))
    assert writes > 8


def test_a_coordinator_that_is_down_over_a_days_end_loses_nothing(tmp_path):
    folder = street(tmp_path, [car("ev", "near", (1, 40), kwh=50)], factors=[0.8] * 48, limit_kw=40)
    saved = []
    whole = rehearse(folder, fault("stop_coordinator", at="18:30", minutes=300), saved=saved)
    assert (whole.problems, kwh([whole]), kwh(by_day(saved).values())) == (
        (),
        approx(50, abs=0.02),
        approx(50, abs=0.02),
    )


def test_emulated_boards_roll_within_their_heap(tmp_path):
    cars = [car("ev", "near", (0, 26), kwh=30, kw=3.68, min_kw=1.38)]
    folder = street(tmp_path, cars, factors=[0.5, 0.9] * 54, slot_minutes=15)
    whole = rehearse(folder, hardware=Hardware(chargers="emulated", heap_kib=48), output="openevse")
    assert (whole.problems, kwh([whole])) == ((), approx(30, abs=0.02))


def test_a_horizon_that_is_too_long_for_a_plan_names_the_rehearsal(tmp_path):
    folder = street(tmp_path, [car("ev")], factors=[0.5] * 40, slot_minutes=1440)
    with pytest.raises(InputError, match=r"scenario.toml: .* 31 days. .valleyfill run --simulate"):
        valleyfill.plan(folder)


# The forecast


@pytest.mark.parametrize(("key", "scale"), [("", 1), ("peak_kw = 45\n", 2)])
def test_hours_that_the_baseline_lacks_take_the_worst_that_it_has(tmp_path, caplog, key, scale):
    street(tmp_path, [car("ev")], factors=[0.5, 0.25])
    write_baseline(tmp_path, [0.9, 0.7, 0.5, 0.25, 0.1], START - timedelta(hours=2))
    toml = tmp_path / "scenario.toml"
    toml.write_text(toml.read_text().replace("[fleet]", key + "[fleet]"))
    scenario = valleyfill.load_scenario(tmp_path)
    forecast = Forecast(scenario)
    for number in 0, 5:
        day = slots_of(nth_night(scenario.horizon, number), -22, 2)
        assert forecast.over(day).factor == approx(scale * np.array([0.1] + [0.9] * 20 + [0.7, 0.5, 0.25]))
        assert forecast.assumed(day).tolist() == [False] + [True] * 19 + [False] * 4
        forecast.warn_of_guesses(day)
    assert caplog.text.count("no load for the hours from 23:00 on") == 1


def test_a_typical_day_covers_every_hour(tmp_path):
    street(tmp_path, [car("ev")])
    (tmp_path / "baseline.csv").write_text(
        "time,factor\n" + "".join(f"{h:02}:00,{h / 24}\n" for h in range(24))
    )
    scenario = valleyfill.load_scenario(tmp_path)
    days = slots_of(scenario.horizon, 4, 52)
    assert Forecast(scenario).over(days).factor == approx(np.arange(48) % 24 / 24)
    assert not Forecast(scenario).assumed(days).any()


def test_a_long_gap_in_the_readings_is_not_bridged(tmp_path):
    street(tmp_path, [car("ev")], factors=[0.5] * 4)
    hours = [-20, -19, *range(-3, 4)]
    rows = "".join(f"{START + timedelta(hours=h)},{0.1 if h < -3 else 0.5}\n" for h in hours)
    (tmp_path / "baseline.csv").write_text("time,factor\n" + rows)
    scenario = valleyfill.load_scenario(tmp_path)
    assert Forecast(scenario).over(slots_of(scenario.horizon, -20, 0)).factor == approx(
        [0.1] * 2 + [0.5] * 18
    )


def test_a_drivers_fault_ends_with_the_night_as_the_cars_does(tmp_path):
    """Or the car between the nights has three phases, and its driver says that it has one."""
    cars = [car("ev", "near", hours, kwh=3, kw=11, min_kw=4.14) for hours in ((0, 2), (3, 5))]
    street(tmp_path, cars, factors=[0.5] * 2)
    one_phase = fault("single_phase_car", ids=["ev"], stated=True)
    night = rehearse(tmp_path, one_phase, nights=2, output="openevse")
    assert not [note for note in night.notes if "differs" in note]
