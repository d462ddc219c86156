"""Problems that no scenario file can state: limits with a second side, and another objective."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import valleyfill
from tests.grid.examples import STREET, read_model
from tests.methods.scenarios import fleet_of, random_scenario, scenario_of, valley
from valleyfill.grid.build import build_grid
from valleyfill.inputs.feeders.balanced import Branch
from valleyfill.problem.feeder import Baseline, Rating

MODELS = ["lindistflow", "ac"]
SOLAR_KW = np.array([0, 0, 20, 50, 60, 40, 0, 0])
# The sun shines at the peak of the other load, so the flattest plan would not charge in those slots.
OTHER_KW = np.array([20, 20, 90, 150, 160, 130, 20, 20])


def sunny(model, energy_kwh=20):
    """Four cars at a bus with solar panels, behind a line that is rated at 40 kW."""
    branches = [Branch("0", "1", 0.1 + 0.1j), Branch("1", "2", 10 + 1j, rating=Rating(40))]
    fleet = fleet_of([2] * 4, arrival=0, departure=8, energy_kwh=energy_kwh, max_kw=11)
    scenario = scenario_of(branches, {"1": 1, "2": 1}, fleet, OTHER_KW, 0.9, model)
    return replace(scenario, baseline=Baseline(OTHER_KW, {"2": -1.0 * SOLAR_KW}))


def exported_kw(plan):
    return SOLAR_KW - plan.schedules.kw.sum(axis=0)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("method", ["exact", "central"])
def test_cars_charge_more_to_hold_a_rating_against_exports(model, method):
    assert exported_kw(valleyfill.plan(sunny(model), method)).max() == pytest.approx(60, abs=0.01)
    plan = valleyfill.plan(replace(sunny(model), limit_exports=True), method)
    assert plan.ok
    assert exported_kw(plan)[3:5] == pytest.approx([40, 40], abs=0.01)
    assert [limit.bound for limit in plan.grid.limits] == [0.9, 0.9, -40, 40]
    assert plan.flow.loading[0].max() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("chargers", ["model", "emulated"])
def test_cars_charge_more_to_hold_an_upper_voltage_limit(model, chargers):
    assert valleyfill.plan(sunny(model)).flow.voltage_pu.max() > 1.03
    scenario = replace(sunny(model), max_voltage_pu=1.02)
    plan = valleyfill.plan(scenario, hardware=valleyfill.Hardware(chargers=chargers))
    best = valleyfill.plan(scenario, "central")
    assert plan.ok
    assert best.ok
    assert plan.flow.voltage_pu.max() == pytest.approx(1.02, abs=1e-5 if model == "ac" else 1e-3)
    np.testing.assert_allclose(plan.total_kw, best.total_kw, rtol=1e-3)
    assert plan.outcome.gap < 1e-3


@pytest.mark.parametrize("model", MODELS)
def test_both_sides_of_a_voltage_limit_bind_in_one_plan(model):
    scenario = replace(sunny(model, energy_kwh=18), min_voltage_pu=0.99, max_voltage_pu=1.02)
    plan = valleyfill.plan(scenario)
    assert plan.ok
    binding = {
        limit.bound for limit, left in zip(plan.grid.limits, plan.headroom, strict=True) if min(left) < 1e-4
    }
    assert binding == {0.99, 1.02}
    np.testing.assert_allclose(plan.total_kw, valleyfill.plan(scenario, "central").total_kw, rtol=1e-3)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("method", ["exact", "central"])
def test_a_side_that_the_cars_cannot_hold_is_reported_and_costs_no_energy(model, method):
    plan = valleyfill.plan(
        replace(sunny(model, energy_kwh=1), max_voltage_pu=1.02, limit_exports=True), method
    )
    assert not plan.shortfalls
    assert plan.outcome.stopped is None
    voltage, rating = sorted(plan.violations, key=lambda violation: violation.limit.unit, reverse=True)
    assert voltage.by_baseline
    assert voltage.value == pytest.approx(plan.flow.voltage_pu.max(), abs=1e-3)
    assert "bus 2 rises to 1.03" in str(voltage)
    assert "pu, over the limit of 1.02" in str(voltage)
    assert rating.by_baseline
    assert "line 1-2 exports 60.0 kW, over its 40 kW" in str(rating)


@pytest.mark.parametrize("rounds", [1, 2, 4])
def test_an_early_stop_cuts_no_car_for_a_limit_that_needs_load(rounds):
    scenario = replace(sunny("ac", energy_kwh=5), max_voltage_pu=1.02)
    assert not valleyfill.plan(scenario, max_rounds=rounds).shortfalls


@pytest.mark.parametrize("model", MODELS)
def test_an_opendss_feeder_holds_both_second_sides(tmp_path, model):
    feeder = read_model(tmp_path, STREET, ratings=True)
    scenario = replace(
        sunny(model),
        feeder=feeder,
        fleet=fleet_of([feeder.find_bus("d")] * 2, arrival=0, departure=8, energy_kwh=8, max_kw=7),
        baseline=Baseline(OTHER_KW / 100, {"d.2": -0.3 * SOLAR_KW}),
    )
    flattest = valleyfill.plan(scenario)
    for other_side in ({"limit_exports": True}, {"max_voltage_pu": flattest.flow.voltage_pu.max() - 0.015}):
        limited = replace(scenario, **other_side)
        grid = build_grid(limited)
        assert grid.headroom(flattest.schedules.kw.sum(axis=0, keepdims=True)).min() < -0.01
        plan, best = valleyfill.plan(limited), valleyfill.plan(limited, "central")
        assert plan.ok
        assert best.ok
        np.testing.assert_allclose(plan.total_kw, best.total_kw, rtol=2e-3)


def test_the_papers_method_plans_as_before_beside_second_sides():
    scenario = random_scenario(2, 0.9, cars=30, nodes=10)
    one, two = (valleyfill.plan(each, "spds") for each in (scenario, replace(scenario, max_voltage_pu=1.5)))
    np.testing.assert_array_equal(one.schedules.kw, two.schedules.kw)


@dataclass(frozen=True)
class FollowTarget:
    """Half the squared distance of the load from a target."""

    target_kw: np.ndarray

    def value(self, total_kw):
        return float(((total_kw - self.target_kw) ** 2).sum() / 2)

    def gradient(self, total_kw):
        return total_kw - self.target_kw


@pytest.mark.parametrize("method", ["exact", "central", "spmds"])
def test_each_method_minimizes_the_objective_that_it_is_given(method):
    fleet = fleet_of([1] * 4, arrival=0, departure=8, energy_kwh=20, max_kw=11)
    ramp_kw = np.linspace(-7, 7, 8)
    scenario = scenario_of([Branch("0", "1", 0.1 + 0.1j)], {"1": 20}, fleet, valley(8))
    plan = valleyfill.plan(replace(scenario, objective=FollowTarget(ramp_kw)), method)
    np.testing.assert_allclose(plan.total_kw - plan.total_kw.mean(), ramp_kw, atol=0.05)


@pytest.mark.parametrize("rounds", [1, 3, None])
def test_the_certificate_bounds_the_objective_that_is_given(rounds):
    objective = FollowTarget(np.linspace(0, 150, 24))
    scenario = replace(random_scenario(7, 1.05, cars=30), objective=objective)
    plan, best = valleyfill.plan(scenario, max_rounds=rounds), valleyfill.plan(scenario, "central")
    assert not plan.shortfalls
    assert 1 - objective.value(best.total_kw) / objective.value(plan.total_kw) <= plan.outcome.gap + 1e-7
    assert rounds or plan.outcome.gap < 1e-3
