"""A board follows what was committed, and nothing else."""

import struct
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from tests.outputs.bench import (
    Bench,
    allowance_kw,
    grants_of,
    night_of,
)
from valleyfill.chargers.planning import Prices, Step
from valleyfill.chargers.serial.live import in_process, send_packed
from valleyfill.chargers.simulated_events import CarBehaviour, PowerCut, Unplug
from valleyfill.simulation.events import Event, LinkChange
from vfwire import live
from vfwire.messages import Refusal


def near(*kw):
    return approx(np.array(kw), abs=1e-4)


def test_it_draws_the_committed_schedule_and_stops_at_the_need():
    bench = Bench()
    bench.plug(need_kwh=2.0)
    bench.commit([1, 0, 2, 4, 4, 4])
    bench.to(8)
    assert bench.drawn() == near(1, 0, 2, 4, 1, 0, 0, 0)
    assert not bench.poll().wants_energy[0]


def test_trial_schedules_never_reach_the_car():
    bench = Bench()
    bench.plug(need_kwh=8.0)
    bench.commit([1] * 8)
    planners = bench.replan()
    planners.begin()
    trial = planners.update(Step(size=1.0), (Prices(np.arange(8.0), np.zeros((0, 8))),))
    assert trial.kw[0, 0] > 7
    bench.to(8)
    assert bench.drawn() == near(*[1] * 8)


def test_short_ticks_and_one_long_one_agree():
    drawn = []
    for steps in 1, 997:
        bench = Bench()
        bench.now(CarBehaviour, delay_s=40, share=0.9, wakes_after=1)
        bench.plug(need_kwh=4.0, leave=6.4)
        bench.commit([1.5, 0, 2, 4, 0, 3, 2])
        for step in range(steps):
            bench.to(8 * (step + 1) / steps)
        drawn.append(bench.drawn())
    assert drawn[0].sum() > 8
    assert drawn[1] == approx(drawn[0], abs=1e-5)


def bench_of_version_0_1():
    """Its board is polled as a coordinator of that version does it, which grants each slot's mean."""
    bench = Bench()
    services = bench.backend.services
    bench.backend.send = lambda requests: send_packed(requests, in_process(services), older=services)
    return bench


@pytest.mark.parametrize(("make_bench", "kw"), [(Bench, 0.2), (bench_of_version_0_1, 1)])
def test_a_car_that_leaves_within_a_slot_keeps_under_a_ceiling_but_not_under_a_mean(make_bench, kw):
    bench = make_bench()
    bench.plug(leave=1.2, max_kw=5.0)
    bench.commit([2, 1])
    bench.to(8, Event(bench.at(1.2), 0, Unplug()))
    assert bench.drawn() == near(2, kw, 0, 0, 0, 0, 0, 0)


def test_the_next_car_gets_nothing_of_a_mean_that_is_used_up():
    bench = bench_of_version_0_1()
    bench.plug(leave=0.5)
    bench.commit([2, 2], fallback_kw=2.0)
    bench.to(0.5, Event(bench.at(0.5), 0, Unplug()))
    bench.plug()
    bench.to(8)
    assert bench.drawn() == near(2, 2, 0, 0, 0, 0, 0, 0)


@pytest.mark.parametrize(("need_kwh", "planned_kw"), [(2.0, [4, 4, 0]), (2.75, [5, 5, 5])])
def test_the_slot_that_a_car_leaves_in_is_planned_whole_and_only_if_needed(need_kwh, planned_kw):
    bench = Bench()
    bench.plug(need_kwh, leave=2.2, max_kw=5.0)
    bench.poll()
    assert bench.replan().begin().sums.kw[0, :3] == near(*planned_kw)


def test_lowering_alone_gives_the_lesser_of_the_two_plans():
    bench = Bench()
    bench.plug()
    bench.commit([3, 3, 1, 1, 3], lease=5, fallback_kw=2.0)
    bench.chargers.lower(bench.night, grants_of(bench.night, [1, 3, 0, 4, 4], 1, lease=6, fallback_kw=1.5))
    bench.to(8)
    assert bench.drawn() == near(3, 1, 1, 0, 3, 1.5, 1.5, 1.5)


