"""Checks the limits at each moment of a run, where `limits.py` checks each slot's mean.

A night has thousands of moments, and a grid solves one load for each slot at a time. So a moment is estimated
with the grid's linear rows, from a load in its slot that has been solved: at first the slot's mean. The
moments on which the verdict depends are then solved too, a few for each slot.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints, sum_by
from valleyfill.grid.base import Grid
from valleyfill.problem.horizon import Horizon
from valleyfill.problem.power_curve import PowerCurve, Source
from valleyfill.result import Violation

REDUCTION_S = 20  # the time that a charger and its car may take to follow a reduction
METER_ERROR = 0.02  # the share by which a charger may overstate its draw
_SLOPE_ERROR = 0.3  # the share by which the rows may misjudge the effect of a change of load
_MAX_POWER_FLOWS = 5  # for each slot, beside its mean
_ROWS_AT_ONCE = 256


class MomentVerdict(NamedTuple):
    violations: tuple[Violation, ...]  # the cars' worst first, and those of the baseline last
    longest_s: float  # the longest time for which any limit was passed, be it a violation or not


def check_moments(
    grid: Grid, horizon: Horizon, point: Ints, curves: Sequence[PowerCurve], edges_s: Floats | None = None
) -> MomentVerdict:
    """`point` and `curves` are [charger].

    If the baseline changes within slots, the grid has a column for each time between two of `edges_s`.
    """

    def solve(point_kw: Floats) -> Floats:
        return grid.headroom(point_kw) if grid.linear else grid.flow(point_kw).headroom(grid.limits)

    slots = list(
        _slot_loads(horizon.edges_s if edges_s is None else edges_s, point, curves, len(grid.points))
    )
    mean_kw = np.column_stack([load.mean_kw for load in slots])
    estimates = _screen(grid, slots, solve(mean_kw))
    if not grid.linear:
        _refine(estimates, mean_kw, solve)
    passed = {slot: estimate.passed() for slot, estimate in estimates.items()}
    if not any(mask.any() for mask in passed.values()):
        return MomentVerdict((), 0.0)

    no_cars, pieces = solve(0 * mean_kw), []
    for slot, estimate in estimates.items():
        headroom, edges_s = estimate.headroom()[0], estimate.load.edges_s
        own_slot = int((edges_s[0] + 1e-3 - horizon.start_s) // horizon.slot_s)
        by_cars = ~(headroom >= no_cars[estimate.limits, slot, None] - estimate.tolerance)
        for row, first, end in _runs(passed[slot]):
            worst = first + int(headroom[row, first:end].argmin())
            span_s, is_baseline = (edges_s[first], edges_s[end]), not by_cars[row, first:end].any()
            worst_at = is_baseline, headroom[row, worst], edges_s[worst]
            pieces.append(_Piece(int(estimate.limits[row]), *span_s, own_slot, worst_at))
    return _verdict(grid, horizon, sorted(pieces))


@dataclass(frozen=True)
class _SlotLoad:
    """The cars' load in one slot, as its load at the start and the steps after that."""

    edges_s: Floats  # [moment + 1]
    start_kw: Floats  # [view, point]
    moment: Ints  # [step] in rising order
    point: Ints  # [step]
    step_kw: Floats  # [view, step]

    @property
    def mean_kw(self) -> Floats:
        """[point]"""
        share = (self.edges_s[-1] - self.edges_s[self.moment]) / (self.edges_s[-1] - self.edges_s[0])
        return self._with_steps(self.step_kw[_RECORDED] * share)

    @property
    def range_kw(self) -> tuple[Floats, Floats]:
        """[point] Bounds on the load at any moment."""
        steps_kw = self.step_kw[_RECORDED]
        return self._with_steps(steps_kw.clip(max=0)).clip(min=0), self._with_steps(steps_kw.clip(min=0))

    def kw_at(self, moment: int) -> Floats:
        """[point]"""
        return self._with_steps(self.step_kw[_RECORDED] * (self.moment <= moment))

    def used(self, rows: Floats, view: int) -> Floats:
        """[row, moment] The headroom that the cars use, by these rows of the grid."""
        steps = np.column_stack([rows @ self.start_kw[view], rows[:, self.point] * self.step_kw[view]])
        return steps.cumsum(axis=1)[:, np.searchsorted(self.moment, range(len(self.edges_s) - 1), "right")]

    def _with_steps(self, step_kw: Floats) -> Floats:
        kw: Floats = self.start_kw[_RECORDED] + np.bincount(self.point, step_kw, self.start_kw.shape[1])
        return kw


