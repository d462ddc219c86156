"""The feeder's load through the night."""

from valleyfill.report.figures.base import Figure, Spec, axis_title
from valleyfill.report.figures.colours import BLUE, FAINT, GREY, PALE_BLUE, VERMILION
from valleyfill.report.figures.time_axis import curve, time_figure
from valleyfill.result import Plan

_LOAD_AXIS = axis_title("Feeder load (kW)") | {"rangemode": "tozero", "tickformat": ",~f"}
LOAD_LAYOUT = {"yaxis": _LOAD_AXIS, "height": 420}


def valley_figure(plan: Plan) -> Figure:
    horizon, traces = plan.scenario.horizon, [baseline_curve(plan)]
    caption = "The feeder's total load. The baseline is the load without cars."
    if plan.schedules.ids:
        name = "As drawn" if "live" in plan.summary else "Planned"
        traces += [
            curve(horizon, name, plan.total_kw, "kW", BLUE) | {"fill": "tonexty", "fillcolor": PALE_BLUE},
            curve(horizon, "Uncontrolled", plan.uncontrolled_total_kw, "kW", VERMILION, "dot"),
        ]
        caption += " The blue area is the energy that the cars draw."
        caption += " Uncontrolled means that each car charges at full rate from its arrival."
    return time_figure(horizon, "valley", "The valley", caption, traces, LOAD_LAYOUT)


def baseline_curve(plan: Plan) -> Spec:
    trace = curve(plan.scenario.horizon, "Baseline", plan.grid.baseline_kw, "kW", GREY)
    trace["line"]["width"] = 1.25
    return trace | {"fill": "tozeroy", "fillcolor": FAINT}
