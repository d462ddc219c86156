"""Voltages and loadings through the night, against their limits."""

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.inputs.scenario import Scenario
from valleyfill.problem.limits import RatingLimit
from valleyfill.report.figures.base import Figure, Spec, axis_title, safe_label
from valleyfill.report.figures.colours import BLUE, GREEN, LINE_STYLES, PALE, VERMILION
from valleyfill.report.figures.time_axis import curve, limit_line, time_figure
from valleyfill.report.findings import extreme_voltages_pu, uncontrolled_flow, voltage_rows
from valleyfill.result import Plan
from valleyfill.wording import counted

_OTHER_BUSES = 24  # the most grey curves that are drawn; more could not be told apart
_MAX_BUS_SLOTS = 150_000  # the uncontrolled curve needs another power flow, which takes seconds above this


def voltage_figure(plan: Plan) -> Figure:
    horizon, rows = plan.scenario.horizon, voltage_rows(plan)
    planned = extreme_voltages_pu(plan, plan.flow)
    voltage_pu = np.where(np.isnan(planned["Lowest"]), np.nan, plan.flow.voltage_pu[rows["Lowest"]])
    buses = len(voltage_pu)
    ranks = np.linspace(0, buses - 1, min(buses, _OTHER_BUSES)).round().astype(int)
    traces = [
        curve(horizon, "Other buses", series, "pu", PALE, lowest=True)
        | {"line": {"shape": "hv", "color": PALE, "width": 0.75}, "hovertemplate": None, "hoverinfo": "skip"}
        | {"legendgroup": "others", "showlegend": rank == 0, "legendrank": 1001}
        for rank, series in enumerate(voltage_pu[np.argsort(np.nansum(voltage_pu, axis=1))[ranks]])
    ]
    traces += [
        curve(horizon, side, series, "pu", BLUE, lowest=side == "Lowest") for side, series in planned.items()
    ]
    caption = "Bus voltages from the AC power flow, in per unit (pu) of the nominal voltage."
    if buses > _OTHER_BUSES:
        caption += f" The grey lines are {_OTHER_BUSES} of {buses:,} voltages, spread from lowest to highest."
    if plan.scenario.model == "lindistflow":
        for side in rows:
            linear_pu = _linear_voltage_pu(plan, rows[side])
            name = f"{side}, linear model"
            traces.append(curve(horizon, name, linear_pu, "pu", GREEN, "dashdot", lowest=side == "Lowest"))
        caption += " The plan was checked in the linear model, which ignores the losses in the lines."
    extremes_by_load = {"these schedules": planned}
    affordable = len(plan.grid.tree.buses) * horizon.slots <= _MAX_BUS_SLOTS
    if plan.schedules.ids and plan.method != "uncontrolled" and affordable:
        extremes_by_load["uncontrolled charging"] = uncontrolled = extreme_voltages_pu(
            plan, uncontrolled_flow(plan)
        )
        for side, series in uncontrolled.items():
            name = f"{side}, uncontrolled"
            traces.append(curve(horizon, name, series, "pu", VERMILION, "dot", lowest=side == "Lowest"))
    for load, extremes in extremes_by_load.items():
        if slots := int(np.isnan(extremes["Lowest"]).sum()):
            caption += f" With {load}, the power flow has no solution in {counted(slots, 'slot')}."
    return voltages_against_limits(plan.scenario, caption, traces)


def _linear_voltage_pu(plan: Plan, rows: list[int]) -> Floats:
    """[slot] The voltage at whichever of these limits has the least headroom. NaN where it collapses."""
    tightest = enumerate(np.take(rows, plan.headroom[rows].argmin(axis=0)))
    values = [plan.grid.limits[row].value_at(plan.headroom[row, slot], linear=True) for slot, row in tightest]
    return np.where(values, values, np.nan)


def voltages_against_limits(scenario: Scenario, caption: str, traces: list[Spec]) -> Figure:
    bounds_pu = filter(np.isfinite, (scenario.min_voltage_pu, scenario.max_voltage_pu))
    lines = [limit_line(scenario.horizon, f"Limit, {bound:g} pu", bound) for bound in bounds_pu]
    layout = {"yaxis": axis_title("Voltage (pu)")}
    return time_figure(scenario.horizon, "voltages", "Voltages", caption, traces + lines, layout)


def loading_figure(plan: Plan) -> Figure | None:
    horizon = plan.scenario.horizon
    ratings = [limit for limit in plan.grid.limits if isinstance(limit, RatingLimit)]
    if not ratings:
        return None
    caption = "The load on each line or transformer in the AC power flow, as a percentage of its rating."
    percent = 100 * plan.flow.loading
    if plan.scenario.limit_exports:  # each branch has a limit in each direction, but gets one curve
        percent = np.abs(percent[[not limit.needs_load for limit in ratings]])
        ratings = [limit for limit in ratings if not limit.needs_load]
        caption += " A flow towards the source counts too."
    order = np.argsort(-percent.max(axis=1), kind="stable")
    traces = []
    for i, style in zip(order, LINE_STYLES, strict=False):
        name = f"{safe_label(ratings[i].name)}, {ratings[i].bound:,.4g} {ratings[i].unit}"
        traces.append(curve(horizon, name, percent[i], "%", *style))
    if len(others := order[len(LINE_STYLES) :]):
        name = f"Highest of the other {len(others):,}"
        traces.append(curve(horizon, name, percent[others].max(axis=0), "%", PALE))
        caption += f" The {len(LINE_STYLES)} with the highest peaks are named."
    traces.append(limit_line(horizon, "Rating", 100))
    layout = {"yaxis": axis_title("Loading (% of rating)") | {"rangemode": "tozero"}}
    return time_figure(horizon, "loading", "Loading", caption, traces, layout)
