"""The stays that a night is judged against: the fleet file's in a rehearsal, and else those seen."""

from dataclasses import dataclass, replace

import numpy as np

from valleyfill.arrays import Bools, Floats
from valleyfill.live.clock import poll_interval_s
from valleyfill.live.drawn_power import NEGLIGIBLE_KWH, DrawnPower
from valleyfill.live.occupancy import SILENT, UNSEEN
from valleyfill.live.period_record import PeriodRecord
from valleyfill.live.window_record import ObservedStay
from valleyfill.problem.fleet import Fleet, Stay, fleet_from_stays
from valleyfill.problem.horizon import Horizon

_FORGOTTEN = "its board took it for another car, and forgot its request"
_SAME_S = 60  # a board's clock may have drifted by this much


@dataclass(frozen=True)
class JudgedStays:
    """Arrays are [stay]."""

    fleet: Fleet  # with each driver's request and stated departure
    seen: tuple[ObservedStay, ...]  # what the polls showed of each, with no `departure_s` if still here
    until_s: Floats  # the end of the time in which it can have drawn
    full: Bools
    served: Horizon  # the time in which the run can serve them, as a single slot
    due_s: Floats  # when it was over: at its stated departure, or earlier if the car left

    def over_in(self, period: Horizon) -> Bools:
        """Each stay is judged once, in the period in which it is over or in which the run ends."""
        served = self.served
        not_earlier = (self.due_s > period.start_s) | (served.start_s >= period.start_s - 1e-3)
        over: Bools = not_earlier & ((self.due_s <= period.end_s) | (served.end_s <= period.end_s + 1e-3))
        return over

    @property
    def until_full(self) -> Bools:
        return np.array([stay.until_full for stay in self.seen], dtype=bool)


def rehearsed_stays(drivers: Fleet, served: Horizon, record: PeriodRecord) -> JudgedStays:
    night, truth, seen, full = record.horizon, record.rehearsed, [], []
    filled_s: dict[str, list[float]] = {name: [] for name in truth.power} if truth else {}
    for name, time_s in truth.full if truth else ():
        filled_s.setdefault(name, []).append(time_s)
    late_s = poll_interval_s(len(drivers.ids), night)
    for charger, from_s, to_s in zip(drivers.charger, drivers.arrival_s, drivers.departure_s, strict=True):
        during = [
            stay
            for stay in record.stays[charger]
            if stay.arrival_s < to_s and (stay.departure_s or np.inf) > max(from_s, night.start_s) + late_s
        ]
        # The polls may have shown it as several stays, or not at all.
        stay = during[-1] if during else ObservedStay(to_s, cause=UNSEEN)
        if during and during[0].cause == UNSEEN:
            stay = replace(stay, arrival_s=during[0].arrival_s, cause=UNSEEN)
        elif len(during) > 1:
            stay = replace(stay, cause=_FORGOTTEN)
        seen.append(replace(stay, until_full=any(part.until_full for part in during)))
        times_s = filled_s.get(drivers.ids[charger])
        full.append(stay.full if times_s is None else any(from_s <= time_s < to_s for time_s in times_s))
    departure_s = drivers.departure_s
    return JudgedStays(drivers, tuple(seen), departure_s, np.array(full, dtype=bool), served, departure_s)


def observed_stays(chargers: Fleet, record: PeriodRecord, drawn: DrawnPower) -> JudgedStays:
    rating_kw, min_kw = chargers.highest(chargers.max_kw), chargers.highest(chargers.min_kw)
    found = [
        _at_charger(record, drawn, i, float(rating_kw[i]), float(min_kw[i])) for i in range(len(chargers.ids))
    ]
    stays = {name: [stay for stay, _ in own] for name, own in zip(chargers.ids, found, strict=True)}
    seen = tuple(stay for own in found for _, stay in own)
    fleet, period = fleet_from_stays(stays, chargers.buses), record.horizon
    due_s = np.array([min(stay.leave_s or np.inf, stay.departure_s or np.inf) for stay in seen])
    due_s = np.maximum(due_s, fleet.arrival_s)
    from_s = fleet.arrival_s.min(initial=period.start_s) if record.follows_on else period.start_s
    to_s = fleet.departure_s.max(initial=period.end_s + period.slot_s) if record.goes_on else period.end_s
    return JudgedStays(
        replace(fleet, stated_phases=chargers.stated_phases),
        seen,
        np.array([stay.departure_s or period.end_s for stay in seen]),
        np.array([stay.full for stay in seen], dtype=bool),
        replace(period, start_s=float(from_s), slots=1, slot_s=float(to_s - from_s)),
        due_s,
    )


