"""All that a method may say to the chargers' planners, and all that it hears back.

Prices go out, and sums come back for each connection point, which is a bus that has chargers. Power is in kW.
Where energy meets a price, it is in kW x slots. `model/planners.py` is the plainest statement of what a
charger does with each step.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from enum import IntEnum
from itertools import chain
from typing import Annotated, Any, Protocol

import numpy as np
from pydantic import Field

from valleyfill.arrays import Floats, Ints
from valleyfill.chargers.encoding import Amount, Count, Doubles1, Doubles2, Ids, Indices, Singles2, one_of

# A hash of its id puts each charger in one of these buckets, so that a step can address a part of the fleet.
HASH_BUCKETS = 256


class Action(IntEnum):
    """What a charger does in one round with its price, which is `signal + coefficients @ duals`."""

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
    keep: bool = False  # first save the schedules, so that finish(kept=True) can return them
    # Chargers in this range of hash buckets (first, end) ignore their minimum rate. When a charger leaves the
    # range, it chooses from its schedule the slots in which it will be on.
    relaxed: Annotated[tuple[int, int], Field(alias="loose")] = (0, HASH_BUCKETS)
    bound: bool = False  # report the cost of the cheapest schedule
    precise: bool = False  # send prices as 32-bit floats, at twice the bytes


@dataclass(frozen=True)
class Slices:
    """Each point's slice of the grid model: how much its load weighs on each priced limit (D_{d,i})."""

    group: Indices  # [point] the group whose prices it hears, counted from 0
    coefficients: Singles2  # [point, row] at most InitialState.slice_rows rows

    @classmethod
    def empty(cls, points: int) -> "Slices":
        """One group and no rows, as after `begin`."""
        return cls(np.zeros(points, dtype=np.intp), np.zeros((points, 0)))

    def copied(self, most_rows: int) -> "Slices":
        """A copy that the method cannot change any more, for chargers that hold so many rows."""
        if self.coefficients.shape[1] > most_rows:
            raise ValueError(f"a slice holds at most {most_rows} rows")
        return Slices(self.group.copy(), self.coefficients.copy())


@dataclass(frozen=True)
class Prices:
    """What one group of points hears in one round. Rows of zeros are never sent."""

    signal: Floats  # [slot]
    duals: Floats  # [row, slot] as many rows as the slices have


@dataclass(frozen=True)
class Sums:
    """The reply to a round. A silent charger counts with its last schedule, and as unable to move.

    Every field adds up over chargers, and every array has the point as its first axis.
    """

    kw: Singles2  # [point, slot]
    free_kw: Singles2  # [point, slot] the ratings of the chargers that are strictly between their bounds
    change: Amount  # the squared change of this round, in rates normalized by each charger's rating
    shortfall_kwh: Amount  # against the needs that the plan began with
    cheapest: float  # with Step.bound: the least that the present needs could cost at these prices

    @classmethod
    def zero(cls, points: int, slots: int) -> "Sums":
        return cls(
            np.zeros((points, slots)), np.zeros((points, slots)), change=0, shortfall_kwh=0, cheapest=0
        )


@dataclass(frozen=True)
class InitialState:
    """What the chargers say of themselves when a plan begins. A rating is a charger's highest max_kw."""

    sums: Annotated[Sums, one_of(sums=Sums)]
    rating_kw: Doubles1  # [point] the sum of the ratings
    rating_squared: Doubles1  # [point] the sum of their squares
    slice_rows: Count  # the most rows that every charger can hold
    # The hash buckets of the chargers that have a minimum rate, in rising order.
    min_rate_buckets: Annotated[
        tuple[Annotated[Count, Field(lt=HASH_BUCKETS)], ...], Field(alias="stepped_lots")
    ]

    @classmethod
    def of(
        cls, sums: Sums, point: Ints, rating_kw: Floats, rows: int, buckets: Sequence[int]
    ) -> "InitialState":
        """`point` and `rating_kw` are [charger]."""
        total = np.bincount(point, rating_kw, len(sums.kw)).astype(float)
        squared = np.bincount(point, rating_kw**2, len(sums.kw)).astype(float)
        return cls(sums, total, squared, rows, tuple(sorted(set(buckets))))


@dataclass(frozen=True)
class Schedules:
    """Each charger's own results. They are reported once, after the method has ended."""

    ids: Ids
    kw: Doubles2  # [charger, slot]
    uncontrolled_kw: Singles2  # [charger, slot] at full rate from arrival
    shortfall_kwh: Doubles1  # [charger]
    silent: Ids = ()  # those that did not answer at the end; `kw` is the last heard of them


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
    """The planners of all the chargers in one plan. `Backend.planners` makes them."""

    def begin(self, *, empty: bool = False) -> InitialState:
        """Start afresh, with no slice. Each need is spread evenly, or with `empty` the schedules are zero."""

    def set_slices(self, slices: Slices) -> None:
        """Replace the slices. Links carry only what differs from the last ones."""

    def update(self, step: Step, prices: tuple[Prices, ...]) -> Sums:
        """Take one round, with `prices` for each group."""

    def finish(self, *, kept: bool = False) -> Schedules:
        """The schedules as they stand, or as `Step.keep` last saved them."""

    def figures(self) -> BoardFigures | None:
        """What the boards measured since `begin`; None where there are no boards."""


# These merge the replies of several sets of chargers that plan over the same points.


def join_sums(parts: Sequence[Sums]) -> Sums:
    joined: dict[str, Any] = {name: sum(values) for name, values in _columns(parts).items()}
    return Sums(**joined)


def join_initial_states(parts: Sequence[InitialState]) -> InitialState:
    return InitialState(
        sums=join_sums([part.sums for part in parts]),
        rating_kw=np.sum([part.rating_kw for part in parts], axis=0),
        rating_squared=np.sum([part.rating_squared for part in parts], axis=0),
        slice_rows=min(part.slice_rows for part in parts),
        min_rate_buckets=tuple(sorted({bucket for part in parts for bucket in part.min_rate_buckets})),
    )


def join_schedules(parts: Sequence[Schedules]) -> Schedules:
    joined: dict[str, Any] = {
        name: np.concatenate(values) if isinstance(values[0], np.ndarray) else tuple(chain(*values))
        for name, values in _columns(parts).items()
    }
    return Schedules(**joined)


def join_figures(parts: Sequence[BoardFigures | None]) -> BoardFigures | None:
    boards = [part for part in parts if part is not None and part.count]
    if not boards:
        return None
    count = sum(part.count for part in boards)
    return BoardFigures(
        count=count,
        runtime=", ".join(sorted({part.runtime for part in boards})),
        kernel=", ".join(sorted({part.kernel for part in boards})),
        heap_limit_bytes=max(part.heap_limit_bytes for part in boards),
        peak_heap_bytes=max(part.peak_heap_bytes for part in boards),
        bytes_per_round=sum(part.bytes_per_round * part.count for part in boards) / count,
    )


def _columns(parts: Sequence[Any]) -> dict[str, list[Any]]:
    return {field.name: [getattr(part, field.name) for part in parts] for field in fields(parts[0])}
