"""Changes the allowances of the slot under way, within the limits."""

from dataclasses import dataclass, replace

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints
from valleyfill.live.feeder_capacity import FeederCapacity
from valleyfill.live.power_range import WATT_KW, PowerRange
from valleyfill.live.rounding import last_slots, raise_in_slot
from valleyfill.live.window_record import Allowances


@dataclass(frozen=True)
class SlotChanges:
    """What is to change. Each array is [charger]."""

    slot: int
    ceiling_kw: Floats  # an allowance above this comes down to it
    urgent_kw: Floats  # an allowance below this rises to it, even if others must make room
    borrowed_kw: Floats  # the same, but only as far as they can without pausing
    spare_kw: Floats  # an allowance below this rises towards it, if that takes nothing from another car
    least_spare_kw: Floats  # and only if it can reach this
    in_use: Bools  # the allowance is that of a car which wants it
    reliable: Floats  # the part of its allowance that each car can be counted on to draw
    departure_slots: Ints  # see Arrivals


def change_slot(
    capacity: FeederCapacity, old: Allowances, heard: Bools, changes: SlotChanges, power: PowerRange
) -> Allowances:
    """Only the allowances of the chargers that are `heard` can change.

    Room for an urgent car is taken first from allowances that are not in use, and from cars that can catch up
    later. Next the urgent cars get less. The others are cut only if a limit is broken even then.
    """
    slot, now_power = changes.slot, power.in_slot(changes.slot)
    now_kw, kw = old.kw[:, slot], old.kw.copy()
    reliable = np.broadcast_to((changes.reliable * heard)[:, None], kw.shape)

    def cut_to(least_kw: Floats | float) -> Floats:
        cut_kw = kw.copy()
        cut_kw[heard, slot] = np.minimum(kw[:, slot], least_kw)[heard]
        return cut_kw

    def raise_to(wanted_kw: Floats) -> Bools:
        wanted_kw = now_power.ceil(wanted_kw)
        raised: Bools = heard & (wanted_kw > kw[:, slot])
        kw[raised, slot] = wanted_kw[raised]
        return raised

    kw = cut_to(changes.ceiling_kw)
    urgent, in_use_kw = raise_to(changes.urgent_kw), np.where(changes.in_use, np.inf, 0)
    if len(wanting := np.flatnonzero(heard & (changes.spare_kw > kw[:, slot]))):
        used_kw, at_least = cut_to(in_use_kw), np.maximum(now_power.min_kw, changes.least_spare_kw)
        room = capacity.free_room(used_kw, reliable)
        raise_in_slot(used_kw, slot, wanting, changes.spare_kw, replace(now_power, min_kw=at_least), room)
        kw = np.maximum(kw, used_kw)

    if not capacity.fits(kw, reliable, cut_to(0))[slot]:
        catch_up_kw = _catch_up_kw(old, slot, changes.departure_slots)
        kept_kw = np.maximum(now_kw - catch_up_kw, now_power.min_kw) * changes.in_use
        for least_kw in in_use_kw, np.where(urgent, np.inf, kept_kw), np.where(urgent, now_kw, np.inf), 0:
            kw = capacity.trim_in_steps(kw, reliable, cut_to(least_kw), power)

    unlent_kw = kw.copy()
    if (borrowing := raise_to(changes.borrowed_kw)).any():
        kept_kw = np.where(urgent, np.inf, np.maximum(now_power.min_kw, WATT_KW) * changes.in_use)
        for own_kw in np.inf, 0:
            kw = capacity.trim_in_steps(kw, reliable, cut_to(np.where(borrowing, own_kw, kept_kw)), power)
        kw = kw if kw[borrowing, slot].any() else unlent_kw

    leases = np.where(kw[:, slot] != now_kw, np.maximum(old.lease_slots, slot + 1), old.lease_slots)
    return Allowances(kw, leases, old.fallback_kw)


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
