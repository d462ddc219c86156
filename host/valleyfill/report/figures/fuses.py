"""The current on each phase of each fuse, against its limit."""

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.grid.fuses import FuseGrid
from valleyfill.problem.fuse_feeder import PHASE_NAMES
from valleyfill.report.figures.base import Figure, Spec, axis_title
from valleyfill.report.figures.colours import FAINT, GREY, INK, LINE_STYLES, VERMILION
from valleyfill.report.figures.time_axis import curve, limit_line, time_figure
from valleyfill.report.findings import momentary_load, uncontrolled_flow
from valleyfill.result import Plan

_MAX_FIGURES = 8


def fuse_figures(plan: Plan, grid: FuseGrid) -> list[Figure]:
    """A figure for each fuse. On a large site, only for the main fuses and the fullest of the others."""
    horizon, peaks = plan.scenario.horizon, grid.peaks(plan.flow)
    ranked = sorted(range(len(peaks)), key=lambda i: (grid.tree.parent[i + 1] > 0, -peaks[i].loading))
    no_cars = grid.flow(np.zeros((len(grid.points), horizon.slots)))
    with_cars_a, baseline_a, uncontrolled_a = map(
        grid.current_a, (plan.flow, no_cars, uncontrolled_flow(plan))
    )
    figures: list[Figure] = []
    for fuse in sorted(ranked[:_MAX_FIGURES]):
        name, limit_a, _ = peaks[fuse]
        traces = [_thin(curve(horizon, "Baseline", baseline_a[fuse].max(axis=0), "A", GREY))]
        traces[0] |= {"fill": "tozeroy", "fillcolor": FAINT}
        traces += [
            curve(horizon, phase, amps, "A", *style)
            for phase, amps, style in zip(PHASE_NAMES, with_cars_a[fuse], LINE_STYLES, strict=False)
        ]
        if plan.power is not None:
            highest_a = _highest_moment_a(plan, grid, fuse, baseline_a[fuse])
            traces.append(_thin(curve(horizon, "Highest moment", highest_a, "A", INK)))
        if plan.schedules.ids and plan.method != "uncontrolled":
            trace = curve(horizon, "Uncontrolled", uncontrolled_a[fuse].max(axis=0), "A", VERMILION, "dot")
            traces.append(trace | {"visible": "legendonly"})
        traces.append(limit_line(horizon, f"Limit, {limit_a:,g} A", limit_a))
        caption = "The current on each phase." if figures else _first_caption(plan, len(peaks))
        layout = {"yaxis": axis_title("Current (A)") | {"rangemode": "tozero"}, "height": 320}
        figures.append(time_figure(horizon, f"fuse-{fuse + 1}", f"Fuse {name}", caption, traces, layout))
    return figures


def _first_caption(plan: Plan, fuses: int) -> str:
    caption = "The current on each phase, and the baseline on its fullest phase."
    if plan.power is not None:
        caption += " These are slot means; the thin line is the highest on any phase at any moment of a slot."
    if plan.schedules.ids and plan.method != "uncontrolled":
        caption += " Click Uncontrolled to add the fullest phase with uncontrolled charging."
    if fuses > _MAX_FIGURES:
        caption += f" Of {fuses:,} fuses, {_MAX_FIGURES} are drawn: the main fuse and the fullest others."
    return caption


def _highest_moment_a(plan: Plan, grid: FuseGrid, fuse: int, baseline_a: Floats) -> Floats:
    """[slot] `baseline_a` is [phase, slot]."""
    horizon, highest = plan.scenario.horizon, []
    amps_per_kw = grid.added_current_a()[fuse][:, plan.scenario.fleet.points_of(grid.points)]
    for weights, own_a in zip(amps_per_kw, baseline_a, strict=True):
        times_s, amps = momentary_load(horizon, plan.power or (), weights, own_a)
        highest.append(np.maximum.reduceat(amps, np.searchsorted(times_s, horizon.edges_s[:-1])))
    return np.asarray(np.max(highest, axis=0))


def _thin(trace: Spec) -> Spec:
    trace["line"]["width"] = 0.75
    return trace
