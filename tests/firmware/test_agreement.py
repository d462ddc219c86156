"""Boards compute what the models do, on both kernels and in float32."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.firmware.nights import POINTS, awkward_fleet, night, rounds
from valleyfill.chargers.base import PlanRequest
from valleyfill.chargers.model.planners import ModelPlanners
from valleyfill.chargers.planning import Prices, Step
from valleyfill.chargers.serial.planners import BoardPlanners
from valleyfill.problem.fleet import stays_by_charger

KW = 5e-3  # a few levels of the largest charger


def assert_same_sums(heard, expected):
    assert_allclose(heard.kw, expected.kw, atol=KW)
    assert heard.shortfall_kwh == pytest.approx(expected.shortfall_kwh, abs=KW)
    assert heard.change == pytest.approx(expected.change, rel=1e-3, abs=1e-4)
    assert heard.cheapest == pytest.approx(expected.cheapest, rel=1e-4, abs=0.05)
    # Within rounding of a bound either answer is right, and the car at the last point is there all night.
    assert (~np.isclose(heard.free_kw, expected.free_kw))[:-1].sum() <= 2


def assert_same_schedules(heard, expected):
    assert (heard.ids, heard.silent) == (expected.ids, ())
    assert_allclose(heard.kw, expected.kw, atol=KW)
    assert_allclose(heard.uncontrolled_kw, expected.uncontrolled_kw, atol=KW)
    assert_allclose(heard.shortfall_kwh, expected.shortfall_kwh, atol=KW)


@pytest.mark.parametrize(("slots", "rows", "min_kw"), [(24, 5, 0), (52, 3, 1.4), (96, 48, 0), (288, 1, 0)])
def test_boards_and_models_agree_round_by_round(boards, slots, rows, min_kw):
    fleet, horizon = awkward_fleet(slots, min_kw), night(slots)
    network, _ = boards(stays_by_charger(fleet), slots=max(slots, 96))
    wired = BoardPlanners(network, PlanRequest(fleet, horizon, POINTS, load_stays=False))
    model = ModelPlanners(fleet, horizon, POINTS)
    heard, expected = wired.begin(), model.begin()
    assert_same_sums(heard.sums, expected.sums)
    assert_allclose(heard.rating_kw, expected.rating_kw, rtol=1e-6)
    assert_allclose(heard.rating_squared, expected.rating_squared, rtol=1e-6)
    assert (heard.slice_rows, heard.min_rate_buckets) == (expected.slice_rows, expected.min_rate_buckets)
    for slices, step, prices in list(rounds(slots, slots, rows))[: 6 if slots > 52 else None]:
        wired.set_slices(slices)
        model.set_slices(slices)
        assert_same_sums(wired.update(step, prices), model.update(step, prices))
        assert_same_schedules(wired.finish(), model.finish())
    assert_same_schedules(wired.finish(kept=True), model.finish(kept=True))


@pytest.mark.parametrize("min_kw", [0, 1.4])
def test_boards_that_restart_before_every_round_end_in_the_same_place(boards, min_kw):
    fleet, horizon = awkward_fleet(min_kw=min_kw), night()
    network, restart = boards({name: [] for name in fleet.ids})
    wired = BoardPlanners(network, PlanRequest(fleet, horizon, POINTS))
    model = ModelPlanners(fleet, horizon, POINTS)
    assert_same_sums(wired.begin(empty=True).sums, model.begin(empty=True).sums)
    for slices, step, prices in rounds(seed=1):
        for name in fleet.ids:
            restart(name)
        wired.set_slices(slices)
        model.set_slices(slices)
        assert_allclose(wired.update(step, prices).kw, model.update(step, prices).kw, atol=KW)
    assert_same_schedules(wired.finish(), model.finish())


def test_a_warm_start_is_projected_onto_the_new_stay(boards):
    fleet, horizon = awkward_fleet(), night()
    warm_kw = np.random.default_rng(0).uniform(0, 3.5, (len(fleet.ids), horizon.slots))
    network, _ = boards(stays_by_charger(fleet))
    heard = BoardPlanners(network, PlanRequest(fleet, horizon, POINTS, False, warm_kw)).begin()
    assert_same_sums(heard.sums, ModelPlanners(fleet, horizon, POINTS, warm_kw=warm_kw).begin().sums)


def test_energy_and_rates_hold_however_steep_the_prices(boards):
    fleet, horizon = awkward_fleet(), night()
    network, _ = boards(stays_by_charger(fleet))
    wired = BoardPlanners(network, PlanRequest(fleet, horizon, POINTS, load_stays=False))
    wired.begin()
    need_kwh = np.bincount(fleet.charger, fleet.need_kwh(horizon))
    cap_kw = np.zeros((len(fleet.ids), horizon.slots))
    np.add.at(cap_kw, fleet.charger, fleet.plugged(horizon) * fleet.max_kw[:, None])
    random = np.random.default_rng(0)
    for size in 10.0 ** np.arange(-6, 11):
        signal = 3000 + random.integers(0, 4, horizon.slots)  # many ties, far from zero
        wired.update(Step(size), (Prices(signal.astype(float), np.zeros((0, horizon.slots))),))
        kw = wired.finish().kw
        assert_allclose(kw.sum(axis=1) * horizon.slot_hours, need_kwh, atol=3e-3)
        assert (kw >= 0).all() and (kw <= cap_kw + 1e-3).all()
