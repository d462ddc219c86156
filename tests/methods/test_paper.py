"""The paper's groups and figures, on its own two set-ups."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

import valleyfill as api
from tests.methods.scenarios import random_scenario
from valleyfill.files import EXAMPLES
from valleyfill.grid.build import build_grid
from valleyfill.methods.paper.grouping import group_nodes


@pytest.fixture(scope="module")
def paper13():
    return api.load_scenario(EXAMPLES / "paper13")


@pytest.mark.parametrize(
    ("example", "d", "cars", "flops"),
    [
        ("paper13", 5, [100, 100, 300], [27_040, 0.3576, 21_090_836, 0.65]),
        ("paper123", 54, [95, 85, 80, 340], [292_032, 0.4356, 270_829_104, 0.6841]),
    ],
)
def test_groups_gives_the_papers_figures(valleyfill, example, d, cars, flops):
    found = json.loads(valleyfill("groups", EXAMPLES / example, "--json", "--slice-rows", 0).stdout)
    assert (found["d"], [group["cars"] for group in found["groups"]]) == (d, cars)
    keys = ["primal_saved", "primal_ratio", "dual_saved", "dual_ratio"]
    assert [found["flops"][key] for key in keys] == pytest.approx(flops, abs=1e-4)
    assert sum(group["cars"] for group in found["exact"]["groups"]) == sum(cars)
    assert len(found["exact"]["groups"]) > 1


@pytest.mark.parametrize("seed", range(10))
def test_derived_groups_cover_the_feeder_and_keep_the_relevant_voltages(seed):
    grouping = group_nodes(build_grid(random_scenario(seed, 1)))
    assert [node for group in grouping.groups for node in group.nodes] == list(range(grouping.n))
    assert 0 <= grouping.d <= grouping.n * (1 - 1 / len(grouping.groups))
    relevant = (grouping.commonly_reduced > 1e-6) & (grouping.peak_preserved > 1e-6)
    for group in grouping.groups:
        assert set(np.flatnonzero(relevant[:, group.nodes].any(axis=1))) | set(group.nodes) <= set(
            group.voltages
        )


@pytest.mark.parametrize(
    ("groups", "cause"),
    [
        ([((1, 13), (1, 12))], "within the feeder's nodes, 1 to 12"),
        ([((1, 6), (1, 7)), ((7, 12), (7, 12))], "same number of voltages"),
        ([((1, 6), (1, 5)), ((7, 12), (8, 12))], "past the bound"),
        ([((1, 6), (1, 7)), ((7, 12), (2, 8))], "node 9 .* is not covered"),
        ([((1, 7), (1, 7)), ((7, 12), (6, 12))], "more than one group"),
        ([((1, 6), (1, 7)), ((8, 12), (6, 12))], "has cars but is in no group"),
    ],
)
def test_given_groups_are_checked(tmp_path, groups, cause):
    path = shutil.copytree(EXAMPLES / "paper13", tmp_path / "paper13") / "scenario.toml"
    tables = [
        f"[[spmds.groups]]\nnodes = {[*nodes]}\nvoltages = {[*voltages]}\n" for nodes, voltages in groups
    ]
    path.write_text(path.read_text().partition("[[spmds.groups]]")[0] + "".join(tables))
    with pytest.raises(api.InputError, match=cause):
        api.plan(path, "spmds")


@pytest.mark.parametrize("method", ["spmds", "spds"])
def test_both_methods_come_within_a_percent_of_the_optimum(paper13, method):
    plan, best = api.plan(paper13, method), api.plan(paper13)
    assert plan.ok
    np.testing.assert_allclose(plan.total_kw, best.total_kw, rtol=0.01)


def test_the_papers_own_alpha_can_be_set_and_is_unstable(paper13):
    parameters = replace(paper13.spmds, alpha=2.8e-10, beta=1.8)
    plan = api.plan(replace(paper13, spmds=parameters), "spmds", max_rounds=20)
    assert plan.outcome.history[-1].load_change > 0.3
    assert not plan.ok


def test_a_slice_that_is_too_small_is_refused_with_the_reason(paper13):
    with pytest.raises(api.InputError, match=r"slice of 7 rows.*hold 4"):
        api.plan(paper13, "spmds", hardware=api.Hardware(slice_rows=4))


def test_spmds_says_that_it_misses_the_limit_on_the_larger_feeder(valleyfill, tmp_path):
    done = valleyfill("plan", EXAMPLES / "paper123", "--method", "spmds", "--out", tmp_path, status=3)
    assert "A limit is broken" in done.stderr
    assert not json.loads((tmp_path / "summary.json").read_text())["limits_hold"]
