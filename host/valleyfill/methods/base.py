"""What every method is given, and what it returns."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from threading import Event

import numpy as np

from valleyfill.arrays import Floats, Ints
from valleyfill.chargers.planning import Prices, Slices, Step
from valleyfill.grid.base import Grid
from valleyfill.methods.paper.grouping import Grouping
from valleyfill.problem.objective import FlatLoad, Objective

INTERRUPTED = "it was interrupted"


def tolerances(grid: Grid) -> Floats:
    """[limit] The violation beyond which each limit counts as broken, in the unit of its headroom."""
    return np.array([limit.tolerance for limit in grid.limits])


def attainable_headroom(grid: Grid, *, use_load: bool) -> Floats:
    """[limit, slot] The most headroom that a plan can be asked to leave, which is that of the baseline alone.

    So where the baseline breaks a limit, the cars must only make it no worse. With `use_load`, a limit
    that is held by charging more (`Limit.needs_load`) must be made to hold, so its result is infinite.
    """
    headroom = grid.headroom(np.zeros((len(grid.points), len(grid.baseline_kw))))
    needs_load = np.array([use_load and limit.needs_load for limit in grid.limits], dtype=bool)
    return np.where(needs_load[:, None] & (headroom < 0), np.inf, headroom)


@dataclass(frozen=True)
class Round:
    """The state of a plan after one round, in which prices go out and the chargers' schedules come back."""

    number: int  # from 1
    peak_kw: float
    load_change: float  # the largest change of the total load in any slot, as a fraction of its mean
    undervoltage_pu: float  # the worst violation of a voltage limit in the problem's model, or 0
    overload: float  # the worst excess over a rating, as a fraction of it, or 0
    gap: float | None  # as in Outcome
    payload_bytes: float = 0.0  # what one charger would receive and send, without the frames around it


def payload_bytes(step: Step, prices: tuple[Prices, ...]) -> float:
    """The size of the prices that a charger receives in a round, averaged over groups, and of its reply."""
    rows = np.mean([1 + group.duals.any(axis=1).sum() for group in prices])
    return float((rows * (4 if step.precise else 2) + 2) * len(prices[0].signal))


def describe_round(
    grid: Grid, number: int, before_kw: Floats, total_kw: Floats, headroom: Floats, sent_bytes: float
) -> Round:
    """`before_kw` and `total_kw` are the feeder's load [slot]; `headroom` is [limit, slot]."""
    violation = -headroom.min(axis=1)
    voltage = np.array([limit.kind == "voltage" for limit in grid.limits], dtype=bool)
    return Round(
        number=number,
        peak_kw=float(total_kw.max()),
        load_change=float(np.abs(total_kw - before_kw).max() / max(np.abs(total_kw).mean(), 1e-9)),
        undervoltage_pu=float(violation[voltage].max(initial=0)),
        overload=float(violation[~voltage].max(initial=0)),
        gap=None,
        payload_bytes=sent_bytes,
    )


@dataclass(frozen=True)
class SolveOptions:
    """What a method minimizes, when it must stop, and where it reports its progress."""

    max_rounds: int | None = None  # None leaves it to the method
    deadline_s: float | None = None  # on the clock `now`
    tolerance: float = 1e-4  # `exact` ends when rounds move the load by less than this fraction of its mean
    interrupt: Event = field(default_factory=Event)
    on_round: Callable[[Round], None] = lambda _: None
    objective: Objective = field(default_factory=FlatLoad)
    now: Callable[[], float] = time.monotonic

    def told_to_stop(self) -> str | None:
        """The reason why the method must finish now, however few rounds it has taken; None to go on."""
        if self.interrupt.is_set():
            return INTERRUPTED
        if self.deadline_s is not None and self.now() >= self.deadline_s:
            return "its deadline passed"
        return None


@dataclass(frozen=True)
class Duals:
    """The prices that `exact` ended with, from which a later plan on the same feeder can start."""

    signal: Floats  # [slot]
    limits: Ints  # [row] the limits of the active set, as indices into Grid.limits
    price: Floats  # [row, slot] for each unit of headroom

    def from_slot(self, slot: int) -> "Duals":
        return Duals(self.signal[slot:], self.limits, self.price[:, slot:])


@dataclass(frozen=True)
class Outcome:
    """How a method ended. The schedules are still with the chargers."""

    history: tuple[Round, ...] = ()
    stopped: str | None = None  # why it did not converge, as a clause
    gap: float | None = None  # the objective less its lower bound, as a fraction of the objective
    kept: bool = False  # the plan is an earlier one that the chargers saved, and not their latest
    trimmed: bool = False  # energy was given up only to bring an unfinished plan within the limits
    relaxed: bool = False  # some chargers have a minimum rate, and the method ignores it
    prices: Duals | None = None  # of `exact`
    slices: Slices | None = None  # of `exact`
    grouping: Grouping | None = None  # of the paper's methods

    @property
    def payload_bytes_per_round(self) -> float | None:
        return float(np.mean([round_.payload_bytes for round_ in self.history])) if self.history else None
