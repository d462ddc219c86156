"""The report of a problem with an upper voltage limit, and with ratings that also limit exports."""

import re
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import valleyfill
from tests.report.helpers import MARKUP, ReportPage, save_report
from valleyfill.report.comparison import save_comparison

SOLAR_KW = np.array([0] * 8 + [15, 21, 24, 21, 15] + [0] * 7)


@pytest.fixture(scope="module")
def sunny(scenario):
    """Solar panels at the far end and on the rated branch, which only the cars can keep within the limits."""
    panels = dict.fromkeys(["end", MARKUP], -1.0 * SOLAR_KW)
    baseline = replace(scenario.baseline, bus_kw=panels)
    sides = {"min_voltage_pu": 0.96, "max_voltage_pu": 1.025, "limit_exports": True}
    return replace(scenario, baseline=baseline, **sides)


def curve(page, figure, name):
    return np.array(page.trace(figure, name)["y"][:-1])


def test_both_sides_of_the_voltage_limit_are_drawn(sunny, tmp_path):
    plan = valleyfill.plan(sunny)
    page = save_report(plan, tmp_path)
    assert curve(page, "voltages", "Lowest") == approx(plan.flow.voltage_pu.min(axis=0), abs=1e-6)
    assert curve(page, "voltages", "Highest") == approx(plan.flow.voltage_pu.max(axis=0), abs=1e-6)
    assert curve(page, "voltages", "Highest, uncontrolled").max() > 1.03
    assert [page.trace("voltages", f"Limit, {pu} pu")["y"][0] for pu in (0.96, 1.025)] == [0.96, 1.025]
    names = [trace["name"] for trace in page.plots["voltages"]["data"]]
    assert names.count("Other buses") == sunny.feeder.nodes
    assert "0.96 to 1.025 pu and 1 rating in both directions" in page.text


def test_the_linear_models_voltages_are_near_those_of_the_power_flow(sunny, tmp_path):
    page = save_report(valleyfill.plan(replace(sunny, model="lindistflow"), "uncontrolled"), tmp_path)
    for side in "Lowest", "Highest":
        linear = curve(page, "voltages", f"{side}, linear model")
        assert linear == approx(curve(page, "voltages", side), abs=0.004)


def test_a_branch_has_one_loading_curve_for_both_directions(sunny, tmp_path):
    plan = valleyfill.plan(sunny, "uncontrolled")
    branch, rating = save_report(plan, tmp_path).plots["loading"]["data"]
    assert branch["name"].endswith(", 12 kW") and rating["y"] == [100, 100]
    assert branch["y"][:-1] == approx(100 * plan.flow.loading.max(axis=0), abs=1e-3)
    assert branch["y"][SOLAR_KW.argmax()] > 150


@pytest.mark.parametrize(
    ("only", "words"),
    [
        ({"limit_exports": False}, r"At 02:00, bus end rises to 1\.0\d+ pu, over the limit of 1\.025"),
        ({"max_voltage_pu": np.inf}, r"At 02:00, line a-.* exports 2\d\.\d kW, over its 12 kW"),
    ],
)
def test_the_overview_says_which_side_is_broken(sunny, only, words, tmp_path):
    nobody = sunny.fleet.select(np.array([], dtype=int))
    page = save_report(valleyfill.plan(replace(sunny, fleet=nobody, **only)), tmp_path)
    assert re.search(words, page.text)


def test_the_overview_gives_the_highest_voltage_where_the_limits_hold(sunny, tmp_path):
    plan = valleyfill.plan(sunny)
    page = save_report(plan, tmp_path)
    assert "The limits hold." in page.headline
    assert f"The highest is {plan.flow.voltage_pu.max():.4f} pu, and its limit 1.025 pu." in page.text


def test_a_comparison_has_each_methods_highest_voltage_too(sunny, tmp_path):
    plans = [valleyfill.plan(sunny), valleyfill.plan(sunny, "uncontrolled")]
    save_comparison(plans, {}, tmp_path)
    traces = ReportPage(tmp_path).plots["voltages"]["data"]
    for plan in plans:
        _, highest = (trace["y"][:-1] for trace in traces if trace["name"] == plan.method)
        assert highest == approx(plan.flow.voltage_pu.max(axis=0), abs=1e-6)
