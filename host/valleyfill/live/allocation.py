"""Turns what the boards planned, or urgently need, into allowances that the feeder can carry."""

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints
from valleyfill.live.feeder_capacity import FeederCapacity, whole_watts
from valleyfill.live.night_record import Allowances
from valleyfill.live.site import Site

_ROUNDING_KW = 0.0015  # what the links and the rounding may change


class Allocator:
    """In each call, `heard` [charger] marks the chargers whose allowance can be changed. `reliable` [charger]
    is the part of its schedule that each car can be counted on to draw.
    """

    def __init__(self, capacity: FeederCapacity, site: Site) -> None:
        self._capacity, self._site = capacity, site
        self._fallbacks: dict[bytes, Floats] = {}

    def fallbacks(self, old: Allowances, heard: Bools) -> Floats:
        """[charger] A silent board keeps its own, and the others make room if that is above its share."""
        six_amps_kw = 6 * self._site.kw_per_amp
        shares_kw = self._fallbacks_beside(0 * old.fallback_kw, six_amps_kw)
        if (holding := ~heard & (old.fallback_kw > shares_kw)).any():
            shares_kw = self._fallbacks_beside(old.fallback_kw * ~heard, six_amps_kw * (heard & ~holding))
        return np.where(heard, shares_kw, old.fallback_kw)

    def from_plan(
        self,
        old: Allowances,
        first: int,
        heard: Bools,
        reliable: Floats,
        plan_kw: Floats,
        fallback_kw: Floats,
    ) -> Allowances:
        """Schedules [charger, slot] from slot `first` on, and each lease as short as the feeder allows.

        Schedules have priority. Where the fallbacks do not fit beside them, leases run on at zero power.
        """
        slots = np.arange(old.kw.shape[1])
        free = heard[:, None] & (slots >= first)
        reliable_by_slot = reliable[:, None] * (free | old.leased)
        kw = np.where(free, _rounded(plan_kw, self._site.min_kw[:, None]), old.kw)
        kw = self._trim(kw, reliable_by_slot, np.where(free, 0, kw))

        ends = np.maximum(_ends(kw), first)
        idle = free & (slots >= ends[:, None])
        if fallback_kw[heard].any():
            fits = self._capacity.fits(np.where(idle, fallback_kw[:, None], kw), reliable_by_slot * ~idle, kw)
            ends = np.where(fallback_kw > 0, np.maximum(ends, _ends(~fits[None])), ends)
        kw = np.where(free & (slots >= ends[:, None]), fallback_kw[:, None], kw)
        return Allowances(kw, np.where(heard, ends, old.lease_slots), fallback_kw)

    def adjust_slot(
        self,
        old: Allowances,
        slot: int,
        heard: Bools,
        reliable: Floats,
        in_use: Bools,
        interim_kw: Floats,
        departure_slots: Ints,
    ) -> Allowances:
        """Change the slot under way: give new cars their interim power (see Arrivals), and hold the limits.

        Room is taken first from allowances that are not `in_use`, and from cars that can catch up later. Next
        the urgent cars get less. The other cars are cut only if a limit is broken even then.
        """
        now_kw, kw = old.kw[:, slot], old.kw.copy()
        urgent = heard & (interim_kw > now_kw)
        kw[urgent, slot] = whole_watts(interim_kw[urgent])
        kw[heard & (interim_kw == 0), slot] = 0
        reliable_by_slot = np.broadcast_to(reliable[:, None], kw.shape)

        def floor_kw(least_kw: Floats | float) -> Floats:
            floor_kw = kw.copy()
            floor_kw[heard, slot] = np.minimum(kw[:, slot], least_kw)[heard]
            return floor_kw

        if not self._capacity.fits(kw, reliable_by_slot, floor_kw(0))[slot]:
            kept_kw = np.maximum(now_kw - _spare_kw(old, slot, departure_slots), self._site.min_kw) * in_use
            for least_kw in (np.where(urgent, np.inf, kept_kw), np.where(urgent, now_kw, np.inf), 0):
                kw = self._trim(kw, reliable_by_slot, floor_kw(least_kw))
        leases = np.where(kw[:, slot] != now_kw, np.maximum(old.lease_slots, slot + 1), old.lease_slots)
        return Allowances(kw, leases, old.fallback_kw)

    def _trim(self, kw: Floats, reliable: Floats, floor_kw: Floats) -> Floats:
        """As `FeederCapacity.trim`. A cut below its minimum stops a car, so as few as possible are cut so."""
        min_kw = self._site.min_kw[:, None]
        while True:
            kw = self._capacity.trim(kw, reliable, np.clip(min_kw, floor_kw, kw))
            if not self._site.min_kw.any():
                return kw
            trimmed_kw = self._capacity.trim(kw, reliable, floor_kw)
            cut_kw = (kw - trimmed_kw) * (trimmed_kw < min_kw)
            if not cut_kw.any():
                return trimmed_kw
            # In each slot, stop the cars that were cut most, until as much is freed as all the cuts came to.
            order = np.argsort(-cut_kw, axis=0, kind="stable")
            freed_kw = np.take_along_axis((kw - floor_kw) * (cut_kw > 0), order, axis=0)
            stops = np.zeros(kw.shape, dtype=bool)
            np.put_along_axis(stops, order, freed_kw.cumsum(axis=0) - freed_kw < cut_kw.sum(axis=0), axis=0)
            kw = np.where(stops & (cut_kw > 0), floor_kw, kw)

    def _fallbacks_beside(self, held_kw: Floats, six_amps_kw: Floats) -> Floats:
        key = held_kw.tobytes() + six_amps_kw.tobytes()
        if key not in self._fallbacks:
            self._fallbacks[key] = self._capacity.fallbacks(six_amps_kw, self._site.max_kw, held_kw)
        return self._fallbacks[key]


def _spare_kw(old: Allowances, slot: int, departure_slots: Ints) -> Floats:
    """[charger] What each car could give up in this slot, and catch up before the slot that it leaves in.

    One whose schedule ends here has nothing to spare: it may have drawn it all already.
    """
    later_kw = old.scheduled_kw[:, slot + 1 :]
    last = np.maximum(_ends(later_kw), departure_slots - slot - 1) - 1
    peak_kw = old.scheduled_kw[:, slot:].max(axis=1, keepdims=True)
    room_kw = (peak_kw - later_kw) * (np.arange(later_kw.shape[1]) < last[:, None])
    spare_kw: Floats = room_kw.sum(axis=1) * later_kw.any(axis=1)
    return spare_kw


def _rounded(kw: Floats, min_kw: Floats) -> Floats:
    """Schedules in whole watts, with their energy kept, and none pushed under its minimum."""
    watts = 1000 * np.where(kw > _ROUNDING_KW, kw, 0)
    rounded_kw = np.diff(watts.cumsum(axis=1).round(), prepend=0) / 1000
    return np.where(np.abs(kw - min_kw) <= _ROUNDING_KW, whole_watts(min_kw), rounded_kw)


def _ends(values: Floats | Bools) -> Ints:
    """[row] The index after each row's last value that is not zero."""
    ends: Ints = ((values != 0) * np.arange(1, values.shape[1] + 1)).max(axis=1, initial=0)
    return ends
