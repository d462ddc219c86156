"""The powers that each charger can offer its car: nothing, or whole steps from a minimum to a maximum."""

from dataclasses import dataclass

import numpy as np

from valleyfill.arrays import Floats, Ints

WATT_KW = 0.001  # the step of a charger that sets its current freely
_ROUNDING_KW = 0.0015  # what the links and the rounding to watts may change


@dataclass(frozen=True)
class PowerRange:
    """Each field is [charger, 1] or [charger, slot], so that it applies to an array of schedules."""

    min_kw: Floats
    max_kw: Floats
    step_kw: Floats
    rise_share: Floats  # the part of a slot that passes before a car follows an increase

    def floor(self, kw: Floats) -> Floats:
        """The most that can be offered within `kw`."""
        kw = np.minimum(np.where(kw < self.min_kw, kw + _ROUNDING_KW, kw), self.max_kw)
        kw = self._watts(np.floor((kw + WATT_KW / 10) / self.step_kw))
        return np.where(kw > self.min_kw - WATT_KW / 2, kw, 0)

    def ceil(self, kw: Floats) -> Floats:
        """The least that can be offered to reach `kw`, or else the maximum."""
        steps = np.ceil((np.maximum(kw, self.min_kw) - WATT_KW / 10) / self.step_kw)
        return self.floor(self._watts(steps)) * (kw > 0)

    def in_slot(self, slot: int) -> "PowerRange":
        """The same for one slot, with fields of [charger]."""
        return PowerRange(*(values[:, min(slot, values.shape[1] - 1)] for values in vars(self).values()))

    def select(self, chargers: Ints | list[int]) -> "PowerRange":
        return PowerRange(*(values[chargers] for values in vars(self).values()))

    def _watts(self, steps: Floats) -> Floats:
        """Rounded up, since a board rounds its whole watts down to a step."""
        watts: Floats = np.ceil(1000 * steps * self.step_kw - 1e-6)
        return watts / 1000
