"""What a run reports when it ends, when it is stopped, and after it has been down."""

from datetime import datetime

import pytest
from pytest import approx

from tests.live.stepped_site import HOUR, SteppedSite
from tests.live.street import car, rehearse, street, write_baseline
from tests.live.test_round_the_clock import by_day, coarse_site
from valleyfill.chargers.simulated_events import Plug, Unplug
from valleyfill.simulation.events import Event


def tight_street(folder, slots=8, slot_minutes=60):
    """The line leaves 2 kW, which is 12 of the 30 kWh that the car needs."""
    cars = [car("ev", "near", (0, 6), kwh=30)]
    return street(folder, cars, factors=[1] * slots, slot_minutes=slot_minutes, limit_kw=47)


@pytest.mark.parametrize("real", [True, False], ids=["real", "rehearsed"])
def test_a_last_night_that_ends_within_a_slot_is_complete(tmp_path, monkeypatch, real):
    """A day is no whole number of these slots."""
    folder = tight_street(tmp_path, slot_minutes=50)
    night = SteppedSite(folder, monkeypatch).run(0, 32, nights=2) if real else rehearse(folder, nights=2)
    assert night.complete and night.schedules.silent == ()
    assert night.summary["shortfall_kwh"] == approx(18, abs=0.7)


def test_a_run_that_is_given_an_end_returns_its_night_though_the_window_goes_on(tmp_path, monkeypatch):
    site = SteppedSite(tight_street(tmp_path), monkeypatch)
    site.run(0, 5)
    site.step_s = lambda _: 601  # a real clock, too, ends a little late
    night = site.run(5, 10, nights=1)
    assert night.complete and night.summary["shortfall_kwh"] == approx(18, abs=0.1)
    assert list(by_day(site.saved)) == ["2026-01-15"]


@pytest.mark.parametrize(
    ("stay_hours", "need_kwh", "short_kwh"), [(34, 50, 0), (34, 100, 32.3), (3, 100, 77.4)]
)
def test_a_stay_is_judged_once_though_the_coordinator_was_down_for_longer_than_a_window(
    tmp_path, monkeypatch, stay_hours, need_kwh, short_kwh
):
    """The last car is still plugged in long after its stated departure."""
    folder = street(tmp_path, [car("ev", "near")], factors=[1] * 12, limit_kw=47)
    site = coarse_site(folder, monkeypatch)
    site.events = [
        Event(site.start_s, 0, Plug(stay_hours * HOUR, need_kwh, 7.4)),
        Event(site.start_s + 34 * HOUR, 0, Unplug()),
    ]
    site.run(0, 1)
    site.run(26, 37)
    unmet_kwh = [day.summary["unmet_kwh"] for day in by_day(site.saved).values()]
    assert sum(unmet_kwh) == approx(short_kwh, abs=0.1), unmet_kwh


def test_a_good_last_night_does_not_hide_an_earlier_one(tmp_path, caplog):
    folder = street(tmp_path, [car("ev", "near", (0, 6), kwh=30)], factors=[1] * 8, limit_kw=47)
    write_baseline(folder, [1] * 24 + [0.5] * 8)
    assert rehearse(folder, nights=2).ok
    assert "1 earlier day had problems" in caplog.messages[-1] and "nights/2026-01-15" in caplog.messages[-1]


def test_a_run_that_is_stopped_says_what_has_gone_wrong_so_far(tmp_path, monkeypatch, caplog):
    assert not coarse_site(tight_street(tmp_path), monkeypatch).run(0, 7.5).complete
    assert "1 car is short" in caplog.text and "converged" not in caplog.text


def test_a_horizon_of_whole_days_is_rehearsed_whole_when_the_clocks_go_forward(tmp_path):
    start = datetime.fromisoformat("2026-03-28 12:00")
    street(tmp_path, [car("ev", "near", (48, 49), kwh=5)], start=start, factors=[0.5] * 48)
    (tmp_path / "baseline.csv").write_text("time,factor\n00:00,0.5\n12:00,0.5\n")
    whole = rehearse(tmp_path)
    assert (whole.scenario.horizon.slots, whole.summary["delivered_kwh"]) == (48, approx(5, abs=0.02))
