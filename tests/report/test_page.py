"""What the page says, and what its figures are given to draw."""

import json
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import valleyfill
from tests.report.helpers import MARKUP, ReportPage, save_report, write_scenario
from valleyfill.chargers.planning import BoardFigures
from valleyfill.live.results import NightResult


def test_a_good_plan(plan, tmp_path):
    page = save_report(plan, tmp_path)
    lower = 1 - plan.total_kw.max() / plan.uncontrolled_total_kw.max()
    assert page.headline == (
        "All 4 cars are charged. The limits hold."
        f" The peak is {lower:.0%} lower than with uncontrolled charging."
    )
    assert "What went wrong" not in page.text
    assert list(page.plots) == ["valley", "voltages", "loading", "feeder", "schedules", "convergence"]
    for figure, name, series in [
        ("valley", "Baseline", plan.grid.baseline_kw),
        ("valley", "Planned", plan.total_kw),
        ("valley", "Uncontrolled", plan.uncontrolled_total_kw),
        ("voltages", "Lowest", plan.flow.voltage_pu.min(axis=0)),
    ]:
        np.testing.assert_allclose(page.trace(figure, name)["y"][:-1], series, rtol=1e-4)
    np.testing.assert_allclose(
        page.plots["loading"]["data"][0]["y"][:-1], 100 * plan.flow.loading[0], atol=1e-3
    )
    uncontrolled = valleyfill.plan(plan.scenario, "uncontrolled").flow.voltage_pu.min(axis=0)
    np.testing.assert_allclose(
        page.trace("voltages", "Lowest, uncontrolled")["y"][:-1], uncontrolled, atol=1e-6
    )


def test_short_cars_and_the_limits_that_hold_them_back(tmp_path):
    plan = valleyfill.plan(write_scenario(tmp_path, kwh=70, limit_pu=0.96))
    page = save_report(plan, tmp_path)
    assert page.headline.startswith("All 4 cars are short of energy. The limits hold.")
    reasons = {row[0]: row[3] for row in page.table("short")}
    assert reasons["one"] == "held back by the voltage at bus end"
    assert reasons["two"] == f"held back by the rating of line a-{MARKUP}"
    assert {row[0] for row in page.table("binding")} == {"bus end", f"line a-{MARKUP}"}
    dots, ring = page.plots["feeder"]["data"][-1], page.trace("feeder", "Voltage limit binds")
    assert (dots["text"][-1].strip(), dots["marker"]["color"][-1]) == ("end", pytest.approx(0.96, abs=2e-4))
    assert (ring["x"], ring["y"]) == (dots["x"][-1:], dots["y"][-1:])
    assert len(page.trace("feeder", "Rating binds")["x"]) == 1


def test_broken_limits(scenario, tmp_path):
    plan = valleyfill.plan(scenario, "uncontrolled")
    page = save_report(plan, tmp_path)
    assert "2 limits are broken. The peak is the same as with uncontrolled charging." in page.headline
    assert plan.problems[0] in page.text
    assert [row[0] for row in page.table("broken")] == [violation.limit.name for violation in plan.violations]
    assert page.trace("feeder", "Voltage limit broken")["x"] and page.trace("feeder", "Rating broken")["x"]
    assert "convergence" not in page.plots


def test_a_limit_that_holds_only_in_the_linear_model(tmp_path):
    page = save_report(
        valleyfill.plan(write_scenario(tmp_path, kwh=70, limit_pu=0.96, model="lindistflow")), tmp_path
    )
    assert "The limits hold, but only in the linear model." in page.headline
    assert min(page.trace("voltages", "Lowest, linear model")["y"]) == pytest.approx(0.96, abs=2e-4)
    assert min(page.trace("voltages", "Lowest")["y"]) < 0.96


def test_a_load_that_the_feeder_cannot_carry(tmp_path):
    scenario = write_scenario(tmp_path, ids=[f"ev{i}" for i in range(60)])
    page = save_report(valleyfill.plan(scenario, "uncontrolled"), tmp_path)
    assert "The feeder cannot carry its load at 21:00" in page.text
    lowest = page.trace("voltages", "Lowest")["y"]
    assert lowest[0] is None and lowest[-1] > 0.9


