"""The safe stop: after any round, `exact` can end with a plan that holds the limits."""

from dataclasses import replace

from valleyfill.chargers.planning import Action
from valleyfill.grid.base import Grid
from valleyfill.methods.base import Outcome, SolveOptions
from valleyfill.methods.exact.active_set import FEASIBLE
from valleyfill.methods.exact.iteration import Iterate, PriceIteration
from valleyfill.methods.exact.trim import trim_to_limits

DEFAULT_ROUNDS = 300
_CLOSING_ROUNDS = 6  # the last rounds before a stop, which put the limits before the objective
NEGLIGIBLE_KWH = 0.01


class EarlyStop(Exception):
    """No more rounds may be taken. The argument is the reason."""


class SafeStop:
    """Takes rounds while there are any left, and has the chargers save the best feasible plan so far."""

    def __init__(self, iteration: PriceIteration, grid: Grid, options: SolveOptions) -> None:
        self._iteration, self._grid, self._options = iteration, grid, options
        self._has_min_rates = bool(iteration.initial.min_rate_buckets)
        self._last_round = options.max_rounds or DEFAULT_ROUNDS
        self._reason = f"it reached {self._last_round} rounds"
        self._stop_requested = False
        self._best: Iterate | None = None  # the plan that the chargers have saved
        self._feasible_round = -1  # the last round that ended within the limits
        self.accepted_shortfall_kwh = 0.0  # the shortfall that sharing has found to be unavoidable
        self.accepted_bound = 0.0  # the last lower bound with that shortfall; trimming does not change it
        self._save_if_best()

    @property
    def complete_plan(self) -> Iterate | None:
        """The saved plan, if it delivers all the energy but for the accepted shortfall."""
        best = self._best
        return best if best and same_energy(best.shortfall_kwh, self.accepted_shortfall_kwh) else None

    @property
    def rounds_left(self) -> int:
        return self._last_round - len(self._iteration.history)

    def step(self, margin: float) -> None:
        """Take one round, or raise EarlyStop."""
        iteration, done = self._iteration, len(self._iteration.history)
        if not self._stop_requested and (reason := self._options.told_to_stop()):
            self._stop_requested, self._reason = True, reason
            self._last_round = min(self._last_round, done + _CLOSING_ROUNDS)
        ending = self._last_round - done <= _CLOSING_ROUNDS
        safe = self._feasible_round >= max(self._last_round - _CLOSING_ROUNDS, 0)
        if ending and self._has_min_rates:
            iteration.relaxed = (0, 0)
        if done >= self._last_round or (self._stop_requested and safe):
            raise EarlyStop(self._reason)
        iteration.step(margin, urgent=ending and not safe)
        self._save_if_best()

    def accept_shares(self) -> None:
        """Make the energy that each car now has its need from here on."""
        self._iteration.accept_next = True
        self.accepted_shortfall_kwh = self._iteration.sums.shortfall_kwh
        self.accepted_bound, self._best = 0.0, None
        self._save_if_best()

    def settle(self, plan: Iterate | None = None) -> bool:
        """Let regulators react to a plan, or to the latest. True if that has changed the grid."""
        if not self._grid.settle((plan or self._iteration.iterate).kw):
            return False
        self._iteration.reread_grid(use_load=self._iteration.active.uses_load)
        self._best, self._feasible_round, self.accepted_bound = None, -1, 0.0
        return True

    def finish_early(self, reason: str) -> Outcome:
        """End with the better of the saved plan and the latest one, trimmed to the limits."""
        iteration = self._iteration
        if self._best is not None:
            self.settle(self._best)
        before_kwh, complete_plan = iteration.iterate.shortfall_kwh, self.complete_plan
        if complete_plan and not iteration.keep_next and self.accepted_shortfall_kwh <= NEGLIGIBLE_KWH:
            return self._fall_back(complete_plan, reason)
        trim_to_limits(iteration)
        while self.settle():
            trim_to_limits(iteration)
        trimmed = iteration.iterate.shortfall_kwh > before_kwh
        if (best := self._best) is not None and not _is_better(iteration.iterate, best):
            if best is complete_plan:
                return self._fall_back(best, reason)
            if trimmed:
                return replace(iteration.outcome(best), stopped=reason, trimmed=True, kept=True, gap=None)
        if trimmed or iteration.action == Action.SHARE or iteration.accept_next:
            iteration.accept_next = True
            iteration.certify()
        return replace(iteration.outcome(iteration.iterate), stopped=reason, trimmed=trimmed)

    def finish_with_best(self, bound: float) -> Outcome:
        """End a plan that has converged, with the saved schedules if those are better than the latest.

        `bound` is a lower bound from before the minimum rates were applied, which can only raise the optimum.
        """
        iteration, best = self._iteration, self._best
        assert best is not None
        iteration.lower_bound = max(iteration.lower_bound, bound)
        latest = iteration.iterate
        is_valid = self._feasible_round == len(iteration.history)
        if is_valid and latest.objective <= (1 + self._options.tolerance) * best.objective:
            return iteration.outcome(latest)
        return replace(iteration.outcome(best), kept=True)

    def _fall_back(self, complete_plan: Iterate, reason: str) -> Outcome:
        self._iteration.lower_bound = self.accepted_bound
        return replace(self._iteration.outcome(complete_plan), stopped=reason, kept=True)

    def _save_if_best(self) -> None:
        """Have the chargers save their schedules, if they are the best feasible ones so far."""
        now = self._iteration.iterate
        if now.violation > FEASIBLE or (self._has_min_rates and self._iteration.relaxed != (0, 0)):
            return
        self._feasible_round = len(self._iteration.history)
        if self._best is None or _is_better(now, self._best):
            self._best = now
            self._iteration.keep_next = True


def same_energy(shortfall_kwh: float, other_kwh: float) -> bool:
    return abs(shortfall_kwh - other_kwh) <= NEGLIGIBLE_KWH + 1e-3 * other_kwh


def _is_better(plan: Iterate, other: Iterate) -> bool:
    if same_energy(plan.shortfall_kwh, other.shortfall_kwh):
        return plan.objective <= other.objective
    return plan.shortfall_kwh < other.shortfall_kwh
