"""The stage of `exact` in which chargers with a minimum rate choose the slots in which they are on.

A charger that is *relaxed* ignores its minimum rate. When it ceases to be, it chooses its slots by rounding
its schedule. The coordinator picks the relaxed chargers by their hash buckets, and steers them by prices.
"""

import math
from collections.abc import Callable
from itertools import count, cycle, pairwise

from valleyfill.chargers.planning import HASH_BUCKETS
from valleyfill.methods.base import INTERRUPTED
from valleyfill.methods.exact.iteration import PriceIteration
from valleyfill.methods.exact.safe_stop import NEGLIGIBLE_KWH, EarlyStop, SafeStop

_BATCHES = 8  # in which the chargers choose again
# The part of the remaining rounds that is spent on choosing again: to hold the limits, to hold them when
# shared-out energy fills them so completely that there is little hope, and to flatten the load.
_SEARCH_SHARE, _FULL_SEARCH_SHARE, _IMPROVING_SHARE = 0.6, 0.2, 0.3
_WORSE, _MAX_RETRIES = 1.2, 4  # a batch that raises the excess by this factor may try again so often
_NEAR_VIOLATION = 100  # in tolerances; a choice that comes this near to the limits is worth flattening
_PROGRESS = 0.7  # a violation that falls to this fraction in one round is still falling fast


class SlotSearch:
    def __init__(
        self, iteration: PriceIteration, safe_stop: SafeStop, margin: float, flatten: Callable[[], bool]
    ) -> None:
        """`flatten` takes rounds until they converge, and returns False if the limits do not hold."""
        self._iteration, self._safe_stop, self._margin, self._flatten = iteration, safe_stop, margin, flatten
        self._buckets = buckets = sorted(iteration.initial.min_rate_buckets)
        edges = sorted({buckets[len(buckets) * i // _BATCHES] for i in range(_BATCHES)} | {HASH_BUCKETS})
        self._batches = cycle(reversed(list(pairwise(edges))))

    def find_feasible(self) -> bool:
        """Returns whether the schedules have converged within the limits. No charger is left relaxed.

        The chargers first choose in ever smaller batches, while those that are still relaxed absorb each
        change. If that breaks a limit, the prices show where, and one batch after another chooses again.
        """
        left = len(self._buckets)
        while left := left * 3 // 5:
            self._round(relaxed=(0, self._buckets[left]))
            self._round(relaxed=(0, self._buckets[left]))
        is_full = self._safe_stop.accepted_shortfall_kwh > NEGLIGIBLE_KWH
        last_round = self._last_round(_FULL_SEARCH_SHARE if is_full else _SEARCH_SHARE)
        least_rounds, batch, retries, accepted_kw = 3, (0, 0), 0, math.inf
        while not (self._comes_near_limits(least_rounds) and self._flatten()):
            if len(self._iteration.history) >= last_round:
                return False
            excess_kw = float(self._iteration.active.excess(self._iteration.headroom, 0).clip(min=0).sum())
            # A choice cannot be undone, so a batch that has made things worse chooses once more.
            if excess_kw > _WORSE * accepted_kw and retries < _MAX_RETRIES:
                retries += 1
            else:
                batch, retries, accepted_kw = next(self._batches), 0, excess_kw
            self._round(relaxed=batch)
            least_rounds = 1
        return True

    def improve(self, good_enough: float) -> None:
        """Go on choosing until the objective is this low. The safe stop saves the best plan on the way."""
        iteration, last_round = self._iteration, self._last_round(_IMPROVING_SHARE)
        try:
            while (best := self._safe_stop.complete_plan) and best.objective > good_enough:
                if len(iteration.history) >= last_round:
                    return
                self._round(relaxed=next(self._batches))
                if self._comes_near_limits(1) and iteration.iterate.objective < best.objective:
                    self._flatten()
        except EarlyStop as stop:  # the plan had converged before this began
            if str(stop) == INTERRUPTED:
                raise

    def _last_round(self, share: float) -> float:
        return len(self._iteration.history) + share * self._safe_stop.rounds_left

    def _comes_near_limits(self, least_rounds: int) -> bool:
        """Hold every charger to its chosen slots, and take rounds for as long as the violation falls fast."""
        for taken in count(1):
            before = self._iteration.iterate.violation
            self._round(relaxed=(0, 0))
            violation = self._iteration.iterate.violation
            if violation <= _NEAR_VIOLATION or (taken >= least_rounds and violation >= _PROGRESS * before):
                break
        return violation <= _NEAR_VIOLATION

    def _round(self, relaxed: tuple[int, int]) -> None:
        self._iteration.relaxed = relaxed
        self._iteration.restore_damping()
        self._safe_stop.step(self._margin)
