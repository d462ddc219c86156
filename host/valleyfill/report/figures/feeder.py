"""The feeder as a tree, coloured by its lowest voltages, with the limits that bind or are broken."""

from collections.abc import Sequence

import numpy as np

from valleyfill.arrays import Floats, Ints
from valleyfill.problem.limits import VoltageLimit
from valleyfill.report.figures.base import Figure, Spec, colour_bar, json_values, safe_label
from valleyfill.report.figures.colours import GREY, INK, STEEL, VERMILION
from valleyfill.report.figures.tree_layout import lay_out_tree
from valleyfill.report.findings import BindingLimit
from valleyfill.result import Plan

_MAX_NAMED_BUSES = 30  # on a larger feeder, a bus's name shows only when the user points at it
_MAX_BUSES = 30_000  # each is an element of the page, and more would stall a browser


def feeder_figure(plan: Plan, binding: Sequence[BindingLimit]) -> Figure | None:
    tree = plan.grid.tree
    if len(tree.buses) > _MAX_BUSES:
        return None
    column, row = lay_out_tree(tree.parent)
    rows = int(row.max()) + 1
    height = int(np.clip(130 + 44 * rows, 220, 520 if rows < 60 else 700))
    dots, sources = _bus_dots(plan, column, row), np.flatnonzero(tree.parent < 0)
    traces = [
        _lines(tree.parent, column, row),
        {"name": "Source", "mode": "markers", "marker": {"symbol": "square", "size": 11, "color": INK}}
        | {"x": column[sources].tolist(), "y": row[sources].tolist(), "hoverinfo": "text"}
        | {"text": [f"source {safe_label(tree.buses[bus])}" for bus in sources]},
        *_limit_marks(plan, binding, column, row, dots["marker"]["size"]),
        dots,
    ]
    hidden = {"visible": False, "fixedrange": False}
    layout = {
        "height": height,
        "dragmode": "zoom",
        "margin": {"l": 8, "r": 8, "t": 66},
        "legend": {"y": 0, "yanchor": "top"},
        "xaxis": hidden,
        "yaxis": hidden | {"range": [rows - 0.5 + 0.02 * rows, -0.7 - 0.02 * rows]},
    }
    if len(tree.buses) <= _MAX_NAMED_BUSES:
        # plotly.js widens an axis to make room for annotations, but not for the text of a trace.
        style = {"showarrow": False, "xanchor": "left", "yanchor": "bottom", "font": {"color": GREY}}
        layout["annotations"] = [
            style | {"x": x, "y": y, "text": name, "xshift": 6, "yshift": 5}
            for x, y, name in zip(dots["x"], dots["y"], dots["text"], strict=True)
        ]
    caption = (
        "How the buses are connected; distances are not to scale. Each dot is a bus with a voltage limit,"
        " coloured by its lowest voltage of the night in the AC power flow. A limit binds where the plan"
        " reaches it without breaking it."
    )
    if not binding and not plan.violations:
        caption += " No limit binds here."
    return Figure("feeder", "The feeder", caption, traces, layout, narrow={"height": height + 60})


def _lines(parent: Ints, column: Floats, row: Ints) -> Spec:
    """All lines as one trace. Each runs from its parent up or down to its bus's row, and then across."""
    bus = np.flatnonzero(parent >= 0)
    upstream, gap = parent[bus], np.full(len(bus), np.nan)
    return {
        "mode": "lines",
        "x": json_values(np.column_stack([column[upstream], column[upstream], column[bus], gap]).ravel(), 1),
        "y": json_values(np.column_stack([row[upstream], row[bus], row[bus], gap]).ravel(), 0),
        "line": {"color": STEEL, "width": 1.5 if len(row) < 300 else 0.75},
        "hoverinfo": "skip",
        "showlegend": False,
    }


def _bus_dots(plan: Plan, column: Floats, row: Ints) -> Spec:
    """A dot for each bus with a voltage limit. Its colour is its lowest voltage on any phase."""
    limit_bus = [limit.bus for limit in plan.grid.limits if isinstance(limit, VoltageLimit)]
    voltage_pu, lowest_pu = plan.flow.voltage_pu, np.full(len(row), np.inf)
    # A voltage of 0 stands for a slot in which the power flow has no solution, and is left out.
    np.minimum.at(lowest_pu, limit_bus, voltage_pu.min(axis=1, where=voltage_pu > 0, initial=np.inf))
    bus = np.argsort(-lowest_pu, kind="stable")  # the lowest are drawn last, on top of the others
    bus = bus[np.isfinite(lowest_pu[bus])]
    size = float(np.clip(85 / np.sqrt(max(len(set(limit_bus)), 1)), 4.5, 14))
    return {
        "mode": "markers",
        "x": column[bus].tolist(),
        "y": row[bus].tolist(),
        "text": [safe_label(plan.grid.tree.buses[i]) for i in bus],
        "marker": {
            "size": size,
            "color": json_values(lowest_pu[bus], 5),
            "colorscale": "Viridis",
            "colorbar": colour_bar("Lowest voltage (pu)"),
            "line": {"width": 1 if size > 6 else 0, "color": "white"},
        },
        "hovertemplate": "%{text}: %{marker.color:.4f} pu<extra></extra>",
        "showlegend": False,
    }


def _limit_marks(
    plan: Plan, binding: Sequence[BindingLimit], column: Floats, row: Ints, dot_size: float
) -> list[Spec]:
    """A voltage limit is marked around its bus's dot, and a rating halfway along the line to its bus."""
    reached, broken = [entry.limit for entry in binding], [entry.limit for entry in plan.violations]
    halfway = (column + column[plan.grid.tree.parent]) / 2
    return [
        {
            "name": name,
            "mode": "markers",
            "x": [float((column if voltage else halfway)[limit.bus]) for limit in marked],
            "y": [float(row[limit.bus]) for limit in marked],
            "text": [f"{limit.label} {safe_label(limit.name)}" for limit in marked],
            "marker": {"symbol": symbol, "size": 1.3 * dot_size + 5 if voltage else 11, "color": VERMILION}
            | {"line": {"width": 1.5 if symbol.endswith("open") else 0}},
            "hoverinfo": "skip" if voltage else "text+name",
        }
        for name, symbol, limits, voltage in (
            ("Voltage limit binds", "circle-open", reached, True),
            ("Rating binds", "square-open", reached, False),
            ("Voltage limit broken", "diamond", broken, True),
            ("Rating broken", "x", broken, False),
        )
        if (marked := [limit for limit in limits if isinstance(limit, VoltageLimit) == voltage])
    ]
