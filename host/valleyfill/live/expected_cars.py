"""The cars still to come, as far as they can be guessed from those that came.

There are two guesses. The likely one sets the level at which the load is flattened. The pessimistic one is
what the limits must keep room for. docs/live-planning.md gives the formulas.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from valleyfill.arrays import Bools, Floats, sum_by
from valleyfill.live.needs import Needs
from valleyfill.live.site import Site, Statuses
from valleyfill.live.window_record import ObservedStay, WindowRecord
from valleyfill.problem.horizon import Horizon

# The pessimistic guess is so many standard deviations above the mean. On a first day that mean is itself a
# rough guess, from a few needs with a long tail. Later, a wide margin would raise a peak on every easy day.
_FIRST_DEVIATIONS, _LATER_DEVIATIONS = 2.5, 1.0
# Until more cars have been seen, needs are taken to be like those at homes: that counts as so many cars.
_USUAL_KWH, _USUAL_VARIATION, _USUAL_CARS = 15.0, 0.8, 4
_LATE_SLOWDOWN = 4  # once half of the usual stay is over, cars come this many times more rarely


@dataclass(frozen=True)
class ExpectedCars:
    """Slots and energy are as in `Needs`."""

    likely: Needs
    due: Floats  # [point, slot] the mean of `Needs.due`, over the cars that the limits must be ready for
    variance: Floats  # [point, slot] of that, as far as it is independent from point to point
    common_error: float  # the standard deviation that all points share, as a fraction of `due`
    deviations: float

    def pessimistic_use(self, rows: Floats) -> Floats:
        """[limit, slot] The headroom x slots that the cars may take of these limits by each slot's end."""
        mean = rows @ self.due
        use: Floats = mean + self.deviations * np.sqrt(
            rows**2 @ self.variance + (self.common_error * mean) ** 2
        )
        return use.clip(min=0)


class _Stays(NamedTuple):
    """Each field is [car]."""

    arrival_s: Floats
    departure_s: Floats
    need_kwh: Floats
    max_kw: Floats

    def needs(self, rest: Horizon) -> Needs:
        """A stay that outlasts the window needs its share inside it.

        None has a part in the first slot, which is the one that gets carried out.
        """
        arrival_s, departure_s, edges_s = self.arrival_s, self.departure_s, rest.edges_s
        from_s = np.maximum(edges_s[:-1], np.maximum(arrival_s, edges_s[1])[:, None])
        there = (np.minimum(edges_s[1:], departure_s[:, None]) - from_s).clip(min=0) / rest.slot_s
        cap_kw = there * self.max_kw[:, None]
        share = ((rest.end_s - arrival_s) / (departure_s - arrival_s).clip(min=1)).clip(0, 1)
        return Needs(np.minimum(share * self.need_kwh / rest.slot_hours, cap_kw.sum(axis=1)), cap_kw)


def expected_cars(
    site: Site, points: int, record: WindowRecord, status: Statuses, first: int
) -> ExpectedCars | None:
    """The cars that come after the slot `first` has begun, or None if there is no reason to expect any."""
    window, rest = record.window, record.window.from_slot(first)
    empty: Bools = status.heard & ~status.plugged
    came = [[s for s in own if (s.departure_s or np.inf) > window.start_s] for own in record.stays]
    seen = _table([stay for own in came for stay in own], site, window)
    days = [_table(stays, site, window) for stays in record.earlier_days]
    if days and not _is_unusually_busy(seen, days, window, rest.start_s):
        free_s = np.where(empty, -np.inf, np.where(status.plugged & status.detailed, status.leave_s, np.inf))
        expected = _from_earlier_days(days, site, points, free_s, rest)
    else:
        unused = empty & np.array([not own for own in came], dtype=bool)
        if not (len(seen.need_kwh) and unused.any()):
            return None
        expected = _from_cars_so_far(seen, sum_by(site.point, 1.0 * unused, points), rest)
    return expected if expected.due.any() else None


def _is_unusually_busy(seen: _Stays, days: Sequence[_Stays], window: Horizon, now_s: float) -> bool:
    """Whether so many more cars have come in this window than on any of the `days` that those mislead."""
    most = max(int((day.arrival_s <= now_s).sum()) for day in days)
    return bool((seen.arrival_s >= window.start_s).sum() > most + _FIRST_DEVIATIONS * np.sqrt(most + 1))