# The views of a load: as recorded, less what the meters may overstate, and also less what no poll saw.
_RECORDED, _LEAST, _SEEN = range(3)


def _slot_loads(
    edges_s: Floats, point: Ints, curves: Sequence[PowerCurve], points: int
) -> Iterator[_SlotLoad]:
    tables = [np.zeros((5, 0))]
    for own_point, curve in zip(point, curves, strict=True):
        least_kw = curve.kw * np.where(curve.source == Source.EXACT, 1, 1 - METER_ERROR)
        steps_kw = np.diff([curve.kw, least_kw, least_kw * (curve.source != Source.METERED)], prepend=0)
        tables.append(np.vstack([curve.time_s, np.full(len(curve.kw), own_point), steps_kw]))
    table = np.hstack(tables)
    table = table[:, np.argsort(table[0], kind="stable")]
    time_s, at, step_kw = table[0], table[1].astype(np.intp), table[2:]
    kw, done, edges_s = np.zeros((3, points)), 0, edges_s.round(3)
    for start_s, end_s in pairwise(edges_s):
        first, end = int(np.searchsorted(time_s, start_s, "right")), int(np.searchsorted(time_s, end_s))
        kw, done = (kw + sum_by(at[done:first], step_kw[:, done:first].T, points).T).round(9), first
        times_s, moment = np.unique(time_s[first:end], return_inverse=True)
        own_edges_s = np.array([start_s, *times_s, end_s])
        yield _SlotLoad(own_edges_s, kw, moment + 1, at[first:end], step_kw[:, first:end])


class _Estimate:
    """The headroom of some limits through one slot. Arrays are [limit, moment]."""

    def __init__(self, grid: Grid, load: _SlotLoad, limits: Ints, rows: Floats, at_mean: Floats) -> None:
        self.load, self.limits, self._rows, self._at_mean = load, limits, rows, at_mean[:, None]
        self.tolerance = np.array([grid.limits[limit].momentary_tolerance for limit in limits])[:, None]
        self._used, self._lasts_s = load.used(rows, _RECORDED), np.diff(load.edges_s)
        self._solved = [((rows @ load.mean_kw)[:, None], self._at_mean)]  # what is used, and what is left

    def headroom(self) -> tuple[Floats, Floats]:
        """Estimated from the nearest load that was solved, and how far that may be off."""
        headroom, distance = np.zeros_like(self._used), np.full(self._used.shape, np.inf)
        for used, left in self._solved:
            more = self._used - used
            headroom = np.where(np.abs(more) < distance, left - more, headroom)
            distance = np.minimum(distance, np.abs(more))
        return headroom, _SLOPE_ERROR * distance

    def moment_to_solve(self) -> int | None:
        """The worst moment, and after it the longest that is in doubt. None if neither would matter."""
        headroom, error = self.headroom()
        margin = (headroom + self.tolerance) / self.tolerance
        error = error / self.tolerance
        # A violation that spans two slots has over half its time in one of them.
        if self._lasts_s @ (margin < error).any(axis=0) <= REDUCTION_S / 2:
            return None
        worst = np.unravel_index(margin.argmin(), margin.shape)
        if error[worst] > 0.01:
            return int(worst[1])
        doubtful = ((np.abs(margin) < error) & (error > 0.01)).any(axis=0)
        return int((self._lasts_s * doubtful).argmax()) if doubtful.any() else None

    def learn(self, moment: int, headroom: Floats) -> None:
        """`headroom` has every limit of the grid."""
        self._solved.append((self._used[:, moment, None], headroom[self.limits, None]))

    def passed(self) -> Bools:
        """Whether the limit is passed even if the meters overstate.

        When in a slot the unseen energy was drawn is a guess, so it counts only if the slot's mean is over.
        """
        margin = self.headroom()[0] + self.tolerance
        overstated, unseen = (self._used - self.load.used(self._rows, view) for view in (_LEAST, _SEEN))
        mean_margin = self._at_mean + self.tolerance + np.average(overstated, 1, self._lasts_s, keepdims=True)
        passed: Bools = ~(margin + overstated >= 0) & ~((margin + unseen >= 0) & (mean_margin >= 0))
        return passed