def test_caveats_come_first(plan, tmp_path):
    stopped = valleyfill.plan(plan.scenario, max_rounds=1)
    assert save_report(stopped, tmp_path).headline.startswith("The plan has not converged.")
    silent = replace(plan, schedules=replace(plan.schedules, silent=("one",)))
    assert save_report(silent, tmp_path).headline.startswith("1 board stopped answering.")
    relaxed = replace(plan, outcome=replace(plan.outcome, relaxed=True))
    assert save_report(relaxed, tmp_path).headline.startswith("The chargers' minimum rates are ignored.")


def test_a_stay_that_is_too_short_is_not_called_charged(tmp_path):
    page = save_report(valleyfill.plan(write_scenario(tmp_path, ids=["one"], kwh=80, limit_pu=0.9)), tmp_path)
    assert page.headline.startswith("The car is charged as far as time allows.")
    assert page.table("short") == [["one", "6.00", "80.00", "the horizon ends before its stay does"]]


def test_no_cars(scenario, tmp_path):
    nobody = replace(scenario, fleet=scenario.fleet.select(np.array([], dtype=int)))
    page = save_report(valleyfill.plan(nobody), tmp_path)
    assert page.headline == "There are no cars to charge. The limits hold. The peak is that of the baseline."
    assert "schedules" not in page.plots
    assert (tmp_path / "schedule.csv").read_text() == "time,id,kw\n"


def test_boards(plan, tmp_path):
    boards = BoardFigures(4, "MicroPython 1.29.0 on rp2", "ulab", 49152, 40960, 576.0)
    text = save_report(replace(plan, boards=boards), tmp_path).text
    assert "40.0 KiB The most that any board had allocated, garbage included. The heap has 48 KiB" in text
    assert re.search("576 bytes.* 50 ms at 115,200 baud", text)
    unmeasured = replace(boards, heap_limit_bytes=0, peak_heap_bytes=0)
    assert "did not report it" in save_report(replace(plan, boards=unmeasured), tmp_path).text


def test_a_night_that_was_run(scenario, tmp_path, valleyfill):
    valleyfill("run", scenario.path, "--simulate", "--out", tmp_path)
    page, summary = ReportPage(tmp_path), json.loads((tmp_path / "summary.json").read_text())
    assert page.headline.startswith("All 4 cars are charged. The limits hold.")
    assert max(page.trace("valley", "As drawn")["y"]) == pytest.approx(summary["peak_kw"], abs=1e-3)
    assert f"Live, with {summary['live']['replans']} re-plan" in page.text
    assert page.headline.endswith("This was a rehearsal.") and "No faults were played" in page.text


def test_a_run_that_was_cut_short_does_not_claim_that_cars_are_charged(plan, tmp_path):
    run = NightResult(**vars(plan), complete=False, replans=1, unfinished_replans=0, rounds=9, outside_kwh=0)
    headline = save_report(run, tmp_path).headline
    assert headline.startswith(
        "The run was stopped before the end of the night. The cars may not be charged."
    )


def test_a_large_fleet_makes_a_small_page(tmp_path):
    plan = valleyfill.plan(write_scenario(tmp_path, ids=[f"ev{i}" for i in range(6001)], kwh=1), max_rounds=2)
    page = save_report(plan, tmp_path)
    heat = page.plots["schedules"]["data"][0]
    assert len(heat["z"]) <= 1000
    np.testing.assert_allclose(
        np.diff(heat["y"]) @ heat["z"], plan.schedules.kw.sum(axis=0), atol=0.005 * 6001
    )
    assert len(page.table("short")) == 2000 and "the first 2,000 of 6,001" in page.text
    assert page.path.stat().st_size < 5e6


def test_a_feeder_too_large_to_draw_says_so(plan, tmp_path, monkeypatch):
    monkeypatch.setattr("valleyfill.report.figures.feeder._MAX_BUSES", 4)
    page = save_report(plan, tmp_path)
    assert "feeder" not in page.plots and "5 buses, too many to draw" in page.text


def test_town_stays_under_5_mb(reference, tmp_path):
    page = save_report(valleyfill.plan(reference / "cases" / "town"), tmp_path)
    assert page.headline.startswith("All 6,000 cars are charged")
    assert page.path.stat().st_size < 5e6


def test_the_readmes_picture_is_made_without_a_browser(tmp_path):
    tool = Path(__file__).parents[2] / "tools" / "valley_picture.py"
    subprocess.run([sys.executable, tool, tmp_path / "valley.svg"], check=True)
    texts = set(ElementTree.parse(tmp_path / "valley.svg").getroot().itertext())
    assert {"Baseline", "Planned", "Uncontrolled", "Feeder load (kW)", "00:00"} <= texts
