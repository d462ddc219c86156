"""Turns what the boards planned, or urgently need, into allowances that the feeder can carry."""

from dataclasses import dataclass, replace

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints
from valleyfill.live.feeder_capacity import FeederCapacity
from valleyfill.live.night_record import Allowances
from valleyfill.live.power_range import WATT_KW, PowerRange
from valleyfill.live.rounding import NEGLIGIBLE, Demand, Rounding, delivered, last_slots, raise_in_slot
from valleyfill.live.site import Site


@dataclass(frozen=True)
class SlotChanges:
    """What is to change in the slot under way. Each field is [charger]."""

    urgent_kw: Floats  # an allowance below this rises to it, even if others must make room
    ceiling_kw: Floats  # an allowance above this comes down to it
    spare_kw: Floats  # an allowance below this rises towards it, if that takes nothing from another car
    least_spare_kw: Floats  # and only if it can reach this
    borrowed_kw: Floats  # an allowance below this rises to it, if other cars can make room without pausing
    in_use: Bools  # the allowance is a car's that wants it
    departure_slots: Ints


class Allocator:
    """In each call, `heard` [charger] marks the chargers whose allowance can be changed. `reliable` [charger]
    is the part of its schedule that each car can be counted on to draw.
    """

    def __init__(self, capacity: FeederCapacity, whole_day: FeederCapacity, site: Site) -> None:
        self._capacity, self._whole_day, self._site = capacity, whole_day, site
        self._fallbacks: dict[bytes, Floats] = {}

    def fallbacks(self, old: Allowances, heard: Bools) -> Floats:
        """[charger] A silent board keeps its own, and the others make room if that is above its share."""
        six_amps_kw = 6 * self._site.kw_per_amp
        shares_kw = self._fallbacks_beside(0 * old.fallback_kw, six_amps_kw)
        if (holding := ~heard & (old.fallback_kw > shares_kw)).any():
            shares_kw = self._fallbacks_beside(old.fallback_kw * ~heard, six_amps_kw * (heard & ~holding))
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
        reliable_by_slot = reliable[:, None] * (free | old.leased)
        fixed_kw = np.where(free, 0, old.kw)
        kw = self._trim(fixed_kw + power.floor(demand.plan_kw), reliable_by_slot, fixed_kw, power)

        rounding = Rounding(kw, first, demand, power, self._capacity.free_room(kw, reliable_by_slot))
        rounding.round_up()
        rounding.make_up()
        rounding.add_margin()
        rounding.add_spare()
        # A car that fills up part-way through a slot relieves no other phase for the rest of that slot.
        outlasts = delivered(kw, demand, power).cumsum(axis=1) <= demand.need[:, None] + NEGLIGIBLE
        reliable_by_slot = reliable_by_slot * (outlasts | ~free)
        kw = self._trim(kw, reliable_by_slot, fixed_kw, power)

        ends = np.maximum(last_slots(kw) + 1, first)
        idle = free & (slots >= ends[:, None])
        if fallback_kw[heard].any():
            fits = self._capacity.fits(np.where(idle, fallback_kw[:, None], kw), reliable_by_slot * ~idle, kw)
            ends = np.where(fallback_kw > 0, np.maximum(ends, last_slots(~fits[None]) + 1), ends)
        kw = np.where(free & (slots >= ends[:, None]), fallback_kw[:, None], kw)
        return Allowances(kw, np.where(heard, ends, old.lease_slots), fallback_kw)

    def adjust_slot(
        self,
        old: Allowances,
        slot: int,
        heard: Bools,
        reliable: Floats,
        changes: SlotChanges,
        power: PowerRange,
    ) -> Allowances:
        """Change the slot under way, and hold the limits.

        Room for an urgent car is taken first from allowances that are not in use, and from cars that can
        catch up later. Next the urgent cars get less. The others are cut only if a limit is broken even then.
        """
        now_kw, kw, now_power = old.kw[:, slot], old.kw.copy(), power.in_slot(slot)
        kw[heard, slot] = np.minimum(now_kw, changes.ceiling_kw)[heard]
        urgent_kw = now_power.ceil(changes.urgent_kw)
        urgent = heard & (urgent_kw > kw[:, slot])
        kw[urgent, slot] = urgent_kw[urgent]
        reliable_by_slot = np.broadcast_to(reliable[:, None], kw.shape)

        def floor_kw(least_kw: Floats | float) -> Floats:
            floor_kw = kw.copy()
            floor_kw[heard, slot] = np.minimum(kw[:, slot], least_kw)[heard]
            return floor_kw

        unused_kw = np.where(changes.in_use, np.inf, 0)
        if len(wanting := np.flatnonzero(heard & (changes.spare_kw > kw[:, slot]))):
            used_kw, at_least = floor_kw(unused_kw), np.maximum(now_power.min_kw, changes.least_spare_kw)
            room = self._capacity.free_room(used_kw, reliable_by_slot)
            raise_in_slot(used_kw, slot, wanting, changes.spare_kw, replace(now_power, min_kw=at_least), room)
            kw = np.maximum(kw, used_kw)

        if not self._capacity.fits(kw, reliable_by_slot, floor_kw(0))[slot]:
            catch_up_kw = _catch_up_kw(old, slot, changes.departure_slots)
            kept_kw = np.maximum(now_kw - catch_up_kw, now_power.min_kw) * changes.in_use
            for least_kw in (
                unused_kw,
                np.where(urgent, np.inf, kept_kw),
                np.where(urgent, now_kw, np.inf),
                0,
            ):
                kw = self._trim(kw, reliable_by_slot, floor_kw(least_kw), power)
        if (borrowing := heard & (changes.borrowed_kw > kw[:, slot])).any():
            before_kw, kw = kw, kw.copy()
            kw[borrowing, slot] = now_power.ceil(changes.borrowed_kw)[borrowing]
            lent_kw = np.where(urgent, np.inf, np.maximum(now_power.min_kw, WATT_KW) * changes.in_use)
            for own_kw in np.inf, 0:
                kw = self._trim(kw, reliable_by_slot, floor_kw(np.where(borrowing, own_kw, lent_kw)), power)
            if not kw[borrowing, slot].any():
                kw = before_kw
        leases = np.where(kw[:, slot] != now_kw, np.maximum(old.lease_slots, slot + 1), old.lease_slots)
        return Allowances(kw, leases, old.fallback_kw)

    def _trim(self, kw: Floats, reliable: Floats, floor_kw: Floats, power: PowerRange) -> Floats:
        """As `FeederCapacity.trim`, in steps. A cut below its minimum stops a car, so few are cut so."""
        before_kw, min_kw = kw, power.min_kw
        while True:
            kw = trimmed_kw = self._capacity.trim(kw, reliable, np.clip(min_kw, floor_kw, kw))
            if min_kw.any():
                trimmed_kw = self._capacity.trim(kw, reliable, floor_kw)
            cut_kw = (kw - trimmed_kw) * (trimmed_kw < min_kw)
            if not cut_kw.any():
                stepped_kw = np.clip(power.floor(trimmed_kw), floor_kw, before_kw)
                return np.where(trimmed_kw < before_kw, stepped_kw, before_kw)
            # In each slot, stop the cars that were cut most, until as much is freed as all the cuts came to.
            order = np.argsort(-cut_kw, axis=0, kind="stable")
            freed_kw = np.take_along_axis((kw - floor_kw) * (cut_kw > 0), order, axis=0)
            stops = np.zeros(kw.shape, dtype=bool)
            np.put_along_axis(stops, order, freed_kw.cumsum(axis=0) - freed_kw < cut_kw.sum(axis=0), axis=0)
            kw = np.where(stops & (cut_kw > 0), floor_kw, kw)

    def _fallbacks_beside(self, held_kw: Floats, six_amps_kw: Floats) -> Floats:
        key = held_kw.tobytes() + six_amps_kw.tobytes()
        if key not in self._fallbacks:
            self._fallbacks[key] = self._whole_day.fallbacks(six_amps_kw, self._site.max_kw, held_kw)
        return self._fallbacks[key]


def _catch_up_kw(old: Allowances, slot: int, departure_slots: Ints) -> Floats:
    """[charger] What each car could give up in this slot, and catch up before the slot that it leaves in.

    One whose schedule ends here has nothing to spare: it may have drawn it all already.
    """
    later_kw = old.scheduled_kw[:, slot + 1 :]
    last = np.maximum(last_slots(later_kw), departure_slots - slot - 2)
    peak_kw = old.scheduled_kw[:, slot:].max(axis=1, keepdims=True)
    room_kw = (peak_kw - later_kw) * (np.arange(later_kw.shape[1]) < last[:, None])
    catch_up_kw: Floats = room_kw.sum(axis=1) * later_kw.any(axis=1)
    return catch_up_kw