def _at_charger(
    record: PeriodRecord, drawn: DrawnPower, charger: int, rating_kw: float, min_kw: float
) -> list[tuple[Stay, ObservedStay]]:
    """Stays whose request no poll brought share the energy, drawn or unmet, that the others leave over."""
    night, kwh = record.horizon, drawn.kw[charger] * record.horizon.slot_hours
    dated, free_s, accounted = [], night.start_s, np.zeros(night.slots, dtype=bool)
    stays, known_kwh = _without_repeats(record.stays[charger])
    for seen in stays:
        # One that began unseen is dated from when the charger became free.
        from_s = min(free_s, seen.arrival_s) if seen.cause == UNSEEN else seen.arrival_s
        to_s = seen.departure_s or night.end_s
        free_s = max(free_s, to_s)
        if from_s < night.end_s and (to_s > night.start_s or seen.request_kwh):
            dated.append((from_s, seen))
        if seen.request_kwh is not None:
            own = (night.edges_s[1:] > from_s) & (night.edges_s[:-1] < to_s)
            known_kwh += max(seen.request_kwh - kwh[own & ~accounted].sum(), 0)
            accounted |= own

    unknown = [seen for _, seen in dated if seen.request_kwh is None]
    rest_kwh = kwh[~accounted].sum() + max(record.unmet_kwh[charger] - known_kwh, 0)
    if not unknown and rest_kwh > NEGLIGIBLE_KWH and (gap := _unwatched(record, charger, dated)):
        unknown.append(ObservedStay(gap[1], gap[1], cause=UNSEEN))  # a car came and went unseen
        dated = sorted([*dated, (gap[0], unknown[0])], key=lambda pair: pair[0])
    asked_kwh, found = sum(seen.need_kwh for seen in unknown), []
    for from_s, seen in dated:
        if seen.request_kwh is None or seen.leave_s is None:
            request_kwh = rest_kwh * (seen.need_kwh / asked_kwh if asked_kwh else 1 / len(unknown))
            leave_s = seen.departure_s or night.end_s
        else:
            request_kwh, leave_s = seen.request_kwh, max(seen.leave_s, from_s)
        found.append(
            (Stay(round(1000 * from_s), round(1000 * leave_s), request_kwh, rating_kw, min_kw), seen)
        )
    return found


def _without_repeats(stays: list[ObservedStay]) -> tuple[list[ObservedStay], float]:
    """If the coordinator was down for longer than a window, it finds a car that has stayed as a new one.

    That stay asks for what its board still lacks, which allows for the energy that no window recorded. So it
    is judged in place of the first, unless the stated departure had passed by then. Also returns the kWh
    that are handed on in this way, which the board counted as unmet when its window ran out.
    """
    found, handed_on_kwh = stays[:1], 0.0
    for stay in stays[1:]:
        old, leave_s = found[-1], stay.leave_s
        if old.departure_s or not (old.leave_s and leave_s) or abs(old.leave_s - leave_s) > _SAME_S:
            found.append(stay)
        elif leave_s <= stay.arrival_s:
            found[-1] = replace(old, departure_s=stay.departure_s)
        else:
            found[-1] = replace(old, departure_s=stay.arrival_s, leave_s=stay.arrival_s, request_kwh=0.0)
            found.append(replace(stay, cause=""))
            handed_on_kwh += stay.request_kwh or 0
    return found, handed_on_kwh


def _unwatched(
    record: PeriodRecord, charger: int, dated: list[tuple[float, ObservedStay]]
) -> tuple[float, float] | None:
    """From the first to the last moment of the night at which a car can have been there unseen."""
    night = record.horizon
    if record.progress.slots_watched < night.slots or not dated:
        return night.start_s, night.end_s
    silences = [incident for incident in record.incidents[charger] if incident.cause == SILENT]
    if not silences:
        return None
    return min(found.from_s for found in silences), max(found.to_s or night.end_s for found in silences)
