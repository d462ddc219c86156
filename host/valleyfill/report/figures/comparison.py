"""The methods' plans of one scenario, side by side."""

from collections.abc import Sequence

from valleyfill.arrays import Floats
from valleyfill.report.figures.base import Figure, Spec, axis_title
from valleyfill.report.figures.colours import BLUE, GREEN, INK, ORANGE, PURPLE, VERMILION
from valleyfill.report.figures.limits import voltages_against_limits
from valleyfill.report.figures.time_axis import curve, time_figure
from valleyfill.report.figures.valley import LOAD_LAYOUT, baseline_curve
from valleyfill.report.findings import extreme_voltages_pu, voltage_rows
from valleyfill.result import Plan

_METHOD_STYLES = {
    "exact": (BLUE, "solid"),
    "spmds": (GREEN, "dashdot"),
    "spds": (PURPLE, "longdash"),
    "central": (ORANGE, "dash"),
    "uncontrolled": (VERMILION, "dot"),
}


def comparison_figures(plans: Sequence[Plan]) -> list[Figure | None]:
    scenario = plans[0].scenario
    loads = [baseline_curve(plans[0]), *(_curve(plan, plan.total_kw, "kW") for plan in plans)]
    voltages = [
        _curve(plan, series, "pu") | {"legendgroup": plan.method, "showlegend": side == "Lowest"}
        for plan in plans
        for side, series in extreme_voltages_pu(plan, plan.flow).items()
    ]
    load_caption = "The feeder's total load. Curves can cover one another: click a name to hide its curve."
    sides = " and ".join(voltage_rows(plans[0])).lower()
    voltage_caption = f"The {sides} voltage in the AC power flow. A gap means that it has no solution."
    return [
        time_figure(scenario.horizon, "valley", "The valley", load_caption, loads, LOAD_LAYOUT),
        _differences(plans),
        voltages_against_limits(scenario, voltage_caption, voltages),
    ]


def _differences(plans: Sequence[Plan]) -> Figure | None:
    """On the scale of the total load the methods look alike, so this shows only how they differ."""
    planned = [plan for plan in plans if plan.method != "uncontrolled"]
    if len(planned) < 2:
        return None
    reference = min(planned, key=lambda plan: (not plan.ok, plan.method != "central"))
    traces = [_curve(plan, plan.total_kw - reference.total_kw, "kW") for plan in planned]
    caption = f"Each method's total load minus that of {reference.method}."
    layout = {"yaxis": axis_title("Difference of load (kW)"), "height": 340}
    return time_figure(reference.scenario.horizon, "differences", "The differences", caption, traces, layout)


def _curve(plan: Plan, series: Floats, unit: str) -> Spec:
    colour, dash = _METHOD_STYLES.get(plan.method, (INK, "solid"))
    return curve(plan.scenario.horizon, plan.method, series, unit, colour, dash)
