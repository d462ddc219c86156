"""The small solvers, each against its own conditions of optimality."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from valleyfill.chargers.model.projection import project
from valleyfill.methods.exact import nonnegative
from vfcharger.planning import on_off_slots

seeds = st.integers(0, 100_000)


@given(seeds, st.sampled_from([0.1, 10, 1e4]), st.sampled_from([0, 0.5]))
def test_a_projection_meets_its_need_by_one_shift(seed, spread, give):
    rng = np.random.default_rng(seed)
    high = rng.random((6, 9)) * (rng.random((6, 9)) > 0.2)
    low = high * rng.random((6, 9)) * (give == 0) / 2
    need = low.sum(axis=1) + (high - low).sum(axis=1) * np.array([0, 1, *rng.random(4)])
    target = rng.normal(0, spread, (6, 9))
    kw = project(target, low, high, need, np.full(6, give), rng.random((6, 9)) > 0.5)
    assert ((low <= kw) & (kw <= high)).all()
    # A shift that explains the schedule is at least `least` and at most `most`.
    least = np.where(kw > low + 1e-7, kw - target, -np.inf).max(axis=1)
    most = np.where(kw < high - 1e-7, kw - target, np.inf).min(axis=1)
    assert (least <= most + 1e-6).all()
    short = need - kw.sum(axis=1)
    assert (short >= give * least.clip(min=0) - 1e-6).all()
    assert (short <= give * most.clip(0, 1e12) + 1e-6).all()


@given(
    seeds, st.sampled_from([nonnegative.minimize, lambda *given: nonnegative._minimize_by_nnls(*given[:3])])
)
def test_the_quadratic_program_ends_at_its_optimum(seed, solve):
    rng = np.random.default_rng(seed)
    root, target, any_sign = rng.normal(size=(8, 12)), rng.normal(size=12), np.arange(12) % 4 == 0
    matrix = root.T @ root + 1e-3 * np.eye(12)
    y = solve(matrix, target, any_sign, rng.random(12) > 0.5)
    slope = matrix @ y - target
    assert (y[~any_sign] >= 0).all()
    assert (slope > -1e-7).all()
    assert np.abs(slope[any_sign | (y > 0)]).max() < 1e-7


@settings(max_examples=300)
@given(seeds, st.integers(1, 40), st.sampled_from([1380, 3000, 3700]), st.integers(1, 4))
def test_the_chosen_slots_can_always_take_the_need(seed, slots, min_w, starts):
    rng = np.random.default_rng(seed)
    plugged = np.ones(slots)
    plugged[[0, -1]] = rng.uniform(0.05, 1, 2)
    cap, floor = (3700 * plugged).astype(int), (min_w * plugged).astype(int)
    power = (cap * rng.random(slots) ** rng.uniform(0.1, 4) * (rng.random(slots) > 0.3)).astype(int)
    need, on = int(power.sum()), bytearray(slots)
    on_off_slots.choose(on, power.tolist(), floor.tolist(), cap.tolist(), need, starts, False, seed % 256)
    chosen = np.flatnonzero(on)
    assert floor[chosen[:-1]].sum() <= need <= cap[chosen].sum()
    assert (np.diff(chosen) > 1).sum() < starts


def test_a_run_does_not_grow_into_slots_that_the_smooth_plan_left_empty():
    power = [3700] * 4 + [0] * 6 + [300] * 30
    for bucket in range(256):
        on = bytearray(40)
        on_off_slots.choose(on, power, [1380] * 40, [3700] * 40, sum(power), 4, False, bucket)
        assert not any(on[4:10])
