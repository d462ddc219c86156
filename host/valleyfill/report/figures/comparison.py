"""The methods' plans of one scenario, side by side."""

from collections.abc import Sequence

from valleyfill.arrays import Floats
from valleyfill.grid.fuses import FuseGrid
from valleyfill.report.figures.base import Figure, Spec, axis_title
from valleyfill.report.figures.colours import BLUE, GREEN, INK, ORANGE, PURPLE, VERMILION
from valleyfill.report.figures.limits import voltages_against_limits
from valleyfill.report.figures.time_axis import curve, limit_line, time_figure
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
    load_caption = "The feeder's total load. Curves can cover one another: click a name to hide its curve."
    return [
        time_figure(scenario.horizon, "valley", "The valley", load_caption, loads, LOAD_LAYOUT),
        _differences(plans),
        _fuse_loadings(plans) if isinstance(plans[0].grid, FuseGrid) else _voltages(plans),
    ]


def _voltages(plans: Sequence[Plan]) -> Figure:
    traces = [
        _curve(plan, series, "pu") | {"legendgroup": plan.method, "showlegend": side == "Lowest"}
        for plan in plans
        for side, series in extreme_voltages_pu(plan, plan.flow).items()
    ]
    sides = " and ".join(voltage_rows(plans[0])).lower()
    caption = f"The {sides} voltage in the AC power flow. A gap means that it has no solution."
    return voltages_against_limits(plans[0].scenario, caption, traces)


def _fuse_loadings(plans: Sequence[Plan]) -> Figure:
    horizon = plans[0].scenario.horizon
    traces = [_curve(plan, 100 * plan.flow.loading.max(axis=0), "%") for plan in plans]
    traces.append(limit_line(horizon, "Limit", 100))
    caption = "In each slot, the current on the fullest phase of any fuse, as a percentage of its limit."
    layout = {"yaxis": axis_title("Current (% of the limit)") | {"rangemode": "tozero"}}
    return time_figure(horizon, "fuses", "The fuses", caption, traces, layout)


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
