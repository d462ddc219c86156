"""The grid of a tree of fuses, and plans on it, against currents that are worked out separately."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import valleyfill
from tests.fuses.sites import KW_PER_AMP, currents_of, fleet_at, random_garage, site
from tests.inputs.scenario_folder import curve
from valleyfill.grid.build import build_grid

HEAD_KW = np.array([[2.0] * 4, [0.0] * 4, [-1.0] * 4])


def baseline_kw(scenario, head_kw=None):
    """The grid, and [fuse, phase] the kW in its first slot without cars."""
    grid = build_grid(replace(scenario, baseline=replace(scenario.baseline, head_kw=head_kw)))
    return grid, grid.current_a(grid.flow(np.zeros((len(grid.points), 4))))[:, :, 0] * KW_PER_AMP


@pytest.mark.parametrize("limit_exports", [False, True])
def test_the_rows_are_the_slope_of_the_headroom(folder, limit_exports):
    grid = build_grid(
        replace(folder.load(**random_garage(0, minimum_rates=False)), limit_exports=limit_exports)
    )
    kw = np.random.default_rng(0).uniform(0, 9, (len(grid.points), 32))
    assert grid.headroom(0 * kw) - grid.rows(np.arange(len(grid.limits))) @ kw == approx(grid.headroom(kw))
    assert grid.flow(kw).headroom(grid.limits) == approx(grid.headroom(kw))


def test_load_at_the_head_passes_only_the_main_fuse(folder):
    grid, kw = baseline_kw(folder.load(**site()), HEAD_KW)
    assert kw == approx(np.array([[7, 5, 4], [1, 1, 1], [0, 0, 0]]))
    assert grid.baseline_kw[0] == approx(16)
    assert [(limit.phase, limit.is_main) for limit in grid.limits[2:4]] == [(2, True), (0, False)]


def test_each_of_several_main_fuses_takes_an_excess_at_the_head_and_no_relief(folder):
    grid, kw = baseline_kw(folder.load(**site(feeder="from,to,limit_a\ngrid,east,32\ngrid,west,32")), HEAD_KW)
    assert kw == approx(np.array([[2, 0, 0], [2, 0, 0]]))
    assert grid.baseline_kw[0] == approx(1)


def test_a_baseline_may_have_columns_for_boards_and_for_phases(folder):
    columns = curve("time,factor,East,west.L3", "2026-01-15 22:00", 60, ["0.5,6,1.5"] * 4)
    _, kw = baseline_kw(folder.load(**site(baseline=columns)))
    assert kw == approx(np.array([[4, 4, 5.5], [2, 2, 2], [0, 0, 1.5]]))


def test_without_load_kw_a_baseline_in_kw_is_at_the_main_board(folder):
    fuses = "from,to,limit_a\ngrid,main,63\nmain,east,32\nmain,west,25"
    in_kw = curve("time,kw", "2026-01-15 22:00", 60, [9, 6, 3, 3])
    grid, kw = baseline_kw(folder.load(**site(feeder=fuses, baseline=in_kw)))
    assert kw[:, 0] == approx([3, 0, 0]) and grid.baseline_kw == approx([9, 6, 3, 3])
    grid, _ = baseline_kw(folder.load(**site(feeder=fuses, baseline_keys="peak_kw = 8")))
    assert grid.baseline_kw == approx([8, 6, 4, 2])


@pytest.mark.parametrize("minimum_rates", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_random_garages_are_served_within_their_fuses_and_nearly_as_flat_as_can_be(
    folder, seed, minimum_rates
):
    scenario = folder.load(**random_garage(seed, minimum_rates=minimum_rates, spare=0.95))
    plan, optimum = valleyfill.plan(scenario), valleyfill.plan(scenario, "central")
    assert not optimum.shortfalls and plan.problems == ()
    limits = dict(zip(scenario.feeder.boards, scenario.feeder.limit_a, strict=True))
    assert 0.99 < max(amps.max() / limits[board] for board, amps in currents_of(plan).items()) <= 1.0001
    assert plan.schedules.kw.sum(axis=1) / 2 == approx(scenario.fleet.energy_kwh, abs=0.01)
    excess = 1 - (optimum.total_kw**2).sum() / (plan.total_kw**2).sum()
    assert excess - 1e-5 <= plan.summary["gap"] < (0.01 if minimum_rates else 1e-4)
    for kw, min_kw in zip(plan.schedules.kw, scenario.fleet.min_kw, strict=True):
        assert (kw[kw > 1e-3][:-1] >= min_kw - 1e-3).all()


def test_one_full_phase_holds_back_only_its_own_cars(folder):
    plan = valleyfill.plan(folder.load(**site(fleet=fleet_at("west.1", "west.1", "west.2", kwh=20))))
    half_kwh = 4 * 25 * KW_PER_AMP / 2
    assert plan.summary["limits_hold"]
    assert plan.schedules.kw.sum(axis=1) == approx([half_kwh, half_kwh, 20], abs=0.02)
    assert plan.shortfalls[0].reason == "held back by the rating of fuse west on L1"


@pytest.mark.parametrize("chargers", ["model", "emulated"])
def test_the_reference_garage_passes_the_referee(valleyfill, reference, referee, tmp_path, chargers):
    valleyfill("plan", reference / "days" / "garage", "--chargers", chargers, "--out", tmp_path)
    referee("garage", tmp_path, folder="days")
