"""The stages of `exact`: flatten the load, share out any shortfall, and apply the minimum rates."""

from dataclasses import replace

import numpy as np

from valleyfill.chargers.planning import HASH_BUCKETS, Action, Planners
from valleyfill.grid.base import Grid
from valleyfill.methods.base import Duals, Outcome, SolveOptions
from valleyfill.methods.exact.active_set import FEASIBLE
from valleyfill.methods.exact.iteration import PriceIteration
from valleyfill.methods.exact.safe_stop import NEGLIGIBLE_KWH, EarlyStop, SafeStop, same_energy
from valleyfill.methods.exact.slot_search import SlotSearch
from valleyfill.methods.exact.trim import trim_to_limits

_MARGIN = 0.3  # the headroom that the rounds aim for at each limit, in tolerances
_SHARE_MARGIN = 1.0  # wider, so that the energy granted leaves some room for flattening it
_MAX_SHARE_ROUNDS = 60  # by then the shares are steady, and what still breaks a limit is trimmed
_PATIENCE = 12  # rounds without progress on the limits before the demand is taken not to fit
_FEASIBLE_PATIENCE = 48  # the same once some round has shown that it does fit
_SMALL_VIOLATION = 5  # in tolerances; if rounds leave no more than this after sharing, it is trimmed away
_MAX_SHORTFALL_GROWTH = 1.02  # if that trim adds more to the shortfall, a saved plan is preferred
_ROUGHNESS = 40  # if minimum rates raise the objective by more tolerances, better slots are sought
_NO_ROOM = "the limits leave too little room to flatten the load any further"


def solve(grid: Grid, chargers: Planners, options: SolveOptions, warm: Duals | None = None) -> Outcome:
    """Minimize the objective within the limits. Whenever it stops, the cars break no limit."""
    return _Stages(grid, chargers, options, warm).run()


