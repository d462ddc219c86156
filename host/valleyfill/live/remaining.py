"""`exact` on the rest of the night, around what is reserved and with room for cars to come."""

from dataclasses import replace

import numpy as np

from valleyfill.arrays import Floats, Ints
from valleyfill.chargers.combined import join_openings
from valleyfill.chargers.model.planners import ModelPlanners
from valleyfill.chargers.planning import (
    Action,
    BoardFigures,
    InitialState,
    Planners,
    Prices,
    Schedules,
    Slices,
    Step,
    Sums,
)
from valleyfill.grid.base import Flow, Grid
from valleyfill.methods import exact
from valleyfill.methods.base import Duals, Outcome, Round, SolveOptions
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon

_ANY_SLICE = 0xFFFF
_TOLERANCE = 1e-3  # of the load's flatness, not of the limits; the next arrival moves it by more


class Remaining:
    """A `Grid` over the slots from `first_slot` on, in which reserved load is part of the baseline."""

    def __init__(self, whole: Grid, first_slot: int, reserved_kw: Floats, unsure_headroom: Floats) -> None:
        """`reserved_kw` [point, slot] and `unsure_headroom` [limit, slot] are over the whole night."""
        self.points, self.limits, self.tree, self.linear = (
            whole.points,
            whole.limits,
            whole.tree,
            whole.linear,
        )
        self.first_slot = first_slot
        self.baseline_kw: Floats = (whole.baseline_kw + reserved_kw.sum(axis=0))[first_slot:]
        self._whole, self._reserved_kw, self._unsure = whole, reserved_kw, unsure_headroom

    def rows(self, limits: Ints) -> Floats:
        return self._whole.rows(limits)

    def headroom(self, point_kw: Floats) -> Floats:
        return (self._whole.headroom(self._night(point_kw)) - self._unsure)[:, self.first_slot :]

    def settle(self, point_kw: Floats) -> bool:
        return self._whole.settle(self._night(point_kw))

    def flow(self, point_kw: Floats) -> Flow:
        flow = self._whole.flow(self._night(point_kw))
        return Flow(flow.voltage_pu[:, self.first_slot :], flow.loading[:, self.first_slot :])

    def _night(self, point_kw: Floats) -> Floats:
        return self._reserved_kw + np.pad(point_kw, ((0, 0), (self.first_slot, 0)))


class _NoRoom(Exception):
    """The real cars and the expected ones do not fit together."""


class _WithExpected:
    """`Planners` in which made-up cars plan beside the real ones, but never take energy from them."""

    def __init__(self, real: Planners, expected: ModelPlanners) -> None:
        self._real, self._expected = real, expected

    def begin(self, *, empty: bool = False) -> InitialState:
        return join_openings([self._real.begin(empty=empty), self._expected.begin(empty=empty)])

    def set_slices(self, slices: Slices) -> None:
        self._real.set_slices(slices)
        self._expected.set_slices(slices)

    def update(self, step: Step, prices: tuple[Prices, ...]) -> Sums:
        if step.action != Action.FLATTEN:
            raise _NoRoom
        return self._real.update(step, prices) + self._expected.update(step, prices)

    def finish(self, *, kept: bool = False) -> Schedules:
        return self._real.finish(kept=kept)

    def figures(self) -> BoardFigures | None:
        return self._real.figures()


def solve_remaining(
    grid: Remaining,
    night: Horizon,
    planners: Planners,
    expected: Fleet,
    control: SolveOptions,
    warm: Duals | None,
) -> Outcome:
    """Where the expected cars do not fit, their load only makes later slots dearer, and meets no limit."""
    control = replace(control, tolerance=_TOLERANCE)
    if not expected.ids:
        return exact.solve(grid, planners, control, warm)
    first = grid.first_slot
    rest = replace(night, start_s=night.start_s + first * night.slot_s, slots=night.slots - first)
    made_up = ModelPlanners(expected, rest, grid.points, slice_rows=_ANY_SLICE)
    tried: list[Round] = []
    try:
        return exact.solve(
            grid, _WithExpected(planners, made_up), replace(control, on_round=tried.append), warm
        )
    except _NoRoom:
        grid.baseline_kw = grid.baseline_kw + made_up.finish().kw.sum(axis=0)
    outcome = exact.solve(grid, planners, control)
    return replace(outcome, history=(*tried, *outcome.history))
