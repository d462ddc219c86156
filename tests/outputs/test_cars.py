"""Cars that are slow, draw less or will not wake, and what their drivers ask for."""

import struct
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
from pytest import approx

from tests.outputs.bench import OSLO, Bench, night_of
from valleyfill.chargers.planning import Prices, Step
from valleyfill.chargers.simulated_events import CarBehaviour, Plug, PowerCut, Unplug
from valleyfill.simulation.events import Event
from vfwire import live


def tell(bench, usual, need_wh=-1, day_s=-1, in_s=-1, max_w=-1, min_w=-1):
    bench.board.handle(
        live.DRIVER, struct.pack(live.DRIVER_LAYOUT, usual, need_wh, day_s, in_s, max_w, min_w)
    )


def plug_with_the_default_need(bench):
    payload = struct.pack(live.SIMULATE_LAYOUT, 0, live.PLUG, -1, -1, -1, -1)
    list(bench.backend.services["ev"].handle(live.SIMULATE, payload))


def planned_stay(bench, first=0):
    bench.poll()
    bench.replan(first)
    need = bench.board.planner.stays[0]
    leave_ms, need_kwh, max_kw = need.departure_ms, need.need_kwh, need.max_kw
    return f"{datetime.fromtimestamp(leave_ms / 1000, OSLO):%d %H:%M}", need_kwh, max_kw


@pytest.mark.parametrize(
    "behaviour",
    [{}, {"delay_s": 60}, {"delay_s": 200}, {"share": 0.8}, {"limit_kw": 1.6}, {"wakes_after": 2}],
)
def test_a_car_that_follows_poorly_is_charged_by_replanning_from_the_meter(behaviour):
    bench = Bench(night_of(slots=24))
    bench.now(CarBehaviour, **behaviour)
    bench.plug(need_kwh=9.0)
    bench.commit([3] * 12)
    bench.follow_own_plans(first=1)
    assert bench.drawn().sum() / 4 == approx(9.0, abs=0.03)


def test_a_car_that_draws_less_is_reported_and_planned_for_as_it_is():
    bench = Bench()
    bench.now(CarBehaviour, share=0.5)
    bench.plug(need_kwh=4.0)
    bench.commit([2] * 8)
    bench.to(1)
    status = bench.poll()
    assert status.draws_less[0] and status.stale[0]
    assert bench.replan(1).begin().sums.kw.sum() / 4 == approx(2 * 3.75)


def test_a_car_that_will_not_wake_gives_up_its_schedule_and_is_still_woken():
    bench = Bench()
    bench.now(CarBehaviour, wakes_after=255)
    bench.plug()
    bench.commit([3] * 8)
    bench.to(7)
    status = bench.poll()
    assert bench.board.output.offers == 9  # after 2, 4 and 8 minutes, and then every 16
    assert status.spare_kw[0] == 1.38 and not status.full[0]
    assert status.asleep[0] and status.stale[0] and not status.wants_energy[0]
    tell(bench, False)
    assert bench.poll().wants_energy[0]


def test_the_planner_is_told_of_the_starts_already_used_also_after_a_power_cut():
    bench = Bench()
    bench.plug(min_kw=1.38)
    bench.commit([2, 0, 2, 0, 2, 2])
    bench.to(4.5)
    bench.replan(5)
    assert vars(bench.board.planner.stays[0]).items() >= {"starts_left": 1, "charging": True}.items()
    bench.to(7, Event(bench.at(6.5), 0, PowerCut()))
    bench.poll()
    bench.replan(7)
    assert vars(bench.board.planner.stays[0]).items() >= {"starts_left": 1, "charging": False}.items()


@pytest.mark.parametrize("seed", range(4))
def test_a_stay_has_few_starts_however_the_plans_change(seed):
    bench, random = Bench(night_of(slots=40)), np.random.default_rng(seed)
    bench.plug(need_kwh=12.0, max_kw=3.7, min_kw=1.38)
    for slot in range(40):
        bench.to(slot)
        bench.poll()
        planners = bench.replan(slot)
        planners.begin()
        prices = (Prices(random.normal(size=40 - slot), np.zeros((0, 40 - slot))),)
        planners.update(Step(size=1.0), prices)
        planners.update(Step(size=1.0, relaxed=(0, 0)), prices)
        bench.commit(planners.finish().kw[0], slot)
    bench.to(40)
    drawn = bench.drawn()
    assert drawn.sum() / 4 == approx(12.0, abs=0.02)
    assert (np.diff((drawn > 0).astype(int), prepend=0) > 0).sum() <= 4


