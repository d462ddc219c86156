"""A real run's timing, and its passage from night to night, on simulated boards and a stepped clock."""

from datetime import timedelta

import pytest
from pytest import approx

from tests.live.stepped_site import HOUR, SteppedSite
from tests.live.street import START, VALLEY, car, crowd, rehearse, street, write_baseline
from valleyfill.errors import InputError
from valleyfill.simulation.events import Event, LinkChange


def test_a_night_is_planned_ahead_of_each_slot_and_judged_by_the_boards(tmp_path, monkeypatch):
    cars = [*crowd(5), car("hurried", hours=(2.5, 4), kwh=11), car("greedy", hours=(10, 12), kwh=40)]
    night = SteppedSite(street(tmp_path, cars, limit_kw=52), monkeypatch).run(-1, 12)
    assert night.ok, night.problems
    assert night.schedules.kw.sum(axis=1) == approx([*(row[4] for row in cars[:-1]), 14.8], abs=0.02)


def test_a_night_that_ended_unattended_is_read_from_the_boards(tmp_path, monkeypatch):
    site = SteppedSite(street(tmp_path, [car("ev", kwh=20)]), monkeypatch)
    site.run(-1, 1)
    write_baseline(tmp_path, [0.9 * factor for factor in VALLEY], START + timedelta(days=1))
    site.run(23, 50, nights=1)
    (_, _), (first, first_folders), (second, second_folders) = site.saved
    assert [first_folders[1].name, second_folders[1].name] == ["2026-01-15", "2026-01-16"]
    assert [first.grid.baseline_kw[-12], second.grid.baseline_kw[-12]] == approx([45, 40.5])
    assert [first.schedules.kw.sum(), second.schedules.kw.sum()] == approx([20, 20], abs=0.02)


def test_a_board_that_misses_the_nights_end_is_read_when_it_returns(tmp_path, monkeypatch):
    site = SteppedSite(street(tmp_path, [car("ev", kwh=20)]), monkeypatch)
    site.events += [
        Event(site.start_s + HOUR, 0, LinkChange(up=False)),
        Event(site.start_s + 13 * HOUR, 0, LinkChange(up=True)),
    ]
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "summary.json").touch()
    site.run(-1, 14)
    (at_the_end, _), (later, _), (_, folders) = site.saved
    assert at_the_end.schedules.silent == ("ev",)
    assert later.ok
    assert later.schedules.kw.sum() == approx(20, abs=0.02)
    # The next night has not begun, so the hours before it must not displace this one's results.
    assert folders == [tmp_path / "out" / "nights" / "2026-01-16"]


@pytest.mark.parametrize("departure", [4, 6.5], ids=["gone", "about to leave"])
def test_a_car_that_came_unseen_and_got_nothing_is_reported(tmp_path, monkeypatch, departure):
    site = SteppedSite(
        street(tmp_path, [car("ev", hours=(1, departure), kwh=20)], limit_kw=45.5), monkeypatch
    )
    site.events += [
        Event(site.start_s, 0, LinkChange(up=False)),
        Event(site.start_s + 6.2 * HOUR, 0, LinkChange(up=True)),
    ]
    night = site.run(-1, 12)
    [short] = night.shortfalls
    assert short.kwh == approx(20 - night.schedules.kw.sum(), abs=0.02)
    assert "out of touch" in short.reason


def test_a_clock_that_is_days_behind_the_journal_is_refused(tmp_path, monkeypatch):
    site = SteppedSite(street(tmp_path, [car("ev")]), monkeypatch)
    site.run(47, 48)
    with pytest.raises(InputError, match="reached 2026-01-17 already"):
        site.run(0, 1)


def test_a_real_run_that_polls_every_two_seconds_draws_what_its_rehearsal_does(tmp_path, monkeypatch):
    """The rehearsal skips most of those polls."""
    cars = [
        car("a", hours=(0, 1), kwh=3),
        car("b", hours=(0.1, 1), kwh=2),
        car("c", hours=(0.4, 0.8), kwh=2.5),
    ]
    folder = street(tmp_path, cars, slot_minutes=10, factors=VALLEY[:6], limit_kw=48)
    rehearsed = rehearse(folder, out="rehearsal")
    site = SteppedSite(folder, monkeypatch)
    site.step_s = lambda _: 2
    real = site.run(0, 1)
    assert real.schedules.kw == approx(rehearsed.schedules.kw, abs=0.01)
    assert real.replans == rehearsed.replans
