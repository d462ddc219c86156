"""The time axis, and curves along it.

The axis counts the hours since the start of the horizon, and is labelled with local times. An axis of
local times would repeat an hour, or skip one, when the clocks change.
"""

import math
from datetime import datetime
from itertools import pairwise

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.problem.horizon import Horizon
from valleyfill.report.figures.base import Figure, Spec, axis_title, json_values
from valleyfill.report.figures.colours import GREY, INK, PALE
from valleyfill.report.formatting import format_clock_time

_DAY_MIN = 24 * 60
_STEPS_MIN = (1, 2, 5, 10, 15, 30, 60, 120, 180, 240, 360, 720, _DAY_MIN)
_OFFSET_STEP_MIN = 15  # every time zone's offset from UTC is a multiple of this


def edges_h(horizon: Horizon) -> Floats:
    """[slot + 1] Where the slots' edges lie on the axis."""
    return (horizon.edges_s - horizon.start_s) / 3600


def edge_times(horizon: Horizon) -> list[str]:
    """[slot + 1] The local time of each edge, as text."""
    return [format_clock_time(horizon.time(slot), horizon) for slot in range(horizon.slots + 1)]


def curve(horizon: Horizon, name: str, series: Floats, unit: str, colour: str, dash: str = "solid") -> Spec:
    """A value for each slot, drawn as steps, since it holds for the whole of its slot."""
    decimals = {"pu": 4, "kW": 1, "%": 1}[unit]
    return {
        "name": name,
        "mode": "lines",
        "x": json_values(edges_h(horizon), 5),
        "y": json_values(np.append(series, series[-1]), decimals + 2),
        "text": edge_times(horizon),
        "line": {"shape": "hv", "color": colour, "dash": dash, "width": 2.25 if dash == "solid" else 1.75},
        "hovertemplate": f"%{{y:,.{decimals}f}} {unit} at %{{text}}",
    }


def limit_line(horizon: Horizon, name: str, value: float) -> Spec:
    """A horizontal line across the whole horizon."""
    return {
        "name": name,
        "mode": "lines",
        "x": [0, horizon.slots * horizon.slot_hours],
        "y": [value, value],
        "line": {"color": INK, "width": 1, "dash": "6px,3px"},
        "hoverinfo": "skip",
    }


def time_figure(
    horizon: Horizon, name: str, title: str, caption: str, traces: list[Spec], layout: Spec
) -> Figure:
    """A figure whose x axis is the horizon."""
    axis = axis_title(f"Local time ({horizon.zone.key})") | {
        "range": [0, horizon.slots * horizon.slot_hours],
        "unifiedhovertitle": {"text": " "},  # blank, or it would show the hours since the start
        "spikecolor": PALE,
        "spikethickness": 1,
        "spikedash": "solid",
    }
    axis |= time_ticks(horizon, 9)
    common = {"xaxis": axis, "hovermode": "x unified", "shapes": _clock_changes(horizon)}
    narrow = {"xaxis": axis_title("Local time") | time_ticks(horizon, 4), "height": layout.get("height", 440)}
    return Figure(name, title, caption, traces, common | layout, narrow)


def time_ticks(horizon: Horizon, most: int) -> Spec:
    """Up to about `most` ticks at round local times. A tick also has the date or zone where that changes."""
    least_min = horizon.slots * horizon.slot_s / 60 / most
    step_min = next((step for step in _STEPS_MIN if step >= least_min), least_min)
    kept: list[datetime] = []
    for time in _times(horizon, math.gcd(round(min(step_min, _DAY_MIN)), _OFFSET_STEP_MIN)):
        is_round = (60 * time.hour + time.minute) % min(step_min, _DAY_MIN) == 0
        if is_round and (not kept or time.timestamp() - kept[-1].timestamp() >= 0.7 * 60 * step_min):
            kept.append(time)
    labels = []
    for before, time in zip([None, *kept], kept, strict=False):
        date = f"{time.day} {time:%b}" if not before or before.date() != time.date() else ""
        zone = f"{time:%Z}" if (before or horizon.time(0)).utcoffset() != time.utcoffset() else ""
        labels.append("<br>".join(filter(None, (f"{time:%H:%M}", date, zone))))
    return {"tickvals": [_hours(horizon, time) for time in kept], "ticktext": labels}


def _clock_changes(horizon: Horizon) -> list[Spec]:
    """A vertical line wherever the clocks change."""
    return [
        {
            "type": "line",
            "x0": _hours(horizon, time),
            "x1": _hours(horizon, time),
            "yref": "paper",
            "y0": 0,
            "y1": 1,
            "line": {"color": GREY, "width": 1, "dash": "dot"},
            "name": f"Clocks change to {time:%Z}",
            "showlegend": True,
        }
        for before, time in pairwise(_times(horizon, _OFFSET_STEP_MIN))
        if before.utcoffset() != time.utcoffset()
    ]


def _times(horizon: Horizon, step_min: int) -> list[datetime]:
    """Every multiple of `step_min` within the horizon."""
    step_s = 60 * step_min
    first_s = math.ceil(horizon.start_s / step_s) * step_s
    return [datetime.fromtimestamp(s, horizon.zone) for s in range(first_s, int(horizon.end_s) + 1, step_s)]


def _hours(horizon: Horizon, time: datetime) -> float:
    return (time.timestamp() - horizon.start_s) / 3600
