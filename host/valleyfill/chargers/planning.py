"""All that a method may say to the chargers, and all that it hears back.

Prices go out, and sums for each connection point come back. Power is in kW. Where energy meets a price it
is in kW x slots. `model.py` is the plainest statement of what a charger does with each order.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

import numpy as np

from valleyfill.arrays import Floats, Ints

HASH_BUCKETS = 256  # each charger has a fixed lot below this, drawn from its id


class Action(IntEnum):
    """What a charger does with its price, `signal + coefficients @ duals`, in one round."""

    FLATTEN = 0  # step against the price, and project onto its rates, stay and energy
    SHARE = 1  # the same, but it may fall short of its energy, at a cost of shortfall^2 / (2 need)
    TRIM = 2  # give up the fraction `price` of its power in each slot, for good


@dataclass(frozen=True)
class Step:
    """How every charger takes one round."""

    size: float  # a charger's own step is size * rating_kw ** exponent; 0 moves nobody
    exponent: int = 1  # 1 or 2
    shrink: float = 1.0  # the paper's tau
    action: Action = Action.FLATTEN
    accept: bool = False  # first lower each need to the energy that its schedule now has
    keep: bool = False  # first set the schedules aside, for finish(kept=True)
    # A charger with a minimum rate ignores it while loose[0] <= lot < loose[1]. On leaving that range it
    # chooses, from its schedule, the slots in which it will be on.
    relaxed: tuple[int, int] = (0, HASH_BUCKETS)
    bound: bool = False  # report the cost of the cheapest schedule
    precise: bool = False  # send prices as 32-bit floats, at twice the bytes


@dataclass(frozen=True)
class Slices:
    """Each connection point's slice of the grid model: the paper's D_{d,i}, one number for each row."""

    group: Ints  # [point] whose prices it hears, counted from 0
    coefficients: Floats  # [point, row] at most Planners.slice_rows rows


@dataclass(frozen=True)
class Prices:
    """What one group hears in one round. Rows of zeros are never sent."""

    signal: Floats  # [slot]
    duals: Floats  # [row, slot] as many rows as the slices have


@dataclass(frozen=True)
class Sums:
    """What comes back. A silent charger counts with its last schedule, and as unable to move."""

    kw: Floats  # [point, slot]
    free_kw: Floats  # [point, slot] the ratings of the chargers that are strictly between their bounds
    change: float  # the squared change of this round, in rates normalized by each charger's rating
    shortfall_kwh: float  # against the needs that the plan began with
    cheapest: float  # with Step.bound: the least that the present needs could cost at these prices

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.kw + other.kw,
            self.free_kw + other.free_kw,
            self.change + other.change,
            self.shortfall_kwh + other.shortfall_kwh,
            self.cheapest + other.cheapest,
        )


@dataclass(frozen=True)
class InitialState:
    """What the chargers say of themselves when a plan begins. A rating is a charger's highest max_kw."""

    sums: Sums
    rating_kw: Floats  # [point] the sum of the ratings
    rating_squared: Floats  # [point] the sum of their squares
    slice_rows: int  # the most rows that every charger can hold
    min_rate_buckets: frozenset[int]  # the lots of the chargers that have a minimum rate


@dataclass(frozen=True)
class Schedules:
    """Each charger's own results. They are reported once, after the method has ended."""

    ids: tuple[str, ...]
    kw: Floats  # [charger, slot]
    uncontrolled_kw: Floats  # [charger, slot] at full rate from arrival
    shortfall_kwh: Floats  # [charger]
    silent: tuple[str, ...] = ()  # those that did not answer at the end; `kw` is the last heard of them


@dataclass(frozen=True)
class BoardFigures:
    """The `boards` entry of summary.json."""

    count: int
    runtime: str
    kernel: str
    heap_limit_bytes: int
    peak_heap_bytes: int
    bytes_per_round: float


class Planners(Protocol):
    """The chargers of one plan. They were told the horizon, and each one's point, when they were made."""

    def begin(self, *, empty: bool = False) -> InitialState:
        """Start afresh, with no slice: with each need spread evenly, or with `empty` schedules."""

    def set_slices(self, slices: Slices) -> None:
        """Replace the slices. Links carry only what differs from the last ones."""

    def update(self, step: Step, prices: tuple[Prices, ...]) -> Sums:
        """One round, with `prices` for each group."""

    def finish(self, *, kept: bool = False) -> Schedules:
        """The schedules as they stand, or as they were last set aside."""

    def figures(self) -> BoardFigures | None:
        """What the boards measured since `begin`; None where there are no boards."""


def to_levels(values: Floats) -> tuple[Floats, Floats, Floats]:
    """Prices [..., slot] as links carry them: `low + unit * level`, with 16-bit levels. Returns all three."""
    low = values.min(axis=-1, keepdims=True).astype(np.float32).astype(np.float64)
    span = (values.max(axis=-1, keepdims=True) - low).clip(min=0)
    unit = (span / 0xFFFF).astype(np.float32).astype(np.float64)
    levels = np.divide(values - low, unit, out=np.zeros_like(values), where=unit > 0)
    return low, unit, levels.round().clip(0, 0xFFFF)


def point_prices(slices: Slices, prices: tuple[Prices, ...], *, precise: bool) -> Floats:
    """[point, slot] The price that the chargers at each point arrive at, after the link's rounding."""

    def as_sent(values: Floats) -> Floats:
        if precise:
            return values.astype(np.float32).astype(np.float64)
        low, unit, levels = to_levels(values)
        return low + unit * levels

    coefficients = slices.coefficients.astype(np.float32).astype(np.float64)
    result = np.empty((len(slices.group), len(prices[0].signal)))
    order = np.argsort(slices.group, kind="stable")
    members = np.split(order, np.searchsorted(slices.group[order], np.arange(1, len(prices))))
    for points, heard in zip(members, prices, strict=True):
        result[points] = as_sent(heard.signal) + coefficients[points] @ as_sent(heard.duals)
    return result


def no_slices(points: int) -> Slices:
    """One group and no rows, as after `begin`."""
    return Slices(np.zeros(points, dtype=np.intp), np.zeros((points, 0)))
