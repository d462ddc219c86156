"""Hands out the headroom that some allowances leave, without a power flow for each addition."""

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints


class FreeRoom:
    """A linear model of the tightest limits. What it hands out must still be checked in the power flow."""

    def __init__(self, headroom: Floats, rows: Floats) -> None:
        """`headroom` is [limit, slot], and `rows` [limit, charger] is the headroom that one kW uses."""
        self._headroom, self._rows = headroom.clip(min=0), rows.clip(min=0)

    def most_kw(self, slot: int, chargers: Ints, wanted_kw: Floats) -> Floats:
        """How much of `wanted_kw` each of these chargers could add, if no other added anything."""
        rows, left = self._rows[:, chargers], self._headroom[:, slot]
        tight = rows @ wanted_kw > left
        each_kw = (left[tight, None] + 1e-12) / rows[tight].clip(min=1e-30)
        most_kw: Floats = np.minimum(wanted_kw, each_kw.min(axis=0, initial=np.inf))
        return most_kw

    def take(self, slot: int, chargers: Ints, kw: Floats) -> Bools:
        """Gives each of these chargers in turn the whole of its `kw`, or nothing. Returns which got it."""
        rows, left = self._rows[:, chargers], self._headroom[:, slot]
        tight = rows @ kw > left
        uses, left = rows[tight] * kw, left[tight, None] + 1e-12
        taken, waiting = np.zeros(len(chargers), dtype=bool), np.arange(len(chargers))
        while len(waiting := waiting[(uses[:, waiting] <= left).all(axis=0)]):
            fitting = waiting[(uses[:, waiting].cumsum(axis=1) <= left).all(axis=0)]
            taken[fitting] = True
            left, waiting = left - uses[:, fitting].sum(axis=1, keepdims=True), waiting[len(fitting) :]
        self._headroom[:, slot] = (self._headroom[:, slot] - rows @ (kw * taken)).clip(min=0)
        return taken
