"""Nights follow the local clock, slots follow real time, and neither follows a clock that is set."""

from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from tests.live.street import car, rehearse, street
from valleyfill.live.clock import WallClock
from valleyfill.live.nights import nth_night, number_at
from valleyfill.problem.horizon import Horizon


def horizon(start, hours, zone="Europe/Oslo"):
    zone = ZoneInfo(zone)
    return Horizon(datetime.fromisoformat(start).replace(tzinfo=zone).timestamp(), zone, 4 * hours, 900)


@given(
    hours=st.sampled_from([1, 13, 24, 30]),
    start=st.sampled_from(["02:30", "12:00", "19:00"]),
    zone=st.sampled_from(["Europe/Oslo", "America/Denver", "Australia/Lord_Howe"]),
    later_s=st.floats(-1e7, 2e8),
)
def test_nights_never_overlap_and_the_one_under_way_is_found(hours, start, zone, later_s):
    own = horizon(f"2026-01-15 {start}", hours, zone)
    number = number_at(own, own.start_s + later_s)
    before, night = nth_night(own, number - 1), nth_night(own, number)
    assert before.end_s <= own.start_s + later_s < night.end_s
    assert before.end_s <= night.start_s


def test_a_day_that_loses_an_hour_loses_its_last_slots():
    nights = [nth_night(horizon("2026-03-27 12:00", 24), number) for number in range(3)]
    assert [(night.time(0).hour, night.slots) for night in nights] == [(12, 96), (12, 92), (12, 96)]


@pytest.mark.parametrize(("start", "last_hour"), [("2026-03-27", 9), ("2026-10-23", 7)])
def test_no_night_is_an_hour_off_when_the_clocks_change(tmp_path, start, last_hour):
    saved = []
    folder = street(tmp_path, [car("ev", kwh=20)], start=datetime.fromisoformat(f"{start} 20:00"))
    rehearse(folder, nights=3, saved=saved)
    horizons = [night.scenario.horizon for night, _ in saved]
    assert [(day.time(day.slots - 12).hour, day.time(day.slots).hour) for day in horizons] == [
        (20, 8),
        (20, last_hour),
        (20, 8),
    ]
    assert [day.start_s for day in horizons[1:]] == [day.end_s for day in horizons[:-1]]
    for night, _ in saved:
        assert night.ok, night.problems
        assert night.schedules.kw[:, -12:] == approx(saved[0][0].schedules.kw, abs=0.05)


@pytest.mark.parametrize("set_by_s", [86400, -3600])
def test_setting_the_clock_ends_no_lease(caplog, set_by_s):
    wall, steady = iter([1000, 1010 + set_by_s, 1020 + set_by_s]), iter([5, 15, 25])
    clock = WallClock(wall.__next__, steady.__next__)
    assert [clock.now(), clock.now()] == approx([1010, 1020], abs=0.1)
    assert caplog.text.count("clock was set") == 1


def test_a_drifting_crystal_is_followed():
    clock = WallClock(iter([0, 86404]).__next__, iter([0, 86400]).__next__)
    assert clock.now() == approx(86404)


def test_whole_days_that_follow_each_other_begin_alike(tmp_path):
    """Each day begins as the last one ends, with a car that needs its first slot."""
    saved = []
    folder = street(tmp_path, [car("ev", "near", (0, 10), kwh=29)], factors=[0.5] * 24, limit_kw=25.5)
    rehearse(folder, nights=3, saved=saved)
    assert [night.schedules.kw.sum() for night, _ in saved] == approx([29] * 3, abs=0.02)


def test_a_rehearsal_whose_replay_log_was_deleted_goes_on_with_new_chargers(tmp_path):
    folder = street(tmp_path, [car("ev")])
    rehearse(folder, nights=2)
    (folder / "out" / "world.sqlite").unlink()
    night = rehearse(folder, nights=3)
    assert night.ok, night.problems
    assert night.scenario.horizon.time(0).day == 17
