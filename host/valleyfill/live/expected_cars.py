"""The cars still to come, as far as they can be guessed from those that came.

Flattening only the cars that are here puts their charging off, and later arrivals then find the valley
full. So expected cars take part in each re-plan, at chargers that are empty. Real cars have priority.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from valleyfill.arrays import Bools, Ints
from valleyfill.live.site import Site
from valleyfill.live.window_record import ObservedStay, WindowRecord
from valleyfill.problem.fleet import Fleet

_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, so early and late cars mix along the feeder
_CAR = np.dtype([("arrival_s", float), ("need_kwh", float), ("max_kw", float)])
_Cars = NDArray[np.void]  # [car] with the fields of _CAR


def expected_cars(
    site: Site, points: Sequence[str], record: WindowRecord, first_slot: int, empty: Bools, free_kwh: float
) -> Fleet:
    """Cars that come to `empty` chargers after `first_slot` has begun, and stay to the window's end.

    `free_kwh` is what they could take without raising the window's peak.
    """
    window = record.window
    now_s = window.start_s + first_slot * window.slot_s
    came = [[s for s in stays if (s.departure_s or np.inf) > window.start_s] for stays in record.stays]
    unused = empty & np.array([not stays for stays in came], dtype=bool)
    if record.earlier_days:
        cars = _from_busiest_night(record.earlier_days, now_s)
    else:
        seen = _table([stay for stays in came for stay in stays if stay.need_kwh > 0])
        cars = _extrapolated(seen, int(unused.sum()), now_s - window.start_s + window.slot_s, free_kwh)
        cars["arrival_s"] += now_s
    # None takes part in the first slot: that is the one that gets carried out.
    cars["arrival_s"] = cars["arrival_s"].clip(min=now_s + window.slot_s)
    cars = cars[(cars["arrival_s"] < window.end_s) & (cars["need_kwh"] > 0) & (cars["max_kw"] > 0)][
        : empty.sum()
    ]

    count = np.arange(len(cars))
    places = _spread(site, unused if len(cars) <= unused.sum() else empty, len(cars))
    cars = cars[np.argsort(count * _GOLDEN % 1)]
    return Fleet(
        ids=tuple(site.names(places)),
        buses=tuple(points[point] for point in site.point[places]),
        charger=count,
        arrival_s=cars["arrival_s"],
        departure_s=np.full(len(cars), window.end_s),
        energy_kwh=cars["need_kwh"],
        efficiency=np.ones(len(cars)),
        max_kw=cars["max_kw"],
        min_kw=np.zeros(len(cars)),
    )


def _from_busiest_night(earlier: Sequence[Sequence[ObservedStay]], now_s: float) -> _Cars:
    """The cars that came after this time, on the earlier window on which they needed most energy."""
    later = (_table([stay for stay in stays if stay.arrival_s > now_s]) for stays in earlier)
    return max(later, key=lambda cars: cars["need_kwh"].sum())


def _extrapolated(seen: _Cars, count: int, watched_s: float, free_kwh: float) -> _Cars:
    """On a first window: `count` average cars, coming as often as those `seen`. Times are from now.

    A guess of their need that is too high raises the peak at once. One that is too low leaves room unused,
    which costs energy where a limit binds. So the guess is the highest that does not raise the peak, within
    one standard error below the mean need and two above it.
    """
    if not (len(seen) and count):
        return seen[:0]
    cars, mean_kwh = np.zeros(count, _CAR), seen["need_kwh"].mean()
    cars["max_kw"] = seen["max_kw"].mean()
    cars["arrival_s"] = watched_s / len(seen) * np.arange(1, count + 1)
    error_kwh = seen["need_kwh"].std() * np.sqrt(1 / len(seen) + 1 / count)
    cars["need_kwh"] = np.clip(free_kwh / count, mean_kwh - error_kwh, mean_kwh + 2 * error_kwh)
    return cars


def _spread(site: Site, chargers: Bools, count: int) -> Ints:
    """So many of these chargers, at even steps along the feeder."""
    along = np.flatnonzero(chargers)
    along = along[np.argsort(site.point[along], kind="stable")]
    return along[(2 * np.arange(count) + 1) * len(along) // max(2 * count, 1)]


def _table(stays: Sequence[ObservedStay]) -> _Cars:
    """In the order of arrival."""
    rows = sorted((stay.arrival_s, stay.need_kwh, stay.max_kw) for stay in stays)
    return np.array(rows, dtype=_CAR)
