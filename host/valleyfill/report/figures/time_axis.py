"""The time axis, and curves along it.

The axis counts the hours since the start of the horizon, and is labelled with local times. An axis of
local times would repeat an hour, or skip one, when the clocks change.
"""

import math
from datetime import datetime
from functools import lru_cache
from itertools import pairwise

import numpy as np

from valleyfill.arrays import Floats, Ints
from valleyfill.problem.horizon import Horizon
from valleyfill.report.figures.base import Figure, Spec, axis_title, json_values
from valleyfill.report.figures.colours import GREY, INK, PALE
from valleyfill.report.formatting import format_clock_time

_DAY_MIN = 24 * 60
_MAX_STEPS = 2016  # as many slots as a plan can have
_DAILY_FROM_DAYS = 14
_CROWDED_STEPS = 300  # with more, lines are thinner and can be zoomed into
_STEPS_MIN = (1, 2, 5, 10, 15, 30, 60, 120, 180, 240, 360, 720, _DAY_MIN)
_OFFSET_STEP_MIN = 15  # every time zone's offset from UTC is a multiple of this


def step_edges(horizon: Horizon) -> Ints:
    """[step + 1] The slots at which a figure's steps begin, and the horizon's end.

    A step is one slot. With more slots than a plan can have it is several, and a day on a long horizon.
    """
    slots = math.ceil(horizon.slots / _MAX_STEPS)
    if slots > 1 and horizon.slots * horizon.slot_hours > 24 * _DAILY_FROM_DAYS:
        slots = max(slots, round(24 / horizon.slot_hours))
    return np.append(np.arange(0, horizon.slots, slots), horizon.slots)


@lru_cache(maxsize=1)
def step_axis(horizon: Horizon) -> tuple[list[float], list[str]]:
    """[step + 1] Where each edge lies on the axis, and its local time as text."""
    edges = step_edges(horizon)
    times = [format_clock_time(horizon.time(slot), horizon) for slot in edges.tolist()]
    return json_values(edges * horizon.slot_hours, 5), times


def curve(
    horizon: Horizon,
    name: str,
    series: Floats,
    unit: str,
    colour: str,
    dash: str = "solid",
    *,
    lowest: bool = False,
) -> Spec:
    """A value for each slot. A step of several slots has their highest value, or their `lowest`."""
    values = (np.minimum if lowest else np.maximum).reduceat(series, step_edges(horizon)[:-1])
    return stepped_line(name, *step_axis(horizon), values, unit, colour, dash)


def stepped_line(
    name: str, edges_h: list[float], times: list[str], values: Floats, unit: str, colour: str, dash: str
) -> Spec:
    """Each value holds from one edge to the next."""
    decimals = {"pu": 4, "kW": 1, "A": 1, "%": 1}[unit]
    return {
        "name": name,
        "mode": "lines",
        "x": edges_h,
        "y": json_values(np.append(values, values[-1]), decimals + 2),
        "text": times,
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
    horizon: Horizon,
    name: str,
    title: str,
    caption: str,
    traces: list[Spec],
    layout: Spec,
    step_value: str = "its worst slot",
) -> Figure:
    """A figure whose x axis is the horizon. `step_value` says what a step of several slots shows."""
    edges = step_edges(horizon)
    if edges[1] > 1:
        caption += f" Each step covers {edges[1] * horizon.slot_hours:.3g} h, and shows {step_value}."
    axis = axis_title(f"Local time ({horizon.zone.key})") | {
        "range": [0, horizon.slots * horizon.slot_hours],
        "unifiedhovertitle": {"text": " "},  # blank, or it would show the hours since the start
        "spikecolor": PALE,
        "spikethickness": 1,
        "spikedash": "solid",
    }
    axis |= time_ticks(horizon, 9)
    common: Spec = {"xaxis": axis, "hovermode": "x unified", "shapes": _clock_changes(horizon)}
    if len(edges) > _CROWDED_STEPS:
        axis["fixedrange"], common["dragmode"] = False, "zoom"
        caption += " Drag to zoom in, and double-click to zoom out."
        for line in (trace["line"] for trace in traces if "line" in trace):
            line["width"] = min(line["width"], 1)
    narrow = {"xaxis": axis_title("Local time") | time_ticks(horizon, 4), "height": layout.get("height", 440)}
    return Figure(name, title, caption, traces, common | layout, narrow)


@lru_cache(maxsize=2)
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


@lru_cache(maxsize=1)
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
