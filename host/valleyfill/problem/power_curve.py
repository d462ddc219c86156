"""What one charger drew from moment to moment."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from valleyfill.arrays import Floats, Ints


class Source(IntEnum):
    """How a power is known."""

    EXACT = 0  # it is a simulated car's own
    POLLED = 1  # the board reported it
    METERED = 2  # no poll saw it, so it is the mean that the meter's record leaves for that time


@dataclass(frozen=True)
class PowerCurve:
    """Arrays are [change], in order of time. Nothing is drawn before the first change, or after the last."""

    time_s: Floats  # since the epoch, in whole milliseconds
    kw: Floats  # it holds until the next change
    source: Ints

    @classmethod
    def until(cls, end_s: float, time_s: ArrayLike, kw: ArrayLike, source: ArrayLike) -> Self:
        """The curve of these changes, cut off at `end_s`. Of two changes at one time, the later one holds."""
        times_s = np.append(np.minimum(time_s, end_s), end_s).round(3)
        powers_kw = np.append(kw, 0.0).round(4)
        sources = np.append(np.broadcast_to(source, len(times_s) - 1), 0).astype(np.intp) * (powers_kw != 0)
        lasts = np.diff(times_s, append=np.inf) > 0
        times_s, powers_kw, sources = times_s[lasts], powers_kw[lasts], sources[lasts]
        differs = (np.diff(powers_kw, prepend=0) != 0) | (np.diff(sources, prepend=0) != 0)
        return cls(times_s[differs], powers_kw[differs], sources[differs])

    def kw_at(self, times_s: Floats) -> Floats:
        return np.append(0.0, self.kw)[np.searchsorted(self.time_s, times_s, side="right")]

    def kwh_until(self, times_s: ArrayLike) -> Floats:
        """The energy that had been drawn by each of these times."""
        if not len(self.time_s):
            return np.zeros(np.shape(times_s))
        total_kwh = np.append(0.0, np.cumsum(self.kw[:-1] * np.diff(self.time_s))) / 3600
        return np.asarray(np.interp(np.asarray(times_s, dtype=float), self.time_s, total_kwh))
