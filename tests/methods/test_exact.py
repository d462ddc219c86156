"""`exact` on seeded random scenarios, against `central`."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import valleyfill
from tests.grid.examples import REGULATED, read_model
from tests.methods.scenarios import crowded_scenario, fleet_of, random_scenario, scenario_of, valley
from valleyfill.chargers.model.planners import ModelPlanners
from valleyfill.chargers.price_rounding import point_prices
from valleyfill.grid.build import build_grid
from valleyfill.inputs.feeders.balanced import Branch
from valleyfill.methods import exact
from valleyfill.methods.base import SolveOptions
from valleyfill.problem.feeder import Rating

seeds = st.integers(0, 10_000)


def objective(plan):
    return plan.total_kw @ plan.total_kw / 2


def load_error(plan, best):
    return np.abs(plan.total_kw - best.total_kw).max() / np.abs(best.total_kw).mean()


def unfairness(plan):
    need = plan.scenario.fleet.need_kwh(plan.scenario.horizon).clip(min=1e-9)
    return (plan.schedules.shortfall_kwh**2 / need).sum()


def assert_within_rates_and_limits(plan):
    fleet, horizon, kw = plan.scenario.fleet, plan.scenario.horizon, plan.schedules.kw
    assert (kw >= 0).all()
    assert (kw <= fleet.plugged(horizon) * fleet.max_kw[:, None] + 1e-9).all()
    delivered_kwh = kw.sum(axis=1) * horizon.slot_hours
    np.testing.assert_allclose(
        delivered_kwh + plan.schedules.shortfall_kwh, fleet.need_kwh(horizon), atol=1e-6
    )
    assert all(violation.by_baseline for violation in plan.violations)


def assert_minimum_rates(plan):
    fleet, kw = plan.scenario.fleet, plan.schedules.kw
    floor = fleet.plugged(plan.scenario.horizon) * fleet.min_kw[:, None]
    for row, least in zip(kw, floor, strict=True):
        on = np.flatnonzero(row > 1e-6)
        assert (row[on[:-1]] >= least[on[:-1]] - 1e-6).all()
        assert (np.diff(on) > 1).sum() < 4


@settings(max_examples=20)
@given(seeds, st.sampled_from([1.01, 1.2]), st.sampled_from([0, 3]))
def test_it_finds_the_optimum_and_the_gap_bounds_its_distance(seed, room, rated):
    scenario = random_scenario(seed, room, rated=rated)
    plan, best = valleyfill.plan(scenario), valleyfill.plan(scenario, "central")
    assert plan.ok
    assert_within_rates_and_limits(plan)
    assert load_error(plan, best) < 1e-3
    assert 1 - objective(best) / objective(plan) <= plan.outcome.gap + 1e-7
    assert plan.outcome.gap < 1e-3


@settings(max_examples=10)
@given(seeds, st.sampled_from([0.5, 0.1, -0.2]))
@example(515, 0.5)  # a car that is all but at full rate is short too
def test_a_shortfall_is_shared_as_fairly_as_central_shares_it(seed, room):
    scenario = random_scenario(seed, room, cars=20, nodes=8)
    plan = valleyfill.plan(scenario)
    # The shares leave a margin under the limit, which counts where the shortfall is slight.
    best = valleyfill.plan(replace(scenario, min_voltage_pu=scenario.min_voltage_pu + 1e-5), "central")
    assert_within_rates_and_limits(plan)
    assert unfairness(plan) <= 1.1 * unfairness(best) + 1e-3
    assert all("held back by the voltage at bus" in short.reason for short in plan.shortfalls)


@pytest.mark.parametrize(("seed", "limit_pu"), [(0, 0.9455), (1, 0.947)])
def test_a_demand_that_only_just_fits_is_met(seed, limit_pu):
    plan = valleyfill.plan(crowded_scenario(seed, limit_pu))
    assert not plan.shortfalls
    assert_within_rates_and_limits(plan)


def test_a_slight_shortfall_is_shared_fairly_and_flattening_adds_nothing_to_it():
    scenario = crowded_scenario(0, 0.946)
    plan = valleyfill.plan(scenario)
    assert 0 < unfairness(plan) <= 1.1 * unfairness(valleyfill.plan(scenario, "central"))
    assert not plan.outcome.trimmed
    assert_within_rates_and_limits(plan)


def test_central_takes_needs_that_fill_their_stays():
    plan = valleyfill.plan(crowded_scenario(2, 0.95, come_and_go=True), "central")
    assert plan.ok
    assert_within_rates_and_limits(plan)


def test_a_car_that_asks_for_many_times_what_fits_gets_what_fits():
    fleet = fleet_of([1], arrival=0, departure=8, energy_kwh=1000, max_kw=350)
    plan = valleyfill.plan(
        scenario_of([Branch("0", "1", 0.1j, rating=Rating(30))], {"1": 20}, fleet, valley(8))
    )
    np.testing.assert_allclose(plan.total_kw, 30, atol=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_it_holds_the_limit_in_the_ac_power_flow(seed):
    scenario = random_scenario(seed, 0.8, cars=30, model="ac")
    plan = valleyfill.plan(scenario)
    assert plan.flow.voltage_pu.min() >= scenario.min_voltage_pu - 1e-5
    assert load_error(plan, valleyfill.plan(scenario, "central")) < 3e-3


def test_regulators_make_room_before_any_car_is_asked_to_fall_short(tmp_path):
    feeder = read_model(tmp_path, REGULATED)
    fleet = fleet_of([feeder.find_bus("far")] * 4, arrival=0, departure=5, energy_kwh=750, max_kw=500)
    scenario = scenario_of([Branch("0", "1", 0j)], {"1": 1}, fleet, [1, 0.3, 0.6, 1.2, 0.2], 0.96, "ac")
    gaps = []
    scenario = replace(scenario, feeder=feeder)
    assert valleyfill.plan(scenario, on_round=lambda round_: gaps.append(round_.gap)).ok
    assert None not in gaps  # rounds that share a shortfall have no gap


def test_a_bound_from_rounds_in_which_chargers_were_silent_is_not_kept():
    scenario = random_scenario(7, 1.05, cars=30)
    grid = build_grid(scenario)

    class SilentAtFirst(ModelPlanners):
        """Silent in the first round, so that their schedules pass for the cheapest."""

        received = False

        def update(self, step, prices):
            if self.received:
                return super().update(step, prices)
            self.received, sums = True, super().update(replace(step, size=0.0), prices)
            price = point_prices(self._slices, prices, precise=step.precise)
            return replace(sums, cheapest=np.vdot(price, sums.kw))

    chargers = SilentAtFirst(scenario.fleet, scenario.horizon, grid.points)
    outcome = exact.solve(grid, chargers, SolveOptions(max_rounds=3))
    total_kw = grid.baseline_kw + chargers.finish(kept=outcome.kept).kw.sum(axis=0)
    assert 1 - 2 * objective(valleyfill.plan(scenario, "central")) / (total_kw @ total_kw) <= outcome.gap


@pytest.mark.parametrize("method", ["exact", "central", "spmds", "spds", "uncontrolled"])
@pytest.mark.parametrize("cars", [0, 1])
def test_no_cars_and_one_car(method, cars):
    scenario = random_scenario(4, 1.0, cars=cars, nodes=5)
    scenario = replace(scenario, min_voltage_pu=0.5)
    plan = valleyfill.plan(scenario, method)
    assert plan.ok
    assert plan.summary["delivered_kwh"] == pytest.approx(
        scenario.fleet.need_kwh(scenario.horizon).sum(), abs=1e-3
    )


def test_awkward_stays_get_the_only_schedules_they_can_have():
    fleet = fleet_of(
        [1, 1, 1], arrival=[0, 3, 1.5], departure=[8, 4, 4], energy_kwh=[0, 2, 5], max_kw=[7, 7, 4]
    )
    plan = valleyfill.plan(scenario_of([Branch("0", "1", 0j)], {"1": -10}, fleet, valley(8)))
    expected = [[0] * 8, [0, 0, 0, 4, 0, 0, 0, 0], [0, 2, 4, 4, 0, 0, 0, 0]]
    np.testing.assert_allclose(plan.schedules.kw, expected, atol=1e-6)
    assert plan.ok


def test_only_the_cars_behind_an_overloaded_line_fall_short():
    branches = [Branch("0", "1", 0.1j), Branch("1", "2", 0.1j, rating=Rating(5)), Branch("1", "3", 0.1j)]
    fleet = fleet_of([2, 2, 3], arrival=0, departure=8, energy_kwh=[10, 20, 10], max_kw=11)
    plan = valleyfill.plan(scenario_of(branches, {"1": 50}, fleet, valley(8)))
    # The line lets 20 of 30 kWh through, and the fairest shortfalls are in proportion to the needs.
    np.testing.assert_allclose(plan.schedules.shortfall_kwh, [10 / 3, 20 / 3, 0], atol=0.03)
    assert [short.reason for short in plan.shortfalls] == ["held back by the rating of line 1-2"] * 2
    assert not plan.violations
    assert not plan.ok


def test_a_limit_that_the_baseline_breaks_is_named_and_made_no_worse():
    branches = [Branch("0", "1", 0.1j, rating=Rating(100)), Branch("0", "2", 0.1j)]
    fleet = fleet_of([1, 2], arrival=0, departure=4, energy_kwh=6, max_kw=[11, 3])
    plan = valleyfill.plan(scenario_of(branches, {"1": 100, "2": -95}, fleet, [0.5, 1.2, 0.9, 0.6]))
    (violation,) = plan.violations
    assert (violation.by_baseline, violation.value) == (True, pytest.approx(120, abs=0.01))
    assert violation.time == plan.scenario.horizon.time(1)
    assert plan.schedules.kw[:, 1] == pytest.approx([0, 3], abs=0.01)
    assert not plan.shortfalls
    assert not plan.ok


@settings(max_examples=12)
@given(seeds, st.integers(1, 12), st.sampled_from([0.9, 0.3]), st.sampled_from([0.0, 1.38]))
def test_whenever_it_is_stopped_the_plan_is_within_the_limits(seed, rounds, room, min_kw):
    plan = valleyfill.plan(random_scenario(seed, room, rated=2, min_kw=min_kw), max_rounds=rounds)
    assert len(plan.outcome.history) <= rounds
    assert_within_rates_and_limits(plan)
    assert_minimum_rates(plan)


@pytest.mark.parametrize("rounds", range(22, 30))
def test_a_stop_between_two_batches_keeps_the_minimum_rates(rounds):
    scenario = random_scenario(3, 0.9, cars=8, nodes=3, min_kw=3.0, rated=1)
    assert_minimum_rates(valleyfill.plan(scenario, max_rounds=rounds))


@pytest.mark.parametrize("rounds", [1, 2, 4])
def test_the_gap_of_an_unfinished_plan_is_a_bound_too(rounds):
    scenario = random_scenario(7, 1.05, cars=30)
    plan = valleyfill.plan(scenario, max_rounds=rounds)
    assert plan.outcome.stopped == f"it reached {rounds} rounds"
    assert not plan.shortfalls  # an even rate fits, so no energy has to be given up
    assert 0 < 1 - objective(valleyfill.plan(scenario, "central")) / objective(plan) <= plan.outcome.gap


def test_a_deadline_that_has_passed_still_gives_a_plan_within_the_limits():
    plan = valleyfill.plan(random_scenario(3, 0.8, cars=30), deadline_s=0)
    assert plan.outcome.stopped == "its deadline passed"
    assert_within_rates_and_limits(plan)


@settings(max_examples=8)
@given(seeds, st.sampled_from([1.38, 3.7]))
def test_a_minimum_rate_is_kept_with_few_starts(seed, min_kw):
    plan = valleyfill.plan(random_scenario(seed, 3.0, cars=30, min_kw=min_kw))
    assert_within_rates_and_limits(plan)
    assert_minimum_rates(plan)
    assert plan.summary["shortfall_kwh"] < 0.01 * plan.summary["delivered_kwh"]


@pytest.mark.parametrize("method", ["central", "spds"])
def test_a_method_that_ignores_minimum_rates_says_so(method):
    plan = valleyfill.plan(random_scenario(1, 3.0, cars=8, min_kw=1.38), method)
    assert any("minimum rates" in problem for problem in plan.problems)
