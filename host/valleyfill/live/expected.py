"""The cars still to come, as far as they can be guessed from those that came.

Flattening only the cars that are here puts their charging off, and later arrivals then find the valley
full. So made-up cars take part in each re-plan, at chargers that are empty, and the real ones go before them.
"""

from collections.abc import Sequence

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints
from valleyfill.live.record import ObservedStay, Record
from valleyfill.live.site import Site
from valleyfill.problem.fleet import Fleet

_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, so early and late cars mix along the feeder


def expected_cars(
    site: Site, points: Sequence[str], record: Record, first_slot: int, empty: Bools, free_kwh: float
) -> Fleet:
    """Cars that come to `empty` chargers after `first_slot` has begun, and stay to the night's end.

    `free_kwh` is what they could take without raising the night's peak.
    """
    night = record.night
    now_s = night.start_s + first_slot * night.slot_s
    came = [[s for s in stays if (s.departure_s or np.inf) > night.start_s] for stays in record.stays]
    unused = empty & np.array([not stays for stays in came], dtype=bool)
    if record.earlier_nights:
        cars = _as_on_the_busiest(record.earlier_nights, now_s)
    else:
        seen = _table([stay for stays in came for stay in stays if stay.need_kwh > 0])
        cars = _at_the_same_pace(seen, int(unused.sum()), now_s - night.start_s + night.slot_s, free_kwh)
        cars[:, 0] += now_s
    # None takes part in the first slot: that is the one that gets carried out.
    cars[:, 0] = cars[:, 0].clip(min=now_s + night.slot_s)
    cars = cars[(cars[:, 0] < night.end_s) & (cars[:, 1:] > 0).all(axis=1)][: empty.sum()]

    count = np.arange(len(cars))
    hosts = _spread(site, unused if len(cars) <= unused.sum() else empty, len(cars))
    arrival_s, need_kwh, max_kw = cars[np.argsort(count * _GOLDEN % 1)].T
    return Fleet(
        ids=tuple(site.names(hosts)),
        buses=tuple(points[point] for point in site.point[hosts]),
        charger=count,
        arrival_s=arrival_s,
        departure_s=np.full(len(cars), night.end_s),
        energy_kwh=need_kwh,
        efficiency=np.ones(len(cars)),
        max_kw=max_kw,
        min_kw=np.zeros(len(cars)),
    )


def _as_on_the_busiest(earlier: Sequence[Sequence[ObservedStay]], now_s: float) -> Floats:
    """The rest of the night that brought most energy after this time."""
    later = (_table([stay for stay in stays if stay.arrival_s > now_s]) for stays in earlier)
    return max(later, key=lambda cars: cars[:, 1].sum())


def _at_the_same_pace(seen: Floats, count: int, watched_s: float, free_kwh: float) -> Floats:
    """On a first night: `count` average cars, coming as often as those `seen`. Times are from now.

    Too high a guess of their need shows in the peak at once, while too low a one is spread over the rest of
    the night, and costs energy where a limit binds. So the guess is the highest that leaves the peak alone:
    from one standard error under the mean, to two over it, where caution is free.
    """
    if not (len(seen) and count):
        return seen[:0]
    cars = np.tile(seen.mean(axis=0), (count, 1))
    cars[:, 0] = watched_s / len(seen) * np.arange(1, count + 1)
    error_kwh = seen[:, 1].std() * np.sqrt(1 / len(seen) + 1 / count)
    cars[:, 1] = np.clip(free_kwh / count, cars[:, 1] - error_kwh, cars[:, 1] + 2 * error_kwh)
    return cars


def _spread(site: Site, chargers: Bools, count: int) -> Ints:
    """So many of these chargers, at even steps along the feeder."""
    along = np.flatnonzero(chargers)
    along = along[np.argsort(site.point[along], kind="stable")]
    return along[(2 * np.arange(count) + 1) * len(along) // max(2 * count, 1)]


def _table(stays: Sequence[ObservedStay]) -> Floats:
    """[car, (arrival_s, need_kwh, max_kw)] In the order of arrival."""
    rows = sorted((stay.arrival_s, stay.need_kwh, stay.max_kw) for stay in stays)
    return np.array(rows, dtype=np.float64).reshape(-1, 3)
