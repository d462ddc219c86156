"""Several sets of chargers that take part in one plan, such as real boards and their stand-ins."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from operator import add
from typing import TypeVar

import numpy as np

from valleyfill.chargers.planning import (
    BoardFigures,
    InitialState,
    Planners,
    Prices,
    Schedules,
    Slices,
    Step,
    Sums,
)

T = TypeVar("T")


class CombinedPlanners:
    """Every part was made for the same horizon and points, and no id is in two of them."""

    def __init__(self, parts: Sequence[Planners]) -> None:
        self._parts = parts

    def begin(self, *, empty: bool = False) -> InitialState:
        return join_openings(self._each(lambda part: part.begin(empty=empty)))

    def set_slices(self, slices: Slices) -> None:
        self._each(lambda part: part.set_slices(slices))

    def update(self, step: Step, prices: tuple[Prices, ...]) -> Sums:
        return reduce(add, self._each(lambda part: part.update(step, prices)))

    def finish(self, *, kept: bool = False) -> Schedules:
        return join_schedules(self._each(lambda part: part.finish(kept=kept)))

    def figures(self) -> BoardFigures | None:
        return join_figures([part.figures() for part in self._parts])

    def _each(self, call: Callable[[Planners], T]) -> list[T]:
        with ThreadPoolExecutor(len(self._parts)) as pool:
            return list(pool.map(call, self._parts))


def join_openings(parts: Sequence[InitialState]) -> InitialState:
    return InitialState(
        sums=reduce(add, (part.sums for part in parts)),
        rating_kw=np.sum([part.rating_kw for part in parts], axis=0),
        rating_squared=np.sum([part.rating_squared for part in parts], axis=0),
        slice_rows=min(part.slice_rows for part in parts),
        min_rate_buckets=frozenset(lot for part in parts for lot in part.min_rate_buckets),
    )


def join_schedules(parts: Sequence[Schedules]) -> Schedules:
    return Schedules(
        ids=tuple(name for part in parts for name in part.ids),
        kw=np.concatenate([part.kw for part in parts]),
        uncontrolled_kw=np.concatenate([part.uncontrolled_kw for part in parts]),
        shortfall_kwh=np.concatenate([part.shortfall_kwh for part in parts]),
        silent=tuple(name for part in parts for name in part.silent),
    )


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
