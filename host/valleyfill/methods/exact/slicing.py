"""Fits any number of active limits into slices of a fixed size, without changing any charger's price.

A slice is a connection point's coefficients, one for each row of duals that its chargers receive.
Along a connected piece of the feeder, the limits' rows differ from one point to the next in only a few ways.
So the points are cut, in depth-first order, into the longest runs whose columns differ in at most `size`
directions. What a run has in common is added to its signal, and each direction is one row of its slice.
"""

from dataclasses import dataclass

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.chargers.planning import Prices, Slices

_ROUNDING = 1e-9  # columns are of order one; a smaller difference is rounding


@dataclass(frozen=True)
class Slicing:
    slices: Slices
    common: Floats  # [group, active row] the part whose price is added to the signal
    directions: Floats  # [group, slice row, active row]

    def group_prices(self, signal: Floats, duals: Floats) -> tuple[Prices, ...]:
        """Each group's prices, from the signal [slot] and the active limits' duals [row, slot]."""
        return tuple(
            Prices(signal + common @ duals, directions @ duals)
            for common, directions in zip(self.common, self.directions, strict=True)
        )


def cut_slices(rows: Floats, size: int) -> Slicing:
    """Slices of at most `size` rows that price every point as `rows` [active row, point] does."""
    active, points = rows.shape
    group = np.zeros(points, dtype=np.intp)
    if active <= size:
        return Slicing(Slices(group, rows.T), np.zeros((1, active)), np.eye(active)[None])

    coefficients = np.zeros((points, size))
    common, directions, used = [rows[:, 0]], [np.zeros((size, active))], 0
    for point, column in enumerate(rows.T):
        basis = directions[-1]
        rest = column - common[-1]
        for _ in range(2):  # twice, since once leaves rounding that would pass for a new direction
            rest = rest - basis.T @ (basis @ rest)
        if (length := np.linalg.norm(rest)) > _ROUNDING:
            if used < size:
                basis[used] = rest / length
                used += 1
            else:
                common.append(column)
                directions.append(np.zeros((size, active)))
                used = 0
        group[point] = len(common) - 1
        coefficients[point] = directions[-1] @ (column - common[-1])
    return Slicing(Slices(group, coefficients), np.array(common), np.array(directions))
