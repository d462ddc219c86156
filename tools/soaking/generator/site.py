"""Draws a feeder of lines or of fuses, the forecast of its other load, and what that load turns out to be."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from datetime import timedelta
from random import Random
from typing import NamedTuple

from .draws import Row, Timeline, moment

KV = 0.4
_STEPS_APART = timedelta(seconds=30)  # or the cut for one step of the load could not be told from the next


class Tree(NamedTuple):
    """Branch `i` leads from bus `parents[i]` to bus `i + 1`, which has the nominal load `load_kw[i]`."""

    parents: list[int]
    load_kw: list[float]

    def carried(self, at_bus: Sequence[float]) -> list[float]:
        """Each branch also carries all that lies beyond it."""
        total = list(at_bus)
        for branch, parent in reversed(list(enumerate(self.parents))):
            if parent:
                total[parent - 1] += total[branch]
        return total

    def cars_kw(self, fleet: Sequence[Row], phase: int | None = None) -> list[float]:
        """What each branch carries with all chargers at their ratings, in all or on one phase."""
        at_bus, buses = [0.0 for _ in self.parents], {stay["id"]: stay["bus"] for stay in fleet}
        for name, kw in chargers_kw(fleet).items():
            bus, _, own = buses[name].partition(".")
            at_bus[int(bus[1:]) - 1] += kw * (1 if not phase else own.endswith(str(phase)) if own else 1 / 3)
        return self.carried(at_bus)


def chargers_kw(fleet: Sequence[Row]) -> dict[str, float]:
    return {stay["id"]: stay["max_kw"] for stay in sorted(fleet, key=lambda stay: stay["max_kw"])}


def draw_tree(random: Random, *, on_fuses: bool) -> Tree:
    """Most trees of fuses have one main fuse, and boards that feed only chargers."""
    one_main = on_fuses and random.random() < 0.85
    parents = [random.randint(max(bus - 2, min(bus, one_main)), bus) for bus in range(random.randint(1, 6))]
    unloaded = [on_fuses and parent > 0 and random.random() < 0.5 for parent in parents]
    return Tree(parents, [0 if each else round(random.uniform(3, 25), 1) for each in unloaded])


def draw_baseline(random: Random, timeline: Timeline) -> list[Row]:
    """A factor for each slot. It drifts, and now and then steps up or down."""
    factors, times = [random.uniform(0.3, 1)], timeline.edges[:-1]
    while len(factors) < len(times):
        drifted = min(max(factors[-1] + random.uniform(-0.04, 0.04), 0.2), 1)
        factors.append(random.uniform(0.2, 1) if random.random() < 0.2 else drifted)
    return [{"time": time, "factor": round(factor, 3)} for time, factor in zip(times, factors, strict=True)]


def draw_actual(
    random: Random, timeline: Timeline, baseline: Sequence[Row], phase_kw: float | None
) -> list[Row]:
    """It steps at any second to above or below the forecast, or follows the forecast until its next step.

    With `phase_kw`, which is its nominal load, L2 of the first board has steps of its own.
    """
    edges = timeline.edges
    steps = {edges[0], *(moment(random, edges[0], edges[-1], edges) for _ in range(random.randint(2, 12)))}
    rows: list[Row] = []
    share, follows, phase_share = 1.0, True, 1.0
    for time in sorted({*steps, *edges[:-1]}):
        if rows and time - rows[-1]["time"] < _STEPS_APART:
            continue
        if time in steps:
            share = random.choice((1, random.uniform(0.4, 1), random.uniform(1, 1.3), random.uniform(1, 2)))
            follows, phase_share = random.random() < 0.3, random.choice((1, random.uniform(0.3, 3)))
        elif not follows:
            continue
        factor = share * baseline[min(bisect_right(edges, time), len(baseline)) - 1]["factor"]
        rows.append({"time": time, "factor": round(max(factor, 0.2), 3)})
        if phase_kw:
            rows[-1]["b1.2"] = round(phase_share * phase_kw * rows[-1]["factor"], 3)
    return [*rows, rows[-1] | {"time": edges[-1] + timedelta(seconds=1)}]


def draw_lines(
    random: Random, tree: Tree, fleet: Sequence[Row], peak_factor: float, *, ample: bool
) -> tuple[list[Row], float]:
    """The lines and the lowest voltage allowed."""
    peak_kw, cars_kw = tree.carried([peak_factor * kw for kw in tree.load_kw]), tree.cars_kw(fleet)
    lines, peak_drop_pu, cars_drop_pu = [], [0.0], [0.0]
    for line, parent in enumerate(tree.parents):
        r_ohm = round(random.uniform(0.005, 0.03), 4)
        limit_kw = max(peak_kw[line] + _room(random, ample) * (cars_kw[line] or 5), 1)
        lines.append(
            {
                "from": f"b{parent}",
                "to": f"b{line + 1}",
                "r_ohm": r_ohm,
                "x_ohm": round(0.5 * r_ohm, 5),
                "load_kw": tree.load_kw[line],
                "load_kvar": round(0.3 * tree.load_kw[line], 2),
                "limit_kw": round(limit_kw, 2) if random.random() < (0.3 if line else 0.7) else "",
            }
        )
        pu_per_kw = r_ohm / (1000 * KV**2)
        peak_drop_pu.append(peak_drop_pu[parent] + 1.2 * pu_per_kw * peak_kw[line])  # with its kvar
        cars_drop_pu.append(cars_drop_pu[parent] + pu_per_kw * cars_kw[line])
    if random.random() < 0.4:
        return lines, 0.7
    return lines, round(1 - max(peak_drop_pu) - _room(random, ample) * max(cars_drop_pu), 4)


def draw_fuses(
    random: Random, tree: Tree, fleet: Sequence[Row], peak_factor: float, *, ample: bool
) -> list[Row]:
    peak_kw = tree.carried([peak_factor * kw / 3 for kw in tree.load_kw])
    phases_kw = [tree.cars_kw(fleet, phase) for phase in (1, 2, 3)]
    fuses = []
    for fuse, parent in enumerate(tree.parents):
        cars_kw = max(kw[fuse] for kw in phases_kw) or 2
        room = _room(random, ample or (parent > 0 and random.random() < 0.5))
        limit_a = max(round((peak_kw[fuse] + room * cars_kw) / (KV / math.sqrt(3))), 6)
        fuses.append(
            {"from": f"b{parent}", "to": f"b{fuse + 1}", "limit_a": limit_a, "load_kw": tree.load_kw[fuse]}
        )
    return fuses


def _room(random: Random, ample: bool) -> float:
    """The share of all chargers' power that a limit leaves at the peak. Below 0, the peak breaks it."""
    if ample:
        return random.uniform(1.3, 2)
    return random.uniform(-0.1, 0) if random.random() < 0.04 else random.triangular(0, 1, 0.5)