def test_a_driver_changes_one_stay_and_the_next_has_the_default_again():
    bench = Bench()
    tell(bench, True, need_wh=12000, day_s=6 * 3600, max_w=2300)
    bench.now(PowerCut)
    plug_with_the_default_need(bench)
    assert planned_stay(bench) == ("16 06:00", 12.0, 2.3)
    bench.commit([2])
    bench.to(1)
    tell(bench, False, need_wh=5000, in_s=3600)
    assert bench.poll().stale[0]
    assert planned_stay(bench, 1) == ("15 23:15", 4.5, 2.3)
    bench.now(Unplug)
    plug_with_the_default_need(bench)
    assert planned_stay(bench, 1) == ("16 06:00", 12.0, 2.3)


@pytest.mark.parametrize(
    ("start", "leave"),
    [("2026-03-28 22:00", "29 07:00"), ("2026-10-24 22:00", "25 07:00"), ("2026-03-29 22:00", "30 07:00")],
)
def test_seven_in_the_morning_is_seven_when_the_clocks_change(start, leave):
    bench = Bench(night_of(start=start))
    plug_with_the_default_need(bench)
    assert planned_stay(bench)[0] == leave


def test_a_departure_given_while_the_time_is_unknown_is_kept():
    bench = Bench()
    bench.now(PowerCut, for_s=1800)
    bench.to(3)
    bench.plug(need_kwh=1.0, leave=7)
    bench.to(4)
    assert planned_stay(bench, 4)[0] == "15 23:45"


def test_the_need_is_not_given_away_while_the_car_is_there():
    bench = Bench()
    bench.plug(need_kwh=3.0, leave=4)
    bench.to(3)
    assert bench.chargers.meters(bench.night).unmet_kwh[0] == 0
    bench.to(4)
    assert bench.chargers.meters(bench.night).unmet_kwh[0] == 3.0


@pytest.mark.parametrize(
    ("arrival", "due", "unplugged", "lacking"),
    [
        (0, 4, 20, [3, 0]),
        (0, 4, 98, [3, 0]),
        (9, 30, 20, [0, 0]),
        (20, 30, 30, [0, 0]),
        (9, 100, 100, [0, 3]),
    ],
    ids=["stays past the night", "stays into the next", "comes after it", "comes by day", "the next night's"],
)
def test_what_a_car_lacks_counts_in_its_own_night_alone(arrival, due, unplugged, lacking):
    """The first night has slots 0 to 8, and the boards hear of the second, 96 to 104, in slot 10."""
    bench = Bench()
    nights = bench.night, replace(bench.night, start_s=bench.at(96))
    events = (
        Event(bench.at(arrival), 0, Plug(bench.at(due) - bench.at(arrival), 3.0, 7.4)),
        Event(bench.at(unplugged), 0, Unplug()),
    )
    bench.to(10, *(event for event in events if event.at_s <= bench.at(10)))
    assert bench.chargers.meters(nights[0]).unmet_kwh[0] == lacking[0]
    bench.chargers.poll(nights[1], bench.at(10))
    bench.to(104, *(event for event in events if event.at_s > bench.at(10)))
    assert [bench.chargers.meters(night).unmet_kwh[0] for night in nights] == lacking


@pytest.mark.parametrize("readings_j", [[0], [0] * 40, [10**9], [5, 10**9, 0]])
def test_a_meter_reading_that_cannot_be_true_is_not_counted(readings_j):
    bench = Bench()
    bench.plug()
    bench.commit([4] * 8)
    bench.to(4)
    board = bench.board
    true_j = board.output.meter_j
    for board.output.meter_j in [*readings_j, true_j]:
        board.sense(0)
    bench.to(8)
    assert bench.drawn() == approx([4] * 8, abs=0.001)
