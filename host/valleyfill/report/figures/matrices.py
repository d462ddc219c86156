"""The paper's heat maps of R and its two reductions, with each group and its voltage subset outlined."""

import math

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.methods.paper.grouping import Grouping
from valleyfill.report.figures.base import Figure, Spec, axis_title, colour_bar, json_values
from valleyfill.report.figures.colours import BLUES, INK

_MAX_CELLS = 200  # along each side
_MAX_NUMBERED_GROUPS = 12
_SIGNED_SCALE = [[0, "#8a4b00"], [0.25, "#e8b86d"], *([0.5 + at / 2, colour] for at, colour in BLUES)]
_RESISTANCE = "Each entry of R is the resistance that the paths from the source to two nodes have in common."


def matrix_figures(grouping: Grouping) -> list[Figure]:
    return [
        _heat_map(grouping, grouping.resistance_ohm, "resistance", _RESISTANCE),
        _heat_map(grouping, grouping.commonly_reduced, "commonly-reduced", "R minus its overall mean."),
        _heat_map(grouping, grouping.peak_preserved, "peak-preserved", "R minus the mean of each column."),
    ]


def _heat_map(grouping: Grouping, ohm: Floats, name: str, caption: str) -> Figure:
    n = grouping.n
    block = math.ceil(n / _MAX_CELLS)
    edges = np.append(np.arange(0, n, block), n)
    sizes = np.diff(edges)
    ohm = np.add.reduceat(np.add.reduceat(ohm, edges[:-1]), edges[:-1], axis=1) / np.outer(sizes, sizes)
    max_ohm, signed = max(float(np.abs(ohm).max()), 1e-9), ohm.min() < 0
    trace = {
        "type": "heatmap",
        "x": json_values(edges + 0.5, 1),
        "y": json_values(edges + 0.5, 1),
        "z": json_values(ohm, 3 - math.floor(math.log10(max_ohm))),
        "zmin": -max_ohm if signed else 0,
        "zmax": max_ohm,
        "colorscale": _SIGNED_SCALE if signed else BLUES,
        "colorbar": colour_bar("Resistance (Ω)") | {"x": 0.5, "xanchor": "center"},
        "hovertemplate": "row %{y:.0f}, column %{x:.0f}: %{z:.4~g} Ω<extra></extra>",
    }
    axis = {"constrain": "domain", "showgrid": False, "showline": False, "ticks": "outside"}
    axis |= {"tickformat": ",d"} | ({"dtick": 1} if n <= 12 else {})
    layout = {
        "height": 580,
        "margin": {"t": 66, "b": 60},
        "showlegend": False,
        "xaxis": axis | axis_title("Node of the cars") | {"range": [0.5, n + 0.5]},
        "yaxis": axis | axis_title("Node of the voltage") | {"range": [n + 0.5, 0.5], "scaleanchor": "x"},
        **_outlines(grouping),
    }
    caption += " Each frame is a group: its columns are its nodes, and its rows the voltages that it keeps."
    if block > 1:
        caption += f" A cell is the mean of {block} by {block} entries."
    return Figure(name, f"The {name} matrix", caption, [trace], layout, narrow={"height": 410})


def _outlines(grouping: Grouping) -> Spec:
    frames = [
        {
            "x0": g.nodes.start + 0.5,
            "x1": g.nodes.stop + 0.5,
            "y0": g.voltages.start + 0.5,
            "y1": g.voltages.stop + 0.5,
        }
        for g in grouping.groups
    ]
    # A dark line on a wider white one is visible on every colour of the map.
    strokes = ({"color": "white", "width": 3.5}, {"color": INK, "width": 1.5})
    numbers = [
        {"x": frame["x0"], "y": frame["y0"], "text": str(number), "xanchor": "left", "yanchor": "top"}
        | {"showarrow": False, "bgcolor": INK, "font": {"color": "white", "size": 11}, "borderpad": 2}
        for number, frame in enumerate(frames, start=1)
    ]
    return {
        "shapes": [frame | {"type": "rect", "line": stroke} for stroke in strokes for frame in frames],
        "annotations": numbers if len(frames) <= _MAX_NUMBERED_GROUPS else [],
    }
