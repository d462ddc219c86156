"""What `check`, the result files, `compare` and the live view say of a site behind fuses."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import valleyfill as api
from tests.fuses.sites import FUSES, KW_PER_AMP, currents_of, fleet_at, site
from tests.inputs.scenario_folder import horizon_at
from tests.report.helpers import MARKUP, ReportPage, save_report
from valleyfill.assessment import assess
from valleyfill.chargers.planning import Schedules
from valleyfill.checking import check
from valleyfill.cli.run_view import render
from valleyfill.grid.build import build_grid
from valleyfill.grid.fuses import FuseCurrent
from valleyfill.live.snapshot import Snapshot
from valleyfill.methods.base import Outcome
from valleyfill.problem.feeder import Baseline
from valleyfill.problem.power_curve import PowerCurve


def test_check_gives_amps_and_no_voltage(folder):
    report = check(folder.write(**site(feeder=FUSES.replace(",32,3", ",32,24"))))
    assert report.figures["baseline_min_voltage_pu"] is None
    assert report.figures["fuses"][1] == {"name": "east", "limit_a": 32, "peak_a": [34.641] * 3}
    assert "breaks 3 fuse limits. At worst, fuse east on L1 carries 34.6 A" in report.figures["warnings"][0]
    assert " ".join(report.lines[-2].split()) == "east 32 35 / 35 / 35 11 / 43 / 11"
    assert " pu" not in "\n".join(report.lines)


def test_the_results_have_the_current_on_each_phase_of_each_fuse(folder, tmp_path):
    fleet = fleet_at("east", "east.2", f"{MARKUP}.1")
    plan = api.plan(folder.load(**site(feeder=FUSES.replace("west", MARKUP), fleet=fleet)))
    page, amps = save_report(plan, tmp_path / "out"), currents_of(plan)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["min_voltage_pu"] is None
    for number, fuse in enumerate(summary["fuses"], 1):
        assert fuse["peak_a"] == approx(amps[fuse["name"]].max(axis=1), abs=1e-3)
        for phase, own_a in enumerate(amps[fuse["name"]], 1):
            assert page.trace(f"fuse-{number}", f"L{phase}")["y"][:-1] == approx(own_a, abs=1e-3)
    assert page.trace("fuse-2", "Limit, 32 A")["y"] == [32, 32]
    assert page.table("fuses")[2][:3] == [MARKUP, "main", "25"] and MARKUP not in page.body
    assert "voltages" not in page.plots and " pu" not in page.text and "power flow" not in page.text


def test_a_broken_fuse_is_named_with_its_phase(folder, tmp_path):
    plan = api.plan(folder.load(**site('model = "lindistflow"')), "uncontrolled")
    assert "fuse east on L2 carries 47.1 A, over its 32 A" in plan.problems[0]
    page = save_report(plan, tmp_path / "out")
    assert page.table("broken")[0][:3] == ["fuse east on L2", "47.1 A", "32 A"]
    assert "linear model" not in page.text


def test_a_long_run_is_drawn_by_the_day_and_hides_no_peak(folder, tmp_path):
    scenario = folder.load(**site())
    horizon, factor = replace(scenario.horizon, slots=6720, slot_s=900), np.full(6720, 0.5)
    factor[1000] = 1
    scenario, kw = replace(scenario, horizon=horizon, baseline=Baseline(factor, {})), np.zeros((3, 6720))
    schedules = Schedules(scenario.fleet.ids, kw, kw, np.zeros(3))
    plan = assess(scenario, build_grid(scenario), "exact", Outcome(), schedules)
    moment_s = horizon.start_s + 20.5 * 86400
    spike = PowerCurve.until(horizon.end_s, [moment_s, moment_s + 5], [7, 0], 0)
    idle = PowerCurve.until(horizon.end_s, [], [], 0)
    page = save_report(replace(plan, power=(idle, spike, idle)), tmp_path / "out")
    baseline_kw = page.trace("valley", "Baseline")["y"]
    assert (len(baseline_kw), baseline_kw[9:12]) == (71, [7.5, 15, 7.5])
    assert page.trace("valley", "At each moment")["y"][19:22] == [7.5, 14.5, 7.5]
    assert page.trace("fuse-2", "Highest moment")["y"][20] == approx(7.5 / KW_PER_AMP, abs=1e-3)
    assert np.shape(page.plots["schedules"]["data"][0]["z"]) == (3, 70)
    assert "Each step covers 24 h" in page.text


def test_a_site_without_cars_has_a_report(folder, tmp_path):
    later = horizon_at("2026-01-16T02:00:00")
    plan = api.plan(folder.load(**site(horizon=later, baseline="time,factor\n00:00,1\n12:00,1\n")))
    assert save_report(plan, tmp_path / "out").table("fuses")[0][3] == "21.7"


def test_compare_shows_the_fullest_fuse_and_refuses_the_papers_methods(valleyfill, folder, tmp_path):
    done = valleyfill("compare", folder.write(**site()), "--out", tmp_path / "out")
    assert "47.1 of 32" in done.stdout and "spmds did not run: the paper's methods need volt" in done.stderr
    assert max(ReportPage(tmp_path / "out").trace("fuses", "uncontrolled")["y"]) == approx(147, abs=0.1)


@pytest.mark.parametrize(("amps", "style"), [(63.0, []), (64.0, ["yellow"])])
def test_the_live_view_shows_the_fullest_fuse(folder, amps, style):
    window, fuse = folder.load(**site()).horizon, FuseCurrent("main", 63, (10, amps, 5))
    snapshot = Snapshot(window, window.start_s, 0, np.ones(4), np.ones(4), 0, 0, fuse, 0, 0, 0, 0, 3, 3, "")
    (line,) = (line for line in render(snapshot, 100, True).renderables if line.plain.startswith("Fullest"))
    assert f"fuse main (63 A): 10.0 A on L1, {amps} A on L2, 5.0 A on L3" in line.plain
    assert [span.style for span in line.spans] == ["bold", *style]


def test_the_example_garage_is_rehearsed_within_its_fuses(valleyfill, tmp_path):
    valleyfill("init", tmp_path, "--example", "garage")
    done = valleyfill("run", tmp_path, "--simulate", "--out", tmp_path / "out")
    assert "Limits   hold on each phase of each fuse" in done.stdout and "Voltage" not in done.stdout
    assert "warning" not in done.stderr
    page = ReportPage(tmp_path / "out")
    assert max(page.trace("fuse-1", "Highest moment")["y"]) >= max(page.trace("fuse-1", "L1")["y"]) > 70