def _screen(grid: Grid, slots: Sequence[_SlotLoad], at_mean: Floats) -> dict[int, _Estimate]:
    """By slot, the limits that might be passed if every point had its worst load at once."""
    mean_kw = np.column_stack([load.mean_kw for load in slots])
    low_kw, high_kw = np.array([load.range_kw for load in slots]).transpose(1, 2, 0)
    tolerance = np.array([limit.momentary_tolerance for limit in grid.limits])[:, None]
    kept_rows, at_risk = dict[int, Floats](), np.zeros(at_mean.shape, dtype=bool)
    for first in range(0, len(grid.limits), _ROWS_AT_ONCE):
        limits = np.arange(first, min(first + _ROWS_AT_ONCE, len(grid.limits)))
        rows = grid.rows(limits)
        worst = rows.clip(min=0) @ (high_kw - mean_kw) + rows.clip(max=0) @ (low_kw - mean_kw)
        at_risk[limits] = ~(at_mean[limits] - (1 + _SLOPE_ERROR) * worst >= -tolerance[limits])
        kept = at_risk[limits].any(axis=1)
        kept_rows |= dict(zip(limits[kept].tolist(), rows[kept], strict=True))
    estimates = {}
    for slot in np.flatnonzero(at_risk.any(axis=0)).tolist():
        limits = np.flatnonzero(at_risk[:, slot])
        rows = np.array([kept_rows[limit] for limit in limits.tolist()])
        estimates[slot] = _Estimate(grid, slots[slot], limits, rows, at_mean[limits, slot])
    return estimates


def _refine(estimates: dict[int, _Estimate], mean_kw: Floats, solve: Callable[[Floats], Floats]) -> None:
    point_kw, open_slots = mean_kw.copy(), list(estimates)
    for _ in range(_MAX_POWER_FLOWS):
        wanted = {slot: estimates[slot].moment_to_solve() for slot in open_slots}
        moments = {slot: moment for slot, moment in wanted.items() if moment is not None}
        if not (open_slots := list(moments)):
            return
        for slot, moment in moments.items():
            point_kw[:, slot] = estimates[slot].load.kw_at(moment)
        headroom = solve(point_kw)
        for slot, moment in moments.items():
            estimates[slot].learn(moment, headroom[:, slot])


def _runs(mask: Bools) -> Iterator[tuple[int, int, int]]:
    """The row, the first column and the end of each run of true values."""
    rows, columns = np.nonzero(np.diff(mask, prepend=False, append=False))
    return zip(rows[::2].tolist(), columns[::2].tolist(), columns[1::2].tolist(), strict=True)


class _Piece(NamedTuple):
    """A time within one slot for which one limit is passed."""

    limit: int
    from_s: float
    to_s: float
    slot: int
    worst: tuple[bool, float, float]  # whether it is the baseline's doing, the least headroom, and its time


def _verdict(grid: Grid, horizon: Horizon, pieces: list[_Piece]) -> MomentVerdict:
    """`pieces` are in order. Those of one limit that touch make one spell."""
    found, longest_s = [], 0.0
    for row, own in groupby(pieces, key=lambda piece: piece.limit):
        spells: list[list[_Piece]] = []
        for piece in own:
            if not spells or spells[-1][-1].to_s != piece.from_s:
                spells.append([])
            spells[-1].append(piece)
        lasts_s = [round(float(spell[-1].to_s - spell[0].from_s), 3) for spell in spells]
        longest_s = max(longest_s, *lasts_s)
        long = [piece for spell, s in zip(spells, lasts_s, strict=True) if s > REDUCTION_S for piece in spell]
        if long:
            limit, (by_baseline, headroom, time_s) = grid.limits[row], min(piece.worst for piece in long)
            value = limit.value_at(float(headroom), linear=grid.linear)
            time, slots = datetime.fromtimestamp(int(time_s), horizon.zone), len({p.slot for p in long})
            violation = Violation(limit, value, time, slots, by_baseline, max(lasts_s))
            found.append((by_baseline, headroom / limit.tolerance, row, violation))
    return MomentVerdict(tuple(violation for *_, violation in sorted(found)), longest_s)