def test_a_silent_board_finishes_its_schedule_and_then_uses_the_fallback():
    bench = Bench()
    bench.plug()
    bench.commit([4, 0, 3, 9], lease=3, fallback_kw=1.38)
    bench.now(LinkChange, False)
    bench.to(10)
    assert not bench.poll().heard[0]
    bench.now(LinkChange, True)
    assert bench.drawn() == near(4, 0, 3, *[1.38] * 5)
    assert bench.chargers.meters(bench.night).outside_kwh == near(0.69)


def test_a_car_with_no_schedule_gets_the_fallback_where_the_allowance_has_room():
    bench = Bench()
    bench.commit([0, 5], lease=2, fallback_kw=1.38)
    bench.to(0.5)
    bench.plug()
    assert bench.poll().stale[0]
    bench.to(8)
    assert bench.drawn() == near(0, *[1.38] * 7)


def test_a_new_board_draws_nothing():
    bench = Bench()
    bench.plug()
    bench.to(8)
    assert not bench.drawn().any()


@pytest.mark.parametrize(("make_bench", "kw"), [(Bench, 0), (bench_of_version_0_1, 1)])
def test_a_short_last_slot_is_raised_to_the_minimum_only_under_a_mean(make_bench, kw):
    bench = make_bench()
    bench.plug(need_kwh=1.25, min_kw=2.0)
    bench.commit([2, 1.9, 2, 1], fallback_kw=1.38)
    bench.to(3.25)
    assert bench.poll().draw_kw[0] == 2.0 * kw
    bench.to(8)
    assert bench.drawn() == near(2, 0, 2, kw, 0, 0, 0, 0)


def test_long_schedules_and_large_chargers_cross_the_wire():
    bench = Bench(night_of(slots=200, slot_s=300))
    bench.plug(need_kwh=5000, max_kw=150)
    schedule = np.linspace(1, 150, 200)
    bench.commit(schedule)
    bench.to(200)
    drawn = bench.drawn()
    assert drawn == approx(schedule, abs=0.003)
    assert (drawn <= schedule + 0.0005).all()


def test_it_asks_for_a_new_plan_only_when_something_has_changed():
    bench = Bench()
    assert not bench.poll().stale[0]
    bench.plug(need_kwh=4.0)
    bench.replan()
    assert bench.poll().stale[0]
    bench.commit([2] * 8)
    bench.to(2)
    assert not bench.poll().stale[0]
    bench.chargers.lower(bench.night, grants_of(bench.night, [1] * 6, 2))
    assert bench.poll().stale[0]
    bench.commit([2] * 6, 2)
    bench.now(Unplug)
    assert bench.poll().stale[0]
    bench.commit([], 2)
    assert not bench.poll().stale[0]
    assert bench.chargers.meters(bench.night).unmet_kwh == near(3.0)


def test_a_car_swapped_during_a_replan_does_not_take_the_others_schedule():
    bench = Bench()
    bench.plug()
    bench.replan()
    bench.plug(need_kwh=1.0)
    bench.chargers.grant(bench.night, grants_of(bench.night, [5] * 8))
    bench.to(1)
    assert bench.poll().stale[0]
    assert not bench.drawn().any()


def test_a_replan_works_from_what_will_be_left_when_its_first_slot_begins():
    bench = Bench()
    bench.plug(need_kwh=5.0, leave=6)
    bench.commit([4] * 5)
    bench.to(1.5)
    planners = bench.replan(2)
    assert planners.begin().sums.kw[0] == near(3, 3, 3, 3, 0, 0)


def test_nights_follow_one_another_and_a_silent_board_keeps_both():
    bench = Bench()
    first = bench.night
    bench.plug(need_kwh=200, leave=100)
    bench.commit([3] * 8, fallback_kw=1.0)
    bench.to(98)
    bench.night = replace(first, start_s=first.start_s + 86400)
    assert bench.drawn() == near(1, 1, 0, 0, 0, 0, 0, 0)
    assert bench.poll().stale[0]
    assert bench.replan(2).begin().sums.kw[0] == near(7.4, 7.4, 0, 0, 0, 0)
    before = bench.chargers.meters(first)
    assert before.drawn_kw[0] == near(*[3] * 8)
    assert before.outside_kwh == near(22.0)
    assert not bench.chargers.grant(first, grants_of(first, [7] * 8)).any()


