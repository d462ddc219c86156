"""The cars' schedules, as a heat map."""

import math

import numpy as np

from valleyfill.report.figures.base import Figure, axis_title, colour_bar, json_values, safe_label
from valleyfill.report.figures.colours import BLUES
from valleyfill.report.figures.time_axis import step_axis, step_edges, time_figure
from valleyfill.result import Plan

_MAX_ROWS = 1000
_MAX_CELLS = 100_000
_MAX_NAMED_ROWS = 20  # with more chargers than this, the axis has numbers in place of ids


def schedules_figure(plan: Plan) -> Figure | None:
    horizon, ids, kw = plan.scenario.horizon, plan.schedules.ids, plan.schedules.kw
    if not ids:
        return None
    # Sort by the first slot of charging, and then by the mean slot. Chargers that draw nothing go last.
    mean_slot = kw @ np.arange(horizon.slots) / kw.sum(axis=1).clip(min=1e-9)
    order = np.lexsort((mean_slot, (kw > 0.01).argmax(axis=1), ~kw.any(axis=1)))
    steps, (edges_h, times) = step_edges(horizon), step_axis(horizon)
    kw = np.add.reduceat(kw, steps[:-1], axis=1) / np.diff(steps)
    per_row = math.ceil(len(ids) / max(1, min(_MAX_ROWS, _MAX_CELLS // kw.shape[1])))
    edges = np.append(np.arange(0, len(ids), per_row), len(ids))
    rows_kw = [kw[cars].mean(axis=0) for cars in np.split(order, edges[1:-1])]
    names = [safe_label(ids[car]) + (" and others" if per_row > 1 else "") for car in order[edges[:-1]]]
    trace = {
        "type": "heatmap",
        "x": edges_h,
        "y": json_values(edges + 0.5, 1),
        "z": json_values(rows_kw, 2),
        "text": [[f"{name}, {time}" for time in times[:-1]] for name in names],
        "zmin": 0,
        "zmax": max(float(np.max(rows_kw)), 0.1),
        "colorscale": BLUES,
        "colorbar": colour_bar("Power drawn (kW)"),
        "hovertemplate": "%{text}: %{z:.2f} kW<extra></extra>",
    }
    axis = axis_title("Cars") | {"autorange": "reversed", "fixedrange": False, "tickformat": ",d"}
    if len(ids) <= _MAX_NAMED_ROWS and per_row == 1:
        axis |= {"tickvals": list(range(1, len(ids) + 1)), "ticktext": names}
    row = "one charger" if per_row == 1 else f"the mean of {per_row:,} chargers"
    caption = f"Each row is {row}. Those that start charging first are at the top."
    layout = {
        "yaxis": axis,
        "hovermode": "closest",
        "dragmode": "zoom",
        "height": int(np.clip(180 + 22 * len(ids), 240, 520)),
        "margin": {"t": 66},
        "showlegend": False,
    }
    figure = time_figure(horizon, "schedules", "Schedules", caption, [trace], layout, "its mean")
    # With a horizontal colour bar, plotly.js puts this title too high, over the dates of the ticks.
    figure.layout["xaxis"]["title"]["standoff"] = 36
    return figure
