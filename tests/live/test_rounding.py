"""Whatever was planned, the rounded schedules can be set, fit the room, and serve each car that they can."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from valleyfill.live.free_room import FreeRoom
from valleyfill.live.power_range import PowerRange
from valleyfill.live.rounding import Demand, Rounding, delivered

CARS, SLOTS = 12, 16


def random_fleet(random):
    """Each car is planned in one run, whose last slot may be short."""
    amp_kw = random.choice([0.208, 0.23, 0.69], (CARS, 1))
    step_kw = amp_kw * random.choice([1, 0.1], (CARS, 1))
    power = PowerRange(6 * amp_kw, 16 * amp_kw, step_kw, np.full((CARS, 1), 20 / 900))
    first, slots = random.integers(0, 6, (CARS, 1)), np.arange(SLOTS)
    last = first + random.integers(0, 8, (CARS, 1))
    plan_kw = amp_kw * random.uniform(6, 16, (CARS, SLOTS)) * ((first <= slots) & (slots <= last))
    plan_kw *= np.where(slots == last, random.uniform(0.05, 1, (CARS, 1)), 1)
    starts, running = np.ones(CARS, dtype=int), np.zeros(CARS, dtype=bool)
    return Demand(plan_kw, plan_kw.sum(axis=1), np.ones_like(plan_kw), starts, running, np.zeros(CARS)), power


@given(seed=st.integers(0, 2**32), spare_kw=st.sampled_from([0, 1, 1000]))
@settings(max_examples=40)
def test_rounded_schedules(seed, spare_kw):
    demand, power = random_fleet(np.random.default_rng(seed))
    limit_kw, kw = demand.plan_kw.sum(axis=0).max() + spare_kw, power.floor(demand.plan_kw)
    room = FreeRoom(limit_kw - kw.sum(axis=0, keepdims=True), np.ones((1, CARS)))
    rounding = Rounding(kw, 0, demand, power, room)
    rounding.round_up()
    rounding.make_up()
    rounding.add_margin()

    assert (kw.sum(axis=0) <= limit_kw + 1e-6).all()
    assert np.array_equal(power.floor(kw), kw)
    assert (delivered(kw, demand, power).sum(axis=1) >= demand.need - 0.011).all() or spare_kw < 1000
    assert delivered(kw, demand, power).sum() >= 0.98 * demand.need.sum()
    assert (np.diff((kw > 0).astype(int), prepend=0) > 0).sum(axis=1).max() == 1


def test_many_equal_cars_are_not_all_rounded_up_in_the_same_slots():
    ones = np.ones((200, 1))
    plan_kw, power = np.full((200, SLOTS), 2.4), PowerRange(1.38 * ones, 7.36 * ones, 0.23 * ones, 0 * ones)
    demand = Demand(plan_kw, plan_kw.sum(axis=1), plan_kw / 2.4, ones[:, 0], ones[:, 0] > 0, 0 * ones[:, 0])
    kw = power.floor(plan_kw)
    Rounding(kw, 0, demand, power, FreeRoom(np.zeros((0, SLOTS)), np.zeros((0, 200)))).round_up()
    assert np.abs(kw.sum(axis=0)[:-1] - 480).max() <= 0.23
