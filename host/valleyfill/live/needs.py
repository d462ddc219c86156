"""What some cars, real or expected, need of the rest of the window."""

from dataclasses import dataclass

from valleyfill.arrays import Bools, Floats, Ints
from valleyfill.chargers.model.projection import fill_in_order
from valleyfill.live.power_range import WATT_KW, PowerRange
from valleyfill.live.rounding import NEGLIGIBLE


@dataclass(frozen=True)
class Needs:
    """Slots count from the first one that is being planned. Energy is in kW x slots."""

    energy: Floats  # [car]
    cap_kw: Floats  # [car, slot] its highest rate, for the part of each slot that it is there

    @property
    def earliest(self) -> Floats:
        """[car, slot] What it has drawn by each slot's end, if it charges as early as it can."""
        return fill_in_order(self.cap_kw, self.energy).cumsum(axis=1)

    @property
    def due(self) -> Floats:
        """[car, slot] What it must have drawn by each slot's end, since the later slots cannot hold it."""
        return fill_in_order(self.cap_kw[:, ::-1], self.energy)[:, ::-1].cumsum(axis=1)


@dataclass(frozen=True)
class PresentCars:
    """The cars that are being planned. Each array is [car]."""

    needs: Needs
    point: Ints
    power: PowerRange
    departure: Floats  # in slots, as its driver states it
    running: Bools  # it is on as the first slot begins
    starts_left: Ints

    def is_short(self, kw: Floats) -> Bools:
        """Whether each car still lacks energy after `kw` [car, slot]."""
        short: Bools = kw.sum(axis=1) < self.needs.energy - NEGLIGIBLE
        return short

    def laxity(self, energy: Floats) -> Floats:
        """The latest time, in slots, at which each car could begin to draw `energy` at its highest rate."""
        slots: Floats = self.departure - energy / self.power.max_kw.clip(min=WATT_KW)
        return slots
