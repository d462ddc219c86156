"""The period that is planned, cut into slots of equal length."""

import math
from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from valleyfill.arrays import Floats


@dataclass(frozen=True)
class Horizon:
    """Slots are equal lengths of real time, also when the clocks change."""

    start_s: float  # seconds since the Unix epoch
    zone: ZoneInfo
    slots: int
    slot_s: float

    @property
    def slot_hours(self) -> float:
        return self.slot_s / 3600

    @property
    def end_s(self) -> float:
        return self.start_s + self.slots * self.slot_s

    @property
    def edges_s(self) -> Floats:
        """[slot + 1] Each slot's start, and the last one's end, in seconds since the epoch."""
        return self.start_s + self.slot_s * np.arange(self.slots + 1, dtype=np.float64)

    @property
    def repeat_days(self) -> int:
        """A run repeats the horizon after so many days."""
        return math.ceil(self.slots * self.slot_s / 86400)

    def from_slot(self, slot: int) -> "Horizon":
        return Horizon(self.start_s + slot * self.slot_s, self.zone, self.slots - slot, self.slot_s)

    def time(self, slot: int) -> datetime:
        """When a slot starts, on the local clock."""
        return datetime.fromtimestamp(self.start_s + slot * self.slot_s, self.zone)
