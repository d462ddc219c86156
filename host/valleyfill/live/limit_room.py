"""The room that the limits leave in one slot, which cars take strictly in turn."""

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.grid.base import Grid
from valleyfill.live.feeder_capacity import SLOPE_MARGIN


def cautious_rows(grid: Grid, rows: Floats) -> Floats:
    """`rows` [limit, point] of all the grid's limits, such that added load uses no more than they say."""
    sags = np.array([limit.is_drop and not grid.linear for limit in grid.limits], dtype=bool)
    cautious: Floats = rows.clip(min=0) * np.where(sags, SLOPE_MARGIN, 1)[:, None]
    return cautious


class LimitRoom:
    """A linear model. What it hands out must still be checked in the power flow."""

    def __init__(self, headroom: Floats, rows: Floats, most_kw: Floats) -> None:
        """`headroom` is [limit] and `rows` [limit, car]. No car will take more than `most_kw` [car]."""
        tight = rows @ most_kw > headroom
        self._headroom, self._rows = headroom[tight].clip(min=0), rows[tight].T.clip(min=1e-30)

    def free_kw(self, car: int) -> float:
        return float(((self._headroom + 1e-12) / self._rows[car]).min(initial=np.inf))

    def take(self, car: int, kw: float) -> None:
        self._headroom = (self._headroom - kw * self._rows[car]).clip(min=0)
