"""Being ready to stop at any round with a plan that holds the limits."""

from dataclasses import replace

from valleyfill.chargers.planning import Action
from valleyfill.grid.base import Grid
from valleyfill.methods.base import Outcome, SolveOptions
from valleyfill.methods.exact.rounds import Rounds, Standing
from valleyfill.methods.exact.trim import trim_to_limits
from valleyfill.methods.exact.watch import HELD

DEFAULT_ROUNDS = 300
_LAST_ROUNDS = 6  # before a stop, rounds that put the limits first
NOTHING_KWH = 0.01


class Stop(Exception):
    """No more rounds may be taken. The argument is the reason."""


class SafeRounds:
    """Takes rounds while there are any left, and has the chargers set the best usable plan aside."""

    def __init__(self, rounds: Rounds, grid: Grid, control: SolveOptions) -> None:
        self._rounds, self._grid, self._control = rounds, grid, control
        self._stepped = bool(rounds.opening.min_rate_buckets)
        self._last_round = control.max_rounds or DEFAULT_ROUNDS
        self._reason = f"it reached {self._last_round} rounds"
        self._told = False
        self._best: Standing | None = None  # the plan that is set aside
        self._safe_round = -1  # the last one that ended within the limits
        self.due_kwh = 0.0  # the shortfall that fair shares have been found to need
        self.due_bound = 0.0  # the last lower bound for those shares, which a later cut would void
        self._consider()

    @property
    def fitting(self) -> Standing | None:
        """The plan that is set aside, if it shows that all the energy that is due fits."""
        best = self._best
        return best if best is not None and same_energy(best.shortfall_kwh, self.due_kwh) else None

    def step(self, margin: float) -> None:
        """One round, or Stop."""
        rounds, done = self._rounds, len(self._rounds.history)
        if not self._told and (reason := self._control.told_to_stop()):
            self._told, self._reason = True, reason
            self._last_round = min(self._last_round, done + _LAST_ROUNDS)
        ending = self._last_round - done <= _LAST_ROUNDS
        safe = self._safe_round >= max(self._last_round - _LAST_ROUNDS, 0)
        if ending and self._stepped:
            rounds.loose = (0, 0)
        if done >= self._last_round or (self._told and safe):
            raise Stop(self._reason)
        rounds.step(margin, hurry=ending and not safe)
        self._consider()

    def accept_shares(self) -> None:
        """From now on, what each car has is all that is due to it."""
        self._rounds.accept_next = True
        self.due_kwh, self.due_bound, self._best = self._rounds.sums.shortfall_kwh, 0.0, None
        self._consider()

    def settle(self, plan: Standing | None = None) -> bool:
        """Let regulators react to a plan, or to the latest. True if that voids what was known of the grid."""
        if not self._grid.settle((plan or self._rounds.standing).kw):
            return False
        self._rounds.resurvey()
        self._best, self._safe_round, self.due_bound = None, -1, 0.0
        return True

    def wind_up(self, reason: str) -> Outcome:
        """End with the better of the plan that is set aside and the latest one, cut to the limits."""
        rounds = self._rounds
        if self._best is not None:
            self.settle(self._best)
        before_kwh, fitting = rounds.standing.shortfall_kwh, self.fitting
        if fitting is not None and not rounds.keep_next and self.due_kwh <= NOTHING_KWH:
            return self._fall_back(fitting, reason)
        trim_to_limits(rounds)
        while self.settle():
            trim_to_limits(rounds)
        trimmed = rounds.standing.shortfall_kwh > before_kwh
        if (best := self._best) is not None and not _better(rounds.standing, best):
            if best is fitting:
                return self._fall_back(best, reason)
            if trimmed:
                return replace(rounds.outcome(best), stopped=reason, trimmed=True, kept=True, gap=None)
        if trimmed or rounds.action == Action.SHARE or rounds.accept_next:
            rounds.accept_next = True
            rounds.probe()
        return replace(rounds.outcome(rounds.standing), stopped=reason, trimmed=trimmed)

    def _fall_back(self, fitting: Standing, reason: str) -> Outcome:
        self._rounds.lower_bound = self.due_bound
        return replace(self._rounds.outcome(fitting), stopped=reason, kept=True)

    def _consider(self) -> None:
        """Have the chargers set their schedules aside, if they are the best usable ones so far."""
        now = self._rounds.standing
        if now.overstep > HELD or (self._stepped and self._rounds.loose != (0, 0)):
            return
        self._safe_round = len(self._rounds.history)
        if self._best is None or _better(now, self._best):
            self._best = now
            self._rounds.keep_next = True


def same_energy(shortfall_kwh: float, other_kwh: float) -> bool:
    return abs(shortfall_kwh - other_kwh) <= NOTHING_KWH + 1e-3 * other_kwh


def _better(plan: Standing, other: Standing) -> bool:
    if same_energy(plan.shortfall_kwh, other.shortfall_kwh):
        return plan.objective <= other.objective
    return plan.shortfall_kwh < other.shortfall_kwh
