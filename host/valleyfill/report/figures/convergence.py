"""How a method converged, round by round."""

import numpy as np

from valleyfill.report.figures.base import Figure, axis_title, json_values
from valleyfill.report.figures.colours import LINE_STYLES
from valleyfill.result import Plan

_FLOOR = 1e-9  # smaller values are rounding errors, and would only stretch the logarithmic axis
_MANY_ROUNDS = 100  # with more rounds, lines and markers are drawn thinner
_MARKS = ("circle", "square", "diamond", "triangle-up")


def convergence_figure(plan: Plan) -> Figure | None:
    history = plan.outcome.history
    measures = {
        "Change of load": [round_.load_change for round_ in history],
        "Optimality gap": [round_.gap or 0 for round_ in history],
        "Voltage violation (pu)": [round_.undervoltage_pu for round_ in history],
        "Overload": [round_.overload for round_ in history],
    }
    many = len(history) > _MANY_ROUNDS
    traces = [
        {
            "name": name,
            "mode": "lines+markers",
            "x0": 1,
            "y": json_values(np.where(np.array(series) > _FLOOR, series, np.nan), 12),
            "line": {"color": colour, "dash": dash, "width": 1 if many else 1.5},
            "marker": {"symbol": mark, "size": 2 if many else 6},
            "hovertemplate": "%{y:.2e}",
        }
        for (name, series), (colour, dash), mark in zip(measures.items(), LINE_STYLES, _MARKS, strict=False)
        if any(value > _FLOOR for value in series)
    ]
    if not traces:
        return None
    violations = "The voltage violation and the overload (a fraction of the rating) are the worst of all."
    unit = "Fraction, or pu"
    if plan.min_voltage_pu is None:
        violations, unit = "The overload is the worst of any fuse, as a fraction of its limit.", "Fraction"
    caption = (
        "A round is one exchange of prices and schedules with the chargers. The change of load is the largest"
        " in any slot, as a fraction of the mean load. The gap bounds how far the objective is from its"
        f" optimum, as a fraction of it. {violations}"
        " Values that are zero, or were not measured, are left out."
    )
    if "live" in plan.summary:
        caption += " These are the rounds of the re-plan that had the most cars."
    layout = {
        "height": 340,
        "hovermode": "x unified",
        "xaxis": axis_title("Round") | {"tickformat": ",d"} | ({"dtick": 1} if len(history) < 10 else {}),
        "yaxis": axis_title(unit) | {"type": "log", "exponentformat": "power", "dtick": 1},
    }
    return Figure("convergence", "Convergence", caption, traces, layout)
