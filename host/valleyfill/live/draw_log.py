"""Keeps the draw that the polls report in the journal, in few rows."""

import math

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.live.site import Statuses
from valleyfill.live.window_record import DrawChange, WindowRecord

_NOISE_KW, _NOISE_SHARE = 0.03, 0.01  # a smaller change is put down to the ammeter
_ROWS_PER_DOUBLING = 4  # each time a charger has written so many rows in a slot, those two are doubled
_MAX_DOUBLINGS = 3  # a larger change is the car's own, and averaging it away could hide or invent an overload
_CHECKPOINT_S = 30  # while nothing changes, the journal learns this often that the polls go on


class DrawLog:
    """The time between two polls counts at the lower of their two readings.

    Boards are asked one after another, and a reading may be some seconds old. If each reading held until the
    next, a car that has stopped would seem to draw beside the one that took its place.
    """

    def __init__(self, record: WindowRecord, interval_s: float) -> None:
        self._record, chargers = record, len(record.stays)
        self._longest_gap_s = max(3 * interval_s, min(15, record.window.slot_s / 2))
        self._polled_s, self._reading_kw = -math.inf, np.full(chargers, np.nan)
        # Each charger's present stretch of steady draw. Its mean is NaN while no poll sees the charger.
        self._from_s, self._mean_kw = np.zeros(chargers), np.full(chargers, np.nan)
        self._slot, self._rows = 0, np.zeros(chargers)
        self._stored_s = -math.inf
        record.end_draws()

    def update(self, status: Statuses, now_s: float) -> None:
        """`now_s` is when the poll began."""
        if now_s <= self._polled_s:
            return
        reading_kw = np.where(status.heard & ~status.fault, status.draw_kw, np.nan)
        kw = np.minimum(self._reading_kw, reading_kw)
        if now_s - self._polled_s > self._longest_gap_s:
            kw[:] = np.nan
        changes = self._extend(kw, self._polled_s, now_s)
        self._polled_s, self._reading_kw = now_s, reading_kw
        if changes or (now_s - self._stored_s >= _CHECKPOINT_S and np.isfinite(kw).any()):
            self._record.store_draws(changes, now_s)
            self._stored_s = now_s

    def close(self) -> None:
        if changes := self._extend(np.nan * self._mean_kw, self._polled_s, self._polled_s):
            self._record.store_draws(changes, self._polled_s)

    def _extend(self, kw: Floats, from_s: float, to_s: float) -> list[DrawChange]:
        """Add this time to each stretch, or begin a new one. A stretch that ends is stored with its mean."""
        window, mean_kw = self._record.window, self._mean_kw
        if (slot := int((to_s - window.start_s) // window.slot_s) if to_s > -math.inf else 0) != self._slot:
            self._slot, self._rows = slot, 0 * self._rows
        doublings = np.minimum(self._rows // _ROWS_PER_DOUBLING, _MAX_DOUBLINGS)
        noise_kw = np.maximum(_NOISE_KW, _NOISE_SHARE * mean_kw) * 2**doublings
        steady = np.abs(kw - mean_kw) <= noise_kw
        mean_kw[steady] += (kw - mean_kw)[steady] * (to_s - from_s) / (to_s - self._from_s[steady])
        changes = []
        for charger in np.flatnonzero(~steady & ~(np.isnan(kw) & np.isnan(mean_kw))).tolist():
            if mean_kw[charger] > 0:
                changes.append(DrawChange(charger, self._from_s[charger], mean_kw[charger]))
            changes.append(DrawChange(charger, from_s, kw[charger]))
            self._rows[charger] += np.isfinite(kw[charger] + mean_kw[charger])
            self._from_s[charger], mean_kw[charger] = from_s, kw[charger]
        return changes
