"""Voltages and loadings through the night, against their limits."""

import numpy as np

from valleyfill.arrays import sum_by
from valleyfill.inputs.scenario import Scenario
from valleyfill.report.figures.base import Figure, Spec, axis_title, safe_label
from valleyfill.report.figures.colours import BLUE, GREEN, LINE_STYLES, PALE, VERMILION
from valleyfill.report.figures.time_axis import curve, limit_line, time_figure
from valleyfill.report.findings import is_voltage, lowest_voltage_pu
from valleyfill.result import Plan
from valleyfill.wording import counted

_OTHER_BUSES = 24  # the most grey curves that are drawn; more could not be told apart
_MAX_BUS_SLOTS = 150_000  # the uncontrolled curve needs another power flow, which takes seconds above this


def voltage_figure(plan: Plan) -> Figure:
    horizon, limit_pu = plan.scenario.horizon, plan.scenario.min_voltage_pu
    lowest_pu = lowest_voltage_pu(plan.flow)
    voltage_pu = np.where(np.isnan(lowest_pu), np.nan, plan.flow.voltage_pu)
    buses = len(voltage_pu)
    ranks = np.linspace(0, buses - 1, min(buses, _OTHER_BUSES)).round().astype(int)
    traces = [
        curve(horizon, "Other buses", series, "pu", PALE)
        | {"line": {"shape": "hv", "color": PALE, "width": 0.75}, "hovertemplate": None, "hoverinfo": "skip"}
        | {"legendgroup": "others", "showlegend": rank == 0, "legendrank": 1001}
        for rank, series in enumerate(voltage_pu[np.argsort(np.nansum(voltage_pu, axis=1))[ranks]])
    ]
    traces.append(curve(horizon, "Lowest", lowest_pu, "pu", BLUE))
    caption = "Bus voltages from the AC power flow, in per unit (pu) of the nominal voltage."
    if buses > _OTHER_BUSES:
        caption += f" The grey lines are {_OTHER_BUSES} of {buses:,} voltages, spread from lowest to highest."
    if plan.scenario.model == "lindistflow":
        # The linear model's headroom is (v² - limit²) / (2 limit). This solves it for v.
        squared = limit_pu * (limit_pu + 2 * plan.headroom[:buses].min(axis=0))
        linear_pu = np.sqrt(np.where(squared > 0, squared, np.nan))
        traces.append(curve(horizon, "Lowest, linear model", linear_pu, "pu", GREEN, "dashdot"))
        caption += " The plan was checked in the linear model, which ignores the losses in the lines."
    lowest_by_load = {"these schedules": lowest_pu}
    affordable = len(plan.grid.tree.buses) * horizon.slots <= _MAX_BUS_SLOTS
    if plan.schedules.ids and plan.method != "uncontrolled" and affordable:
        point = plan.scenario.fleet.points_of(plan.grid.points)
        flow = plan.grid.flow(sum_by(point, plan.schedules.uncontrolled_kw, len(plan.grid.points)))
        lowest_by_load["uncontrolled charging"] = series = lowest_voltage_pu(flow)
        traces.append(curve(horizon, "Lowest, uncontrolled", series, "pu", VERMILION, "dot"))
    for load, series in lowest_by_load.items():
        if slots := int(np.isnan(series).sum()):
            caption += f" With {load}, the power flow has no solution in {counted(slots, 'slot')}."
    return voltages_against_limit(plan.scenario, caption, traces)


def voltages_against_limit(scenario: Scenario, caption: str, traces: list[Spec]) -> Figure:
    limit = limit_line(scenario.horizon, f"Limit, {scenario.min_voltage_pu:g} pu", scenario.min_voltage_pu)
    layout = {"yaxis": axis_title("Voltage (pu)")}
    return time_figure(scenario.horizon, "voltages", "Voltages", caption, [*traces, limit], layout)


def loading_figure(plan: Plan) -> Figure | None:
    horizon, percent = plan.scenario.horizon, 100 * plan.flow.loading
    if not len(percent):
        return None
    ratings = [limit for limit in plan.grid.limits if not is_voltage(limit)]
    order = np.argsort(-percent.max(axis=1), kind="stable")
    traces = []
    for i, style in zip(order, LINE_STYLES, strict=False):
        name = f"{safe_label(ratings[i].name)}, {ratings[i].bound:,.4g} {ratings[i].unit}"
        traces.append(curve(horizon, name, percent[i], "%", *style))
    caption = "The load on each line or transformer in the AC power flow, as a percentage of its rating."
    if len(others := order[len(LINE_STYLES) :]):
        name = f"Highest of the other {len(others):,}"
        traces.append(curve(horizon, name, percent[others].max(axis=0), "%", PALE))
        caption += f" The {len(LINE_STYLES)} with the highest peaks are named."
    traces.append(limit_line(horizon, "Rating", 100))
    layout = {"yaxis": axis_title("Loading (% of rating)") | {"rangemode": "tozero"}}
    return time_figure(horizon, "loading", "Loading", caption, traces, layout)
