"""What drivers asked for and did not get. All energy is counted at the grid."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from valleyfill.arrays import Bools, Floats
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon
from valleyfill.result import Unmet

SHORT_KWH = 0.01  # a smaller shortfall is put down to rounding

TOO_SHORT = "it is not plugged in long enough to draw its request"
BEGINS_LATE = "the horizon begins after its arrival"
ENDS_EARLY = "the horizon ends before its stay does"
OUTSIDE = "its stay lies outside the horizon"
FULL = "the car was full"


class Loss(NamedTuple):
    """A part of what was asked for at one charger, and was not drawn."""

    id: str
    kwh: float
    causes: tuple[str, ...]


def mean_kw(fleet: Fleet, horizon: Horizon, from_s: Floats, to_s: Floats) -> Floats:
    """[charger, slot] The mean power if each car draws its rating between these times [stay]."""
    ends = (np.array([from_s, np.maximum(to_s, from_s)]) - horizon.start_s) / horizon.slot_s
    ends = ends.clip(0, horizon.slots)
    kw = np.zeros((len(fleet.ids), horizon.slots))
    for charger, max_kw, first, last in zip(fleet.charger, fleet.max_kw, *ends.tolist(), strict=True):
        edges = np.arange(int(first), math.ceil(last) + 1)
        kw[charger, edges[:-1]] += max_kw * np.diff(edges.clip(first, last))
    return kw


def uncontrolled_kw(fleet: Fleet, horizon: Horizon, served: Horizon | None = None) -> Floats:
    """[charger, slot] At full rate from each arrival. The stays are cut to `served`, or else to `horizon`."""
    from_s = np.maximum(fleet.arrival_s, (served or horizon).start_s)
    hours = fleet.need_kwh(served or horizon) / fleet.max_kw.clip(min=1e-30)
    return mean_kw(fleet, horizon, from_s, from_s + 3600 * hours)


def shortfall_kwh(fleet: Fleet, need_kwh: Floats, present: Bools, drawn_kwh: Floats) -> Floats:
    """[charger] What is missing of `need_kwh` [stay], after `drawn_kwh` [charger, slot].

    A stay can have had the energy of the slots in which it is `present` [stay, slot]. So one car's surplus
    does not make up for the next car, and a slot that they share is counted once.
    """
    each_kwh = (need_kwh - (drawn_kwh[fleet.charger] * present).sum(axis=1)).clip(min=0)
    usable_kwh = (drawn_kwh * (fleet.by_charger(present.astype(np.float64)) > 0)).sum(axis=1)
    short_kwh: Floats = np.maximum(fleet.by_charger(each_kwh), fleet.by_charger(need_kwh) - usable_kwh)
    return short_kwh


def time_losses(fleet: Fleet, horizon: Horizon, lost_kwh: Floats) -> list[Loss]:
    """Puts `lost_kwh` [stay], for which the horizon has no time, down to the stay or to the horizon."""
    beyond_stay_kwh = fleet.request_kwh - fleet.max_kw * (fleet.departure_s - fleet.arrival_s) / 3600
    too_short_kwh = np.minimum(lost_kwh, beyond_stay_kwh.clip(min=0))
    rest_kwh = lost_kwh - too_short_kwh
    outside = (fleet.departure_s <= horizon.start_s) | (fleet.arrival_s >= horizon.end_s)
    after_kwh = np.minimum(rest_kwh, fleet.max_kw * (fleet.departure_s - horizon.end_s).clip(min=0) / 3600)
    parts = {
        TOO_SHORT: too_short_kwh,
        OUTSIDE: rest_kwh * outside,
        ENDS_EARLY: after_kwh * ~outside,
        BEGINS_LATE: (rest_kwh - after_kwh) * ~outside,
    }
    return [
        Loss(fleet.ids[fleet.charger[stay]], float(kwh[stay]), (cause,))
        for cause, kwh in parts.items()
        for stay in np.flatnonzero(kwh > SHORT_KWH)
    ]


def unmet_by_car(losses: Iterable[Loss], *fleets: Fleet) -> tuple[Unmet, ...]:
    """Each car once, the largest loss first. The `fleets` hold the requests."""
    request_kwh, by_id = Counter[str](), defaultdict[str, list[Loss]](list)
    for fleet in fleets:
        request_kwh.update(dict(zip(fleet.ids, fleet.by_charger(fleet.request_kwh).tolist(), strict=True)))
    for loss in sorted(losses, key=lambda loss: -loss.kwh):
        by_id[loss.id].append(loss)
    found = []
    for name, own in by_id.items():
        causes = tuple(dict.fromkeys(cause for loss in own for cause in loss.causes))
        found.append(Unmet(name, sum(loss.kwh for loss in own), request_kwh[name], causes))
    return tuple(sorted(found, key=lambda car: -car.kwh))
