"""A slice of any size prices every charger as the whole model would."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import valleyfill
from tests.methods.scenarios import fleet_of, scenario_of, valley
from valleyfill.chargers.price_rounding import point_prices
from valleyfill.inputs.feeders.balanced import Branch
from valleyfill.methods.exact import newton
from valleyfill.methods.exact.slicing import cut_slices
from valleyfill.problem.feeder import Rating


@settings(max_examples=40)
@given(st.integers(0, 999), st.integers(0, 6), st.integers(1, 12), st.integers(1, 30))
def test_folded_prices_equal_the_full_ones(seed, size, active, points):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(active, points))[:, np.sort(rng.integers(points, size=points))]
    signal, duals = rng.normal(size=5), rng.random((active, 5))
    slicing = cut_slices(rows, size)
    assert slicing.slices.coefficients.shape[1] <= size
    received = point_prices(slicing.slices, slicing.group_prices(signal, duals), precise=True)
    np.testing.assert_allclose(received, signal + rows.T @ duals, atol=1e-5)


@pytest.fixture(scope="module")
def rated_spurs():
    """Thirty-six rated spurs off one trunk, each too weak for what its cars would draw in the valley."""
    rng = np.random.default_rng(0)
    branches, loads = [], {}
    for i in range(1, 37):
        branches.append(Branch(str(i - 1), str(i), 0.05 + 0.05j))
        branches.append(Branch(str(i), f"spur{i}", 0.1 + 0.1j, rating=Rating(rng.uniform(5.5, 6.5))))
        loads[str(i)] = 30
    buses = [f"spur{i}" for i in range(1, 37)] * 2
    fleet = fleet_of(buses, arrival=0, departure=16, energy_kwh=rng.uniform(10, 14, 72), max_kw=7.4)
    scenario = scenario_of(branches, loads, fleet, valley(16), min_voltage_pu=0.9)
    return scenario, valleyfill.plan(scenario, "central")


@pytest.mark.parametrize(("chargers", "rows"), [("model", 0), ("model", 4), ("model", 128), ("emulated", 4)])
def test_thirty_binding_limits_fit_a_small_slice(rated_spurs, chargers, rows):
    scenario, best = rated_spurs
    plan = valleyfill.plan(scenario, hardware=valleyfill.Hardware(chargers=chargers, slice_rows=rows))
    assert plan.ok
    assert (plan.outcome.prices.price.max(axis=1) > 0).sum() >= 30
    assert plan.outcome.slices.coefficients.shape[1] <= rows
    np.testing.assert_allclose(plan.total_kw, best.total_kw, rtol=1e-3)


def test_prices_found_slot_by_slot_reach_the_same_optimum(rated_spurs, monkeypatch):
    monkeypatch.setattr(newton, "_MAX_JOINT_PRICES", 0)
    scenario, best = rated_spurs
    plan = valleyfill.plan(scenario)
    assert plan.ok
    np.testing.assert_allclose(plan.total_kw, best.total_kw, rtol=1e-3)