def test_a_late_poll_does_not_put_the_clock_back():
    bench = Bench()
    bench.plug()
    bench.commit([4])
    bench.to(0.9)
    bench.chargers.poll(bench.night, bench.simulator.now_s - 20)
    bench.to(2)
    assert bench.drawn()[0] == approx(4, abs=0.002)


@pytest.mark.parametrize("kw", [-1.0, float("nan"), float("inf")])
def test_a_grant_that_is_no_power_is_not_sent(kw):
    bench = Bench()
    with pytest.raises(ValueError, match="finite"):
        bench.chargers.grant(bench.night, grants_of(bench.night, [kw]))


def test_a_grant_past_the_nights_end_changes_nothing():
    bench = Bench()
    head = struct.pack(live.GRANT_LAYOUT, round(bench.night.start_s), 7, 8, 0, 1)
    with pytest.raises(Refusal):
        bench.board.handle(live.GRANT, head + b"\xff" * 4)
    assert not any(bench.board.night.allowed_w)


_KW = st.sampled_from([0, 0, 0.7, 1.38, 3, 7])
_TERMS = st.tuples(st.lists(_KW, min_size=8, max_size=8), st.integers(0, 8), _KW)
_MOVE = st.one_of(
    st.tuples(st.sampled_from(["lower", "grant", "lost grant"]), _TERMS),
    st.tuples(st.just("plug"), st.tuples(st.floats(0.1, 9), st.floats(0, 9), st.sampled_from([0, 1.38]))),
    st.tuples(st.just("power cut"), st.sampled_from([0, 100, 2000])),
    st.tuples(st.just("link"), st.booleans()),
    st.tuples(st.sampled_from(["unplug", "poll"]), st.none()),
)


@settings(max_examples=300)
@given(st.lists(st.tuples(st.floats(0, 0.7), _MOVE), min_size=5, max_size=25))
def test_the_car_never_draws_more_than_the_host_reserves(moves):
    """The rule of `chargers.requests`, against the car's own meter."""
    bench = Bench()
    bench.plug()
    bench.commit([2] * 8, fallback_kw=1.38)
    reserved, readings, now = np.full(8, 2.0), [0], 0.0

    def run_to(slots):
        while len(readings) <= min(slots, 8):
            bench.to(len(readings))
            readings.append(bench.board.output.meter_j)
        bench.to(slots)

    for wait, (move, values) in moves:
        now = min(now + wait, 7.0)
        run_to(now)
        first = int(np.ceil(now))
        if move.endswith(("lower", "grant")):
            schedule, lease, fallback_kw = values
            grants = grants_of(bench.night, schedule[first:], first, lease, fallback_kw)
            bench.replan(first)
            new, old = allowance_kw(grants)[0], reserved[first:]
            if move != "lower":
                answered = bench.chargers.grant(bench.night, grants)[0] and move == "grant"
                reserved[first:] = new if answered else np.maximum(old, new)
            elif bench.chargers.lower(bench.night, grants)[0]:
                reserved[first:] = np.minimum(old, new)
        elif move == "plug":
            bench.plug(values[0], leave=now + values[1], min_kw=values[2])
        elif move == "poll":
            bench.poll()
        else:
            kind = {"unplug": Unplug, "link": LinkChange, "power cut": PowerCut}[move]
            bench.now(kind, *[] if values is None else [values])
    run_to(12)
    assert (np.diff(readings) / 900e3 <= reserved + 1e-4).all()
    bench.now(LinkChange, True)
    counted_kwh = bench.drawn().sum() / 4 + bench.chargers.meters(bench.night).outside_kwh[0]
    assert counted_kwh == approx(bench.board.output.meter_j / 3.6e6, abs=1e-6)