def _from_earlier_days(
    days: Sequence[_Stays], site: Site, points: int, free_s: Floats, rest: Horizon
) -> ExpectedCars:
    """Each of their later cars may come again, to any charger that is free by then (`free_s` [charger])."""
    stays = _Stays(*map(np.concatenate, zip(*days, strict=True)))
    day = np.repeat(np.arange(len(days)), [len(each.arrival_s) for each in days])
    later = stays.arrival_s > rest.start_s
    stays, day = _Stays(*(values[later] for values in stays)), day[later]
    needs = stays.needs(rest)

    free = sum_by(site.point, (free_s[:, None] <= stays.arrival_s).astype(float), points)  # [point, car]
    came, left = (np.searchsorted(np.sort(at_s), stays.arrival_s, "right") for at_s in stays[:2])
    # Where more of these cars would be there at once than there are free chargers, fewer can come.
    chance = free / np.maximum(len(days) * free.sum(axis=0), came - left).clip(min=1)  # [point, car]
    weight, due = chance.sum(axis=0), needs.due
    # Independent arrivals explain some of the differences between the days. The rest is common to all cars.
    totals = np.bincount(day, needs.energy, len(days))
    unexplained = max(totals.var() - (needs.energy**2).sum() / len(days), 0)
    return ExpectedCars(
        Needs(weight * needs.energy, weight[:, None] * needs.cap_kw),
        chance @ due,
        chance @ due**2,
        float(np.sqrt(unexplained) / max(totals.mean(), 1e-9)),
        _LATER_DEVIATIONS,
    )


def _from_cars_so_far(seen: _Stays, unused: Floats, rest: Horizon) -> ExpectedCars:
    """One average car for each charger that has had none. `unused` [point] is the number of those."""
    count, needs_kwh = round(unused.sum()), seen.need_kwh
    gap_s = (max(rest.start_s - seen.arrival_s.min(), 0) + rest.slot_s) / len(needs_kwh)

    leave_s, half_stay_s = np.median(seen.departure_s), np.median(seen.departure_s - seen.arrival_s) / 2
    late_s = max(leave_s - half_stay_s, rest.start_s)

    def cars(need_kwh: float, every_s: float) -> Needs:
        """They leave when the others do, but stay at least half as long."""
        arrival_s = rest.start_s + every_s * np.arange(1, count + 1)
        arrival_s += (_LATE_SLOWDOWN - 1) * (arrival_s - late_s).clip(min=0)
        departure_s = np.maximum(leave_s, arrival_s + half_stay_s)
        max_kw = np.full(count, seen.max_kw.mean())
        return _Stays(arrival_s, departure_s, np.full(count, need_kwh), max_kw).needs(rest)

    # A likely guess that is too high raises the peak at once. One that is too low is made up over many hours.
    likely_kwh = max(needs_kwh.mean() - needs_kwh.std() * np.sqrt(1 / len(needs_kwh) + 1 / count), 0)
    evidence = len(needs_kwh) + _USUAL_CARS
    usual_kwh = min(_USUAL_KWH, 2 * needs_kwh.mean())  # far smaller needs show another kind of site
    mean_kwh = (needs_kwh.sum() + _USUAL_CARS * usual_kwh) / evidence
    squares = ((needs_kwh / needs_kwh.mean() - 1) ** 2).sum() + _USUAL_CARS * _USUAL_VARIATION**2
    variation = np.sqrt(squares / (evidence - 1))  # the standard deviation of a need, over the mean
    shortest_gap_s = gap_s / (1 + _FIRST_DEVIATIONS / np.sqrt(len(needs_kwh)))
    due = cars(mean_kwh, shortest_gap_s).due.mean(axis=0)
    return ExpectedCars(
        cars(likely_kwh, gap_s),
        np.outer(unused, due),
        np.outer(unused, (variation * due) ** 2),
        variation / np.sqrt(evidence),
        _FIRST_DEVIATIONS,
    )


def _table(stays: Sequence[ObservedStay], site: Site, window: Horizon) -> _Stays:
    """The stays that needed anything. A board of version 0.1 gives no request, and no time to leave."""
    rows = [
        (
            stay.arrival_s,
            stay.departure_s or stay.leave_s or window.end_s,
            stay.need_kwh if stay.request_kwh is None else stay.request_kwh + stay.earlier_kwh,
            stay.offered_kw or stay.max_kw,
        )
        for stay in stays
    ]
    arrival_s, departure_s, need_kwh, max_kw = np.array(rows).reshape(-1, 4).T
    if not site.window_rolls:
        departure_s = np.minimum(departure_s, window.end_s)
    need_kwh = np.minimum(need_kwh, max_kw * (departure_s - arrival_s) / 3600)
    return _Stays(*(values[need_kwh > 0] for values in (arrival_s, departure_s, need_kwh, max_kw)))
