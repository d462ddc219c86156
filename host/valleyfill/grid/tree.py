"""The shape of a radial feeder, and sums along it, in time linear in its size, however deep it is."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from valleyfill.arrays import Ints

Number = TypeVar("Number", np.float64, np.complex128)


def _depth_first(parent: Ints) -> Ints:
    """The buses of a forest (roots have parent -1), each followed by all that it feeds."""
    children: list[list[int]] = [[] for _ in range(len(parent) + 1)]
    for bus, above in enumerate(parent.tolist()):
        children[above].append(bus)
    order, stack = [], children[-1][::-1]
    while stack:
        order.append(bus := stack.pop())
        stack += reversed(children[bus])
    return np.array(order, dtype=np.intp)


class FeederTree:
    """Buses are numbered depth first, so that a bus and all that it feeds are the range `bus : end[bus]`."""

    def __init__(self, names: Sequence[str], parent: Ints) -> None:
        """The arguments may number the buses in any way. `order` and `position` translate from and to it."""
        self.order = _depth_first(parent)
        self.buses = tuple(names[bus] for bus in self.order)
        self.position = np.argsort(self.order)
        self.parent: Ints = np.append(self.position, -1)[parent[self.order]]  # [bus] -1 for a source
        count = len(parent)
        end = list(range(1, count + 1))
        for bus, above in reversed(list(enumerate(self.parent.tolist()))):
            if above >= 0:
                end[above] = max(end[above], end[bus])
        self.end = np.array(end, dtype=np.intp)
        # An Euler tour of the forest, which enters each bus once and leaves it once.
        steps = np.argsort(np.concatenate([2 * np.arange(count) + 1, 2 * self.end]), kind="stable")
        self._walk = steps % count
        self._sign = np.where(steps < count, 1.0, -1.0)[:, None]
        self._entry = np.flatnonzero(steps < count)

    def downstream_sum(self, values: NDArray[Number]) -> NDArray[Number]:
        """[bus, column] The sum of `values` [bus, column] over each bus and all that it feeds."""
        running = np.zeros((len(values) + 1, values.shape[1]), dtype=values.dtype)
        np.cumsum(values, axis=0, out=running[1:])
        return running[self.end] - running[:-1]

    def path_sum(self, values: NDArray[Number]) -> NDArray[Number]:
        """[bus, column] The sum of `values` [bus, column] from the root down to each bus."""
        walked = values[self._walk]
        walked *= self._sign
        return np.cumsum(walked, axis=0, out=walked)[self._entry]

    def common_ancestors(self, bus: int) -> Ints:
        """[bus] The last bus that its path from the root shares with that of `bus`; -1 in another tree."""
        before = np.minimum.accumulate(self.parent[bus:0:-1])[::-1]
        return np.concatenate([before, [bus], np.minimum.accumulate(self.parent[bus + 1 :])])
