"""Least laxity first and earliest deadline first: two simple rules to compare a rehearsal with.

They follow the sorted algorithms of ACN-Sim. In each slot the cars are sorted, and each in turn gets the
highest rate that its need, its charger and the limits allow. Neither counts starts, nor flattens the load.
"""

from collections.abc import Callable

import numpy as np

from valleyfill.arrays import Floats, sum_by
from valleyfill.grid.base import Grid
from valleyfill.live.limit_room import LimitRoom, cautious_rows
from valleyfill.live.needs import PresentCars
from valleyfill.live.power_range import WATT_KW

SortKey = Callable[[PresentCars], Floats]  # [car] the lowest is served first
SORT_KEYS: dict[str, SortKey] = {
    "llf": lambda cars: cars.laxity(cars.needs.energy),
    "edf": lambda cars: cars.departure,
}

_PASSES = 4  # where the grid is not linear, each hands out most of what the last one has left


def sorted_rates_kw(grid: Grid, rows: Floats, cars: PresentCars, key: SortKey) -> Floats:
    """[car] The rates for the grid's first slot. `rows` [limit, point] are all of the grid's."""
    power, rows = cars.power, cautious_rows(grid, rows)[:, cars.point]
    wanted_kw = power.ceil(np.minimum(cars.needs.energy, cars.needs.cap_kw[:, 0]))
    order, kw = np.argsort(key(cars), kind="stable"), np.zeros_like(cars.needs.cap_kw)
    rates_kw = kw[:, 0]
    for _ in range(1 if grid.linear else _PASSES):
        headroom = grid.headroom(sum_by(cars.point, kw, len(grid.points)))[:, 0]
        room, before_kw = LimitRoom(headroom, rows, wanted_kw - rates_kw), rates_kw.sum()
        for car in order[wanted_kw[order] > rates_kw[order]].tolist():
            to_kw = np.minimum(wanted_kw[[car]], rates_kw[car] + room.free_kw(car))
            if (added_kw := power.select([car]).floor(to_kw)[0] - rates_kw[car]) > 0:
                room.take(car, added_kw)
                rates_kw[car] += added_kw
        if rates_kw.sum() < before_kw + WATT_KW or (rates_kw >= wanted_kw).all():
            break
    return rates_kw
