"""The feeder as a tree, coloured by its lowest voltages, with the limits that bind or are broken."""

from collections.abc import Sequence

import numpy as np

from valleyfill.arrays import Floats, Ints
from valleyfill.grid.base import Limit
from valleyfill.report.figures.base import (
    GREY,
    INK,
    STEEL,
    VERMILION,
    Figure,
    Spec,
    colour_bar,
    label,
    values,
)
from valleyfill.report.figures.placing import place
from valleyfill.report.findings import Binding
from valleyfill.result import Plan

_NAMED_BUSES = 30  # up to so many, each has its name beside it
_MOST_BUSES = 30_000  # each is an element of the page, and more would stall a browser


def feeder_figure(plan: Plan, binding: Sequence[Binding]) -> Figure | None:
    tree = plan.grid.tree
    if len(tree.buses) > _MOST_BUSES:
        return None
    column, row = place(tree.parent)
    rows = int(row.max()) + 1
    height = int(np.clip(130 + 44 * rows, 220, 520 if rows < 60 else 700))
    dots = len({limit.bus for limit in plan.grid.limits if limit.kind == "voltage"})
    size = float(np.clip(85 / np.sqrt(max(dots, 1)), 4.5, 14))
    sources = np.flatnonzero(tree.parent < 0)
    bound, broken = [entry.limit for entry in binding], [violation.limit for violation in plan.violations]
    spots = {
        "voltage": np.column_stack([column, row]),
        "rating": np.column_stack([(column + column[tree.parent]) / 2, row]),  # on the line to the bus
    }
    traces = [
        _lines(tree.parent, column, row, width=1.5 if len(row) < 300 else 0.75),
        {"name": "Source", "mode": "markers", "marker": {"symbol": "square", "size": 11, "color": INK}}
        | {"x": column[sources].tolist(), "y": row[sources].tolist(), "hoverinfo": "text"}
        | {"text": [f"source {label(tree.buses[bus])}" for bus in sources]},
        *_marks(bound, "binds", ("circle-open", "square-open"), spots, size),
        *_marks(broken, "broken", ("diamond", "x"), spots, size),
        buses := _buses(plan, column, row, size),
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
    if len(tree.buses) <= _NAMED_BUSES:
        # plotly.js widens an axis to make room for annotations, but not for the text of a trace.
        style = {"showarrow": False, "xanchor": "left", "yanchor": "bottom", "font": {"color": GREY}}
        layout["annotations"] = [
            style | {"x": x, "y": y, "text": name, "xshift": 4, "yshift": 3}
            for x, y, name in zip(buses["x"], buses["y"], buses["text"], strict=True)
        ]
    caption = (
        "The shape is the feeder's, and the distances are not. Each dot is a bus with a voltage limit,"
        " coloured by its lowest voltage of the night in the AC power flow."
    )
    if not bound and not broken:
        caption += " No limit binds."
    return Figure("feeder", "The feeder", caption, traces, layout, {"height": height + 60})


def _lines(parent: Ints, column: Floats, row: Ints, width: float) -> Spec:
    """Each line turns in its parent's column, and a gap parts it from the next."""
    bus = np.flatnonzero(parent >= 0)
    above, gap = parent[bus], np.full(len(bus), np.nan)
    return {
        "mode": "lines",
        "x": values(np.column_stack([column[above], column[above], column[bus], gap]).ravel(), 1),
        "y": values(np.column_stack([row[above], row[bus], row[bus], gap]).ravel(), 0),
        "line": {"color": STEEL, "width": width},
        "hoverinfo": "skip",
        "showlegend": False,
    }


def _buses(plan: Plan, column: Floats, row: Ints, size: float) -> Spec:
    lowest_pu, names = _lowest_by_bus(plan), plan.grid.tree.buses
    # The lowest are drawn last, so that they show where dots crowd.
    bus = np.array(sorted(np.flatnonzero(np.isfinite(lowest_pu)), key=lambda i: -lowest_pu[i]), dtype=np.intp)
    return {
        "mode": "markers",
        "x": column[bus].tolist(),
        "y": row[bus].tolist(),
        "text": [label(names[i]) for i in bus],
        "marker": {
            "size": size,
            "color": values(lowest_pu[bus], 5),
            "colorscale": "Viridis",
            "colorbar": colour_bar("Lowest voltage (pu)"),
            "line": {"width": 1 if size > 6 else 0, "color": "white"},
        },
        "hovertemplate": "%{text}: %{marker.color:.4f} pu<extra></extra>",
        "showlegend": False,
    }


def _lowest_by_bus(plan: Plan) -> Floats:
    """[bus] Over its phases and the slots that have a solution; infinite where it has no voltage limit."""
    voltage_pu = plan.flow.voltage_pu
    lowest_pu = np.full(len(plan.grid.tree.buses), np.inf)
    buses = [limit.bus for limit in plan.grid.limits[: len(voltage_pu)]]
    np.minimum.at(lowest_pu, buses, voltage_pu.min(axis=1, where=voltage_pu > 0, initial=np.inf))
    return lowest_pu


def _marks(
    limits: Sequence[Limit], state: str, symbols: tuple[str, str], spots: dict[str, Floats], size: float
) -> list[Spec]:
    """`spots` has, for each kind of limit, where its mark goes: [bus, x and y]."""
    kinds = (("voltage", "Voltage limit", 1.3 * size + 5), ("rating", "Rating", 11))
    return [
        {
            "name": f"{noun} {state}",
            "mode": "markers",
            "x": [float(spots[kind][limit.bus, 0]) for limit in marked],
            "y": [float(spots[kind][limit.bus, 1]) for limit in marked],
            "text": [label(limit.name) for limit in marked],
            "marker": {"symbol": symbol, "size": mark_size, "color": VERMILION}
            | {"line": {"width": 1.5 if symbol.endswith("open") else 0}},
            "hoverinfo": "text+name" if kind == "rating" else "skip",
        }
        for (kind, noun, mark_size), symbol in zip(kinds, symbols, strict=True)
        if (marked := [limit for limit in limits if limit.kind == kind])
    ]
