"""What every method is given, and what it returns."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from threading import Event

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints
from valleyfill.chargers.planning import Prices, Slices, Step
from valleyfill.grid.base import Grid
from valleyfill.methods.paper.grouping import Grouping

INTERRUPTED = "it was interrupted"
# A limit counts as broken beyond these: they cover the rounding of schedules on links and in files.
_TOLERANCE = {"voltage": 1e-5, "rating": 1e-4}


def tolerances(grid: Grid) -> Floats:
    """[limit] How far each limit may be overstepped, in the unit of its headroom."""
    return np.array([_TOLERANCE[limit.kind] for limit in grid.limits])


@dataclass(frozen=True)
class Round:
    """Where a plan stood after one round."""

    number: int  # from 1
    peak_kw: float
    load_change: float  # the largest change of the total load in any slot, as a fraction of its mean
    undervoltage_pu: float  # the worst miss of the voltage limit in the scenario's model, or 0
    overload: float  # the worst excess over a rating, as a fraction of it, or 0
    gap: float | None
    payload_bytes: float = 0.0  # computed, for one charger, both ways, without framing


def payload_bytes(step: Step, prices: tuple[Prices, ...]) -> float:
    """The prices that a charger hears in a round, as a mean over the groups, and its schedule."""
    rows = np.mean([1 + heard.duals.any(axis=1).sum() for heard in prices])
    return float((rows * (4 if step.precise else 2) + 2) * len(prices[0].signal))


def describe_round(
    grid: Grid,
    number: int,
    before_kw: Floats,
    total_kw: Floats,
    headroom: Floats,
    gap: float | None,
    sent: float,
) -> Round:
    """`before_kw` and `total_kw` are the feeder's load [slot]; `headroom` is [limit, slot]."""
    missed = -headroom.min(axis=1)
    voltage: Bools = np.array([limit.kind == "voltage" for limit in grid.limits], dtype=bool)
    return Round(
        number=number,
        peak_kw=float(total_kw.max()),
        load_change=float(np.abs(total_kw - before_kw).max() / max(np.abs(total_kw).mean(), 1e-9)),
        undervoltage_pu=float(missed[voltage].max(initial=0)),
        overload=float(missed[~voltage].max(initial=0)),
        gap=gap,
        payload_bytes=sent,
    )


@dataclass(frozen=True)
class SolveOptions:
    """When a method must stop, and who hears of its progress."""

    max_rounds: int | None = None  # None leaves it to the method
    deadline_s: float | None = None  # on time.monotonic()
    tolerance: float = 1e-4  # `exact` ends when two rounds each move the load by less than this part of it
    interrupt: Event = field(default_factory=Event)
    on_round: Callable[[Round], None] = lambda _: None

    def told_to_stop(self) -> str | None:
        """Why the method is to wind up now, whatever its count of rounds; None to go on."""
        if self.interrupt.is_set():
            return INTERRUPTED
        if self.deadline_s is not None and time.monotonic() >= self.deadline_s:
            return "its deadline passed"
        return None


@dataclass(frozen=True)
class Duals:
    """The prices that `exact` ended with, from which a later plan on the same feeder can start."""

    signal: Floats  # [slot]
    limits: Ints  # [row] the watched limits, as indices into Grid.limits
    price: Floats  # [row, slot] for each unit of headroom

    def from_slot(self, slot: int) -> "Duals":
        return Duals(self.signal[slot:], self.limits, self.price[:, slot:])


@dataclass(frozen=True)
class Outcome:
    """How a method ended. The schedules are still with the chargers."""

    history: tuple[Round, ...] = ()
    stopped: str | None = None  # why it did not converge, as a clause
    gap: float | None = None  # the objective less its lower bound, as a fraction of the objective
    kept: bool = False  # the plan is the one that the chargers set aside, not their latest
    trimmed: bool = False  # energy was given up only to bring an unfinished plan within the limits
    relaxed: bool = False  # some chargers have a minimum rate, and the method ignores it
    prices: Duals | None = None  # of `exact`
    slices: Slices | None = None  # of `exact`
    grouping: Grouping | None = None  # of the paper's methods

    @property
    def payload_bytes_per_round(self) -> float | None:
        return float(np.mean([round_.payload_bytes for round_ in self.history])) if self.history else None
