"""The feeder's load through the horizon."""

from datetime import datetime

import numpy as np

from valleyfill.report.figures.base import Figure, Spec, axis_title, json_values
from valleyfill.report.figures.colours import BLUE, FAINT, GREY, INK, PALE_BLUE, VERMILION
from valleyfill.report.figures.time_axis import curve, step_edges, stepped_line, time_figure
from valleyfill.report.findings import momentary_load
from valleyfill.result import Plan

_LOAD_AXIS = axis_title("Feeder load (kW)") | {"rangemode": "tozero", "tickformat": ",~f"}
LOAD_LAYOUT = {"yaxis": _LOAD_AXIS, "height": 420}
_MAX_MOMENTS = 2000


def valley_figure(plan: Plan) -> Figure:
    horizon, traces = plan.scenario.horizon, [baseline_curve(plan)]
    caption = "The feeder's total load. The baseline is the load without cars."
    if plan.schedules.ids:
        name = "As drawn" if "live" in plan.summary else "Planned"
        traces += [
            curve(horizon, name, plan.total_kw, "kW", BLUE) | {"fill": "tonexty", "fillcolor": PALE_BLUE},
            curve(horizon, "Uncontrolled", plan.uncontrolled_total_kw, "kW", VERMILION, "dot"),
        ]
        if len(step_edges(horizon)) > horizon.slots:  # a step of several slots shows only their peak
            caption += " The blue area is the energy that the cars draw."
        caption += " Uncontrolled means that each car charges at full rate from its arrival."
        if plan.power is not None:
            traces.append(_momentary_curve(plan))
            caption += " The thin line is the load at each moment, and the others are each slot's mean."
    return time_figure(horizon, "valley", "The valley", caption, traces, LOAD_LAYOUT)


def _momentary_curve(plan: Plan) -> Spec:
    """Where there are too many moments to draw, each stretch of time has its highest load."""
    horizon, curves = plan.scenario.horizon, plan.power or ()
    times_s, kw = momentary_load(horizon, curves, np.ones(len(curves)), plan.grid.baseline_kw)
    if len(edges := step_edges(horizon)) <= horizon.slots:
        starts_s = horizon.edges_s[edges[:-1]]
        times_s, kw = starts_s, np.maximum.reduceat(kw, np.searchsorted(times_s, starts_s))
    elif len(times_s) > _MAX_MOMENTS:
        starts_s = np.linspace(horizon.start_s, horizon.end_s, _MAX_MOMENTS, endpoint=False)
        firsts = np.searchsorted(times_s, starts_s, side="right") - 1
        lasts = np.append(np.searchsorted(times_s, starts_s[1:]), len(times_s)) - 1
        times_s, kw = starts_s, np.maximum(np.maximum.reduceat(kw, firsts), kw[lasts])
    times_s = np.append(times_s, horizon.end_s)
    edges_h = json_values((times_s - horizon.start_s) / 3600, 5)
    times = [f"{datetime.fromtimestamp(time_s, horizon.zone):%H:%M:%S}" for time_s in times_s.tolist()]
    trace = stepped_line("At each moment", edges_h, times, kw, "kW", INK, "solid")
    trace["line"]["width"] = 0.75
    return trace


def baseline_curve(plan: Plan) -> Spec:
    trace = curve(plan.scenario.horizon, "Baseline", plan.grid.baseline_kw, "kW", GREY)
    trace["line"]["width"] = 1.25
    return trace | {"fill": "tozeroy", "fillcolor": FAINT}
