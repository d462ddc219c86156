"""The course of an `exact` plan: flatten, share out any shortfall, and choose slots."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from valleyfill.chargers.planning import HASH_BUCKETS, Action, Planners
from valleyfill.grid.base import Grid
from valleyfill.methods.base import Duals, Outcome, SolveOptions
from valleyfill.methods.exact.rounds import Rounds
from valleyfill.methods.exact.stopping import NOTHING_KWH, SafeRounds, Stop, same_energy
from valleyfill.methods.exact.trim import trim_to_limits
from valleyfill.methods.exact.watch import HELD

_MARGIN = 0.3  # left under each limit, in tolerances
_SHARE_MARGIN = 1.0  # wider, so that the energy granted leaves some room for flattening it
_MOST_SHARE_ROUNDS = 60  # by then the shares are settled, and what still oversteps a limit is cut
_PATIENCE = 12  # rounds without headway on the limits before the demand is taken not to fit
_FULL_PATIENCE = 48  # the same where some round has shown that it does
_TRIFLE = 5  # an overstep that is cut from cars which are short anyway, if rounds do not mend it
_TRIFLE_COST = 1.02  # unless the shortfall grows by more than this, and a plan is at hand that needs no cut
_SECOND_THOUGHTS, _BATCHES = 3, 6  # times that slots may be chosen again, and in how many batches
_CRAMPED = "the limits leave too little room to flatten the load any further"


def solve(grid: Grid, chargers: Planners, control: SolveOptions, warm: Duals | None = None) -> Outcome:
    """Plan the flattest load that holds the limits. Whenever it stops, the plan holds them."""
    return _Plan(grid, chargers, control, warm).run()


class _Plan:
    def __init__(self, grid: Grid, chargers: Planners, control: SolveOptions, warm: Duals | None) -> None:
        self._still = control.tolerance
        self._rounds = Rounds(grid, chargers, control)
        if warm is not None:
            self._rounds.resume(warm)
        self._lots = sorted(self._rounds.opening.min_rate_buckets)
        self._safe = SafeRounds(self._rounds, grid, control)

    def run(self) -> Outcome:
        rounds = self._rounds
        try:
            self._converge()
            if self._lots:
                self._choose_slots()
            while self._safe.settle():
                self._converge()
        except Stop as stop:
            outcome = self._safe.wind_up(str(stop))
            # Fair shares use up a limit by their nature, so for them a small gap has to do.
            cramped = outcome.stopped == _CRAMPED and self._safe.due_kwh > NOTHING_KWH and not outcome.trimmed
            close = outcome.gap is not None and outcome.gap <= self._still
            return replace(outcome, stopped=None) if cramped and close else outcome
        return rounds.outcome(rounds.standing)

    def _converge(self) -> None:
        rounds = self._rounds
        shared = False
        while not self._flatten(2 * _PATIENCE if shared else _PATIENCE):
            if shared and rounds.standing.overstep <= _TRIFLE:
                trim_to_limits(rounds)
                rounds.probe()
                if (
                    self._safe.fitting is None
                    or rounds.sums.shortfall_kwh <= _TRIFLE_COST * self._safe.due_kwh
                ):
                    return
            if self._safe.fitting is not None:
                raise Stop(_CRAMPED)
            shared, flat_kw = True, rounds.total_kw
            self._share()
            if np.abs(rounds.total_kw - flat_kw).max() <= 10 * self._still * np.abs(flat_kw).mean():
                rounds.probe()  # so little had to give way that the load is still flat
                return

    def _flatten(self, patience: int) -> bool:
        """Rounds until the load is flat. False once they make no headway on the limits."""
        rounds = self._rounds
        oversteps: list[float] = []
        while True:
            self._safe.step(_MARGIN)
            if len(rounds.history) == 1:  # regulators start where the baseline alone leaves them
                self._safe.settle()
            self._safe.due_bound = rounds.lower_bound
            oversteps.append(rounds.standing.overstep)
            if oversteps[-1] <= HELD:
                if self._settled(len(oversteps)):
                    return True
            elif self._safe.fitting is not None:
                if _stalled(oversteps, _FULL_PATIENCE):
                    return False
            elif rounds.proved_impossible or _stalled(oversteps, patience):
                if not self._safe.settle():
                    return False
                oversteps.clear()

    def _settled(self, taken: int) -> bool:
        """The load has been still for two rounds with a small gap, or for eight without.

        The gap may stay open: the bound knows no minimum rate, and it is loose where a limit that leaves no
        room at all has a price far above what is needed.
        """
        rounds = self._rounds
        gap = rounds.gap(rounds.standing.objective - rounds.margin_cost)
        calm = 2 if gap <= self._still / 5 or rounds.loose != (0, HASH_BUCKETS) else 8
        return taken >= calm and all(last.load_change <= self._still for last in rounds.history[-calm:])

    def _share(self) -> None:
        """Find the fairest shortfalls, and make what is left each car's need."""
        rounds = self._rounds
        rounds.restart(Action.SHARE)
        calm = 0
        for _ in range(_MOST_SHARE_ROUNDS):
            before, before_kwh = rounds.sums.kw.sum(axis=1), rounds.sums.shortfall_kwh
            self._safe.step(_SHARE_MARGIN)
            energy = rounds.sums.kw.sum(axis=1)
            # The deeper the shortfall, the less its last digits matter.
            short = rounds.sums.shortfall_kwh
            accuracy = self._still + 0.02 * short / (short + energy.sum() + 1)
            still = (np.abs(energy - before) <= accuracy * energy + NOTHING_KWH / 10).all()
            still &= short <= NOTHING_KWH or (same_energy(short, before_kwh) and not rounds.gathering_pace)
            calm = calm + 1 if still and rounds.watch.overstep(rounds.headroom, _SHARE_MARGIN) <= HELD else 0
            if calm == 2:
                if not self._safe.settle():  # regulators may yet make room
                    break
                calm = 0
        else:
            trim_to_limits(rounds)
        self._safe.accept_shares()
        rounds.restart(Action.FLATTEN)

    def _choose_slots(self) -> None:
        """Chargers with a minimum rate choose in ever smaller batches, and the rest absorb each change.

        If what they chose does not fit, the prices now show where, and batch after batch chooses again.
        """
        lots = [*self._lots, HASH_BUCKETS]
        left = len(self._lots)
        while left := left * 3 // 5:
            self._loosen(0, lots[left])
        for _ in range(_SECOND_THOUGHTS):
            self._rounds.loose = (0, 0)
            if self._flatten(_PATIENCE // 2):
                return
            edges = sorted({lots[len(self._lots) * i // _BATCHES] for i in range(_BATCHES + 1)})
            for first, end in pairwise(edges):
                self._loosen(first, end)
        self._rounds.loose = (0, 0)
        self._converge()

    def _loosen(self, first: int, end: int) -> None:
        self._rounds.loose = (first, end)
        self._safe.step(_MARGIN)
        self._safe.step(_MARGIN)


def _stalled(oversteps: list[float], patience: int) -> bool:
    earlier, recent = oversteps[:-patience], oversteps[-patience:]
    return bool(earlier) and min(recent) > max(HELD, 0.7 * min(earlier))
