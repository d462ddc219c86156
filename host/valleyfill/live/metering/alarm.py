"""Tells between two polls, from the readings alone, that a limit may be passed. It also breaks off a plan."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.live.feeder_capacity import FeederCapacity, reliable_share
from valleyfill.live.metering.charger_draw import FOLLOW_S
from valleyfill.live.metering.guard import LoadGuard
from valleyfill.live.metering.meter_monitor import nearest_slot
from valleyfill.live.site import Statuses
from valleyfill.live.window_record import WindowRecord
from valleyfill.methods.base import SolveOptions

_QUICK_BREAKS, _PATIENCE_S = 2, 4  # once so many plans were broken off, the alarm must ring for this long


class Alarm:
    """The allowances were checked beside the load that is assumed. So only a reading above the two together
    can pass a limit, and only if the rest would not fit at the charger that has least room.
    """

    def __init__(self, guard: LoadGuard, record: WindowRecord) -> None:
        self._guard, self._record = guard, record
        self._status: Statuses | None = None
        self._breaks, self._rang_s = 0, math.inf  # since the last plan that was finished; since when it rings

    def note_poll(self, status: Statuses, capacity: FeederCapacity, now_s: float) -> None:
        self._status, self._capacity, self._polled_s = status, capacity, now_s
        self._room_kw: dict[int, float] = {}  # by slot

    def note_allowances(self) -> None:
        self._room_kw = {}

    def note_plan(self) -> None:
        self._breaks = 0

    def breaks_off(self, now_s: float) -> bool:
        """Whether a plan must end now. A load with short spikes must not keep every plan from finishing."""
        self._rang_s = min(self._rang_s, now_s) if self.rings(now_s) else math.inf
        if now_s < self._rang_s + _PATIENCE_S * (self._breaks >= _QUICK_BREAKS):
            return False
        self._breaks, self._rang_s = self._breaks + 1, math.inf
        return True

    def rings(self, now_s: float) -> bool:
        if self._status is None:
            return False
        window, kw = self._record.window, self._record.allowances.kw
        slot = nearest_slot(window, now_s)
        # A car may still draw what it did before a slot began, or before a cut.
        most_kw: Floats = np.maximum(kw[:, slot], kw[:, nearest_slot(window, now_s - FOLLOW_S)])
        if now_s < self._polled_s + FOLLOW_S:
            most_kw = np.maximum(most_kw, self._status.draw_kw)
        if not (excess_kw := self._guard.unforeseen_kw(most_kw, now_s)):
            return False
        if slot not in self._room_kw:
            room = self._capacity.free_room(kw, reliable_share(self._status)[:, None])
            each_kw = room.most_kw(slot, np.arange(len(kw)), np.full(len(kw), 1e9))
            self._room_kw[slot] = each_kw.min(initial=math.inf)
        return excess_kw > self._room_kw[slot]


class AlarmRang(Exception):
    """A plan was broken off, since a cut may be due. Nothing that a plan does reaches a car."""


@dataclass(frozen=True)
class AlarmedOptions(SolveOptions):
    """A method that is told to stop takes some more rounds to end safely, which a cut cannot wait for."""

    breaks_off: Callable[[float], bool] = lambda _: False

    def told_to_stop(self) -> str | None:
        if self.breaks_off(self.now()):
            raise AlarmRang
        return super().told_to_stop()
