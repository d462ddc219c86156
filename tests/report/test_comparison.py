"""The results of `compare` and of `groups`."""

import json
from dataclasses import replace

import numpy as np
import pytest

import valleyfill
from tests.report.helpers import MARKUP, ReportPage, save_report
from valleyfill.chargers.planning import BoardFigures
from valleyfill.methods.paper.grouping import Grouping, NodeGroup
from valleyfill.report.comparison import ComparisonRow, save_comparison
from valleyfill.report.save import save_groups


@pytest.fixture(scope="module")
def plans(plan):
    scenario = plan.scenario
    return [plan, valleyfill.plan(scenario, "spds", max_rounds=2), valleyfill.plan(scenario, "uncontrolled")]


def test_the_methods_side_by_side(plans, tmp_path):
    save_comparison(plans, {"central": f"it needs {MARKUP}"}, tmp_path)
    page, record = ReportPage(tmp_path), json.loads((tmp_path / "compare.json").read_text())
    assert page.headline.startswith("1 of 3 methods charges the cars within the limits. Its peak is")
    assert page.table("methods") == [list(ComparisonRow(plan).cells.values()) for plan in plans]
    assert f"Could not run: it needs {MARKUP}" in page.text
    assert (record["version"], record["refused"]) == (1, {"central": f"it needs {MARKUP}"})
    assert [entry["ok"] for entry in record["methods"]] == [True, False, False]
    assert "not converged" in record["methods"][1]["verdict"]
    assert record["methods"][2]["verdict"] == "2 limits broken"
    for plan, entry in zip(plans, record["methods"], strict=True):
        assert json.loads((tmp_path / plan.method / "summary.json").read_text()) == plan.summary
        assert (tmp_path / plan.method / "schedule.csv").read_text().startswith("time,id,kw\n2026")
        assert (entry["method"], entry["peak_kw"]) == (plan.method, plan.summary["peak_kw"])
        np.testing.assert_allclose(page.trace("valley", plan.method)["y"][:-1], plan.total_kw, atol=1e-3)
    difference_kw = plans[1].total_kw - plans[0].total_kw
    np.testing.assert_allclose(page.trace("differences", "spds")["y"][:-1], difference_kw, atol=1e-3)


def test_computed_bytes_are_marked(plans):
    on_boards = replace(plans[0], boards=BoardFigures(4, "MicroPython", "ulab", 1, 1, 506.0))
    table = [ComparisonRow(plan) for plan in (plans[0], on_boards, plans[2])]
    computed = f"{plans[0].outcome.payload_bytes_per_round:.0f}*"
    assert [row.cells["Bytes a round"] for row in table] == [computed, "506", "\N{EN DASH}"]
    assert [row.bytes_computed for row in table] == [True, False, False]


def test_a_method_that_is_now_refused_leaves_no_old_results(plans, tmp_path):
    save_comparison(plans, {}, tmp_path)
    save_comparison(plans[:1], dict.fromkeys(("spds", "uncontrolled"), "no boards"), tmp_path)
    left = {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*") if path.is_file()}
    assert left == {"report.html", "compare.json", "exact/schedule.csv", "exact/summary.json"}
    assert ReportPage(tmp_path).text.count("Could not run: no boards") == 2


def test_another_commands_results_are_kept_with_a_warning(plans, tmp_path, caplog):
    valleyfill.save(plans[0], tmp_path)
    save_comparison(plans, {}, tmp_path)
    assert (tmp_path / "schedule.csv").exists()
    assert "summary.json is from another command" in caplog.text


def test_spmds_shows_the_papers_matrices(scenario, tmp_path):
    plan = valleyfill.plan(scenario, "spmds", max_rounds=2)
    page, grouping = save_report(plan, tmp_path), plan.outcome.grouping
    for name, matrix in {
        "resistance": grouping.resistance_ohm,
        "commonly-reduced": grouping.commonly_reduced,
        "peak-preserved": grouping.peak_preserved,
    }.items():
        np.testing.assert_allclose(page.plots[name]["data"][0]["z"], matrix, atol=1e-4)
    assert len(page.table("groups")) == len(grouping.groups)


def test_a_large_matrix_is_averaged_and_its_groups_are_framed(tmp_path):
    n = 401
    resistance = np.minimum.outer(np.arange(1.0, n + 1), np.arange(1.0, n + 1))
    groups = (NodeGroup(range(100), range(300)), NodeGroup(range(100, n), range(101, n)))
    save_groups(Grouping(tuple(map(str, range(n))), resistance, groups, np.arange(n), derived=True), tmp_path)
    page = ReportPage(tmp_path)
    assert page.headline.endswith("Each group keeps 300 of the voltages, and leaves out d = 101.")
    plot = page.plots["resistance"]
    assert plot["data"][0]["z"][0][-1] == 2  # the mean of rows 1 to 3
    frames = {(f["x0"], f["x1"], f["y0"], f["y1"]) for f in plot["layouts"][-1]["shapes"]}
    assert frames == {(0.5, 100.5, 0.5, 300.5), (100.5, 401.5, 101.5, 401.5)}
