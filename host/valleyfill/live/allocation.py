"""Turns what the boards planned into allowances that the feeder can carry."""

from dataclasses import replace

import numpy as np

from valleyfill.arrays import Bools, Floats
from valleyfill.live.feeder_capacity import FeederCapacity
from valleyfill.live.power_range import PowerRange
from valleyfill.live.rounding import NEGLIGIBLE, Demand, Rounding, delivered, last_slots
from valleyfill.live.site import Site
from valleyfill.live.window_record import Allowances


class Allocator:
    """In each call, `heard` [charger] marks the chargers whose allowance can be changed. `reliable` [charger]
    is the part of its schedule that each car can be counted on to draw.
    """

    def __init__(self, capacity: FeederCapacity, whole_day: FeederCapacity, site: Site) -> None:
        self.capacity, self._whole_day, self._site = capacity, whole_day, site

    def fallbacks(self, old: Allowances, heard: Bools) -> Floats:
        """[charger] A silent board keeps its own, and the others make room if that is above its share."""
        six_amps_kw, max_kw = 6 * self._site.kw_per_amp, self._site.max_kw
        shares_kw = self._whole_day.fallbacks(six_amps_kw, max_kw, 0 * old.fallback_kw)
        if (holding := ~heard & (old.fallback_kw > shares_kw)).any():
            shares_kw = self._whole_day.fallbacks(
                six_amps_kw * (heard & ~holding), max_kw, old.fallback_kw * ~heard
            )
        return np.where(heard, shares_kw, old.fallback_kw)

    def from_plan(
        self, old: Allowances, first: int, heard: Bools, reliable: Floats, demand: Demand, power: PowerRange
    ) -> Allowances:
        """Schedules from slot `first` on, and each lease as short as the feeder allows.

        The cars' needs come first, and then what they can use beyond those. Where the fallbacks do not fit
        beside that, leases run on at zero power.
        """
        slots, fallback_kw = np.arange(old.kw.shape[1]), self.fallbacks(old, heard)
        free = heard[:, None] & (slots >= first)
        demand = replace(demand, plan_kw=demand.plan_kw * free, presence=demand.presence * free)
        # A car that fills up part-way through a slot relieves no other phase for the rest of that slot. One
        # with a minimum is expected to do so in its last slot, and any other only if the rounding shows it.
        ends_early = (slots == last_slots(demand.plan_kw)[:, None]) & (power.min_kw > 0)
        reliable_by_slot = reliable[:, None] * (free | old.leased) * ~ends_early
        fixed_kw = np.where(free, 0, old.kw)
        kw = self.capacity.trim_in_steps(
            fixed_kw + power.floor(demand.plan_kw), reliable_by_slot, fixed_kw, power
        )

        rounding = Rounding(kw, first, demand, power, self.capacity.free_room(kw, reliable_by_slot))
        rounding.round_up()
        rounding.make_up()
        rounding.add_margin()
        rounding.add_spare()
        outlasts = delivered(kw, demand, power).cumsum(axis=1) <= demand.need[:, None] + NEGLIGIBLE
        reliable_by_slot = reliable_by_slot * (outlasts | ~free)
        kw = self.capacity.trim_in_steps(kw, reliable_by_slot, fixed_kw, power)

        ends = np.maximum(last_slots(kw) + 1, first)
        idle = free & (slots >= ends[:, None])
        if fallback_kw[heard].any():
            fits = self.capacity.fits(np.where(idle, fallback_kw[:, None], kw), reliable_by_slot * ~idle, kw)
            ends = np.where(fallback_kw > 0, np.maximum(ends, last_slots(~fits[None]) + 1), ends)
        kw = np.where(free & (slots >= ends[:, None]), fallback_kw[:, None], kw)
        return Allowances(kw, np.where(heard, ends, old.lease_slots), fallback_kw)