class _Stages:
    def __init__(self, grid: Grid, chargers: Planners, options: SolveOptions, warm: Duals | None) -> None:
        self._tolerance = options.tolerance
        self._iteration = PriceIteration(grid, chargers, options)
        if warm is not None:
            self._iteration.resume(warm)
        self._linear = grid.linear
        self._safe_stop = SafeStop(self._iteration, grid, options)

    def run(self) -> Outcome:
        iteration = self._iteration
        try:
            self._converge()
            if iteration.initial.min_rate_buckets and (outcome := self._apply_minimum_rates()):
                return outcome
            while self._safe_stop.settle():
                self._converge()
        except EarlyStop as stop:
            outcome = self._safe_stop.finish_early(str(stop))
            # Shared-out energy fills a limit completely, so there a small gap has to count as convergence.
            shared = self._safe_stop.accepted_shortfall_kwh > NEGLIGIBLE_KWH
            no_room = outcome.stopped == _NO_ROOM and shared and not outcome.trimmed
            close = outcome.gap is not None and outcome.gap <= self._tolerance
            return replace(outcome, stopped=None) if no_room and close else outcome
        return iteration.outcome(iteration.iterate)

    def _apply_minimum_rates(self) -> Outcome | None:
        """The final outcome, or None if the latest schedules are still to be settled with the grid."""
        iteration, safe_stop = self._iteration, self._safe_stop
        bound, shortfall_kwh = iteration.lower_bound, safe_stop.accepted_shortfall_kwh
        good_enough = (1 + _ROUGHNESS * self._tolerance) * iteration.iterate.objective
        search = SlotSearch(iteration, safe_stop, _MARGIN, lambda: self._flatten(_PATIENCE // 3))
        if not search.find_feasible():
            self._converge()
            return None
        if not self._linear:  # a saved plan and an earlier bound may both rest on another model of the grid
            return None
        if shortfall_kwh <= NEGLIGIBLE_KWH:
            search.improve(good_enough)
        return safe_stop.finish_with_best(bound)

    def _converge(self) -> None:
        iteration = self._iteration
        shared = False
        while not self._flatten(2 * _PATIENCE if shared else _PATIENCE):
            if shared and iteration.iterate.violation <= _SMALL_VIOLATION:
                trim_to_limits(iteration)
                iteration.certify()
                most_kwh = _MAX_SHORTFALL_GROWTH * self._safe_stop.accepted_shortfall_kwh
                if self._safe_stop.complete_plan is None or iteration.sums.shortfall_kwh <= most_kwh:
                    return
            if self._safe_stop.complete_plan is not None:
                raise EarlyStop(_NO_ROOM)
            if iteration.active.uses_load:  # give up the limits that need load before any car's energy
                iteration.reread_grid(use_load=False)
                iteration.restart(Action.FLATTEN)
                continue
            shared, flat_kw = True, iteration.total_kw
            self._share()
            if np.abs(iteration.total_kw - flat_kw).max() <= 10 * self._tolerance * np.abs(flat_kw).mean():
                iteration.certify()  # so little energy was given up that the load is still flat
                return

    def _flatten(self, patience: int) -> bool:
        """Take rounds until they converge. Returns False once they make no progress on the limits."""
        iteration = self._iteration
        violations: list[float] = []
        while True:
            self._safe_stop.step(_MARGIN)
            if len(iteration.history) == 1:  # regulators start where the baseline alone leaves them
                self._safe_stop.settle()
            self._safe_stop.accepted_bound = iteration.lower_bound
            violations.append(iteration.iterate.violation)
            if violations[-1] <= FEASIBLE:
                if self._has_converged(len(violations)):
                    return True
            elif self._safe_stop.complete_plan is not None:
                if _stalled(violations, _FEASIBLE_PATIENCE):
                    return False
            elif iteration.proved_impossible or _stalled(violations, patience):
                if not self._safe_stop.settle():
                    return False
                violations.clear()

    def _has_converged(self, taken: int) -> bool:
        """Whether the load has been steady for two rounds with a small gap, or for eight without.

        The gap may stay open: the bound ignores minimum rates, and it is weak where a limit that leaves no
        room at all has a price far above what is needed.
        """
        iteration = self._iteration
        gap = iteration.gap(iteration.iterate.objective - iteration.margin_cost)
        steady_rounds = 2 if gap <= self._tolerance / 5 or iteration.relaxed != (0, HASH_BUCKETS) else 8
        recent = iteration.history[-steady_rounds:]
        return taken >= steady_rounds and all(round_.load_change <= self._tolerance for round_ in recent)

    def _share(self) -> None:
        """Find the fairest shortfalls, and make what is left each car's need."""
        iteration = self._iteration
        iteration.restart(Action.SHARE)
        steady_rounds = 0
        for _ in range(_MAX_SHARE_ROUNDS):
            before, before_kwh = iteration.sums.kw.sum(axis=1), iteration.sums.shortfall_kwh
            self._safe_stop.step(_SHARE_MARGIN)
            energy = iteration.sums.kw.sum(axis=1)
            # The deeper the shortfall, the less its last digits matter.
            short = iteration.sums.shortfall_kwh
            accuracy = self._tolerance + 0.02 * short / (short + energy.sum() + 1)
            steady = (np.abs(energy - before) <= accuracy * energy + NEGLIGIBLE_KWH / 10).all()
            if short > NEGLIGIBLE_KWH:
                steady &= same_energy(short, before_kwh) and not iteration.step_is_growing
            steady &= iteration.active.violation(iteration.headroom, _SHARE_MARGIN) <= FEASIBLE
            steady_rounds = steady_rounds + 1 if steady else 0
            if steady_rounds == 2:
                if not self._safe_stop.settle():  # regulators may yet make room
                    break
                steady_rounds = 0
        else:
            trim_to_limits(iteration)
        self._safe_stop.accept_shares()
        iteration.restart(Action.FLATTEN)


def _stalled(violations: list[float], patience: int) -> bool:
    earlier, recent = violations[:-patience], violations[-patience:]
    return bool(earlier) and min(recent) > max(FEASIBLE, 0.7 * min(earlier))
