"""Runs `exact` on the rest of the window, beside the reserved load and the cars that are still expected."""

from dataclasses import replace

import numpy as np

from valleyfill.arrays import Floats, Ints
from valleyfill.chargers.base import ANY_SLICE_ROWS
from valleyfill.chargers.combined import CombinedPlanners
from valleyfill.chargers.model.planners import ModelPlanners
from valleyfill.chargers.planning import Action, Planners, Prices, Step, Sums, join_sums
from valleyfill.grid.base import Flow, Grid
from valleyfill.methods import exact
from valleyfill.methods.base import Duals, Outcome, Round, SolveOptions
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon

_TOLERANCE = 1e-3  # of the load's flatness, not of the limits; the next arrival moves it by more


class RemainingGrid:
    """A `Grid` over the slots from `first_slot` on, in which reserved load is part of the baseline."""

    def __init__(self, whole: Grid, first_slot: int, reserved_kw: Floats, uncertain_headroom: Floats) -> None:
        """`reserved_kw` [point, slot] and `uncertain_headroom` [limit, slot] are over the whole window."""
        self.points, self.limits = whole.points, whole.limits
        self.tree, self.linear, self.couples_phases = whole.tree, whole.linear, whole.couples_phases
        self.first_slot = first_slot
        self.baseline_kw: Floats = (whole.baseline_kw + reserved_kw.sum(axis=0))[first_slot:]
        self._whole, self._reserved_kw, self._uncertain = whole, reserved_kw, uncertain_headroom

    def rows(self, limits: Ints) -> Floats:
        return self._whole.rows(limits)

    def headroom(self, point_kw: Floats) -> Floats:
        return (self._whole.headroom(self._window(point_kw)) - self._uncertain)[:, self.first_slot :]

    def settle(self, point_kw: Floats) -> bool:
        return self._whole.settle(self._window(point_kw))

    def flow(self, point_kw: Floats) -> Flow:
        flow = self._whole.flow(self._window(point_kw))
        return Flow(flow.voltage_pu[:, self.first_slot :], flow.relative_flow[:, self.first_slot :])

    def _window(self, point_kw: Floats) -> Floats:
        return self._reserved_kw + np.pad(point_kw, ((0, 0), (self.first_slot, 0)))


class _NoRoom(Exception):
    """The real cars and the expected ones do not fit together."""


class _WithExpected(CombinedPlanners):
    """The real cars and the expected ones. It stops a plan in which the real ones would have to go short."""

    def update(self, step: Step, prices: tuple[Prices, ...]) -> Sums:
        if step.action != Action.FLATTEN:
            raise _NoRoom
        # In turn, since threads would only slow these two down.
        return join_sums([part.update(step, prices) for part in self._parts])


def solve_remaining(
    grid: RemainingGrid,
    window: Horizon,
    planners: Planners,
    expected: Fleet,
    options: SolveOptions,
    warm: Duals | None,
) -> Outcome:
    """If the expected cars do not fit, their load only raises the price of later slots, and uses no limit."""
    options = replace(options, tolerance=_TOLERANCE)
    if not expected.ids:
        return exact.solve(grid, planners, options, warm)
    rest = window.from_slot(grid.first_slot)
    expected_planners = ModelPlanners(expected, rest, grid.points, slice_rows=ANY_SLICE_ROWS)
    tried: list[Round] = []
    try:
        return exact.solve(
            grid, _WithExpected([planners, expected_planners]), replace(options, on_round=tried.append), warm
        )
    except _NoRoom:
        grid.baseline_kw = grid.baseline_kw + expected_planners.finish().kw.sum(axis=0)
    outcome = exact.solve(grid, planners, options)
    return replace(outcome, history=(*tried, *outcome.history))
