"""What the journal says of any period, such as a day, put together from the windows that overlap it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from valleyfill.arrays import Bools, Floats
from valleyfill.live.forecast import Forecast, as_baseline
from valleyfill.live.journal import Journal
from valleyfill.live.rehearsed_night import PowerChange, RehearsedNight
from valleyfill.live.window_record import Allowances, Incident, ObservedStay, Progress, WindowRecord
from valleyfill.problem.horizon import Horizon


class PeriodRecord:
    """Its arrays are those of a `WindowRecord`, over the slots of `horizon`.

    A board counts each joule in one window only, so the meter records add up. Of all else, the later window
    holds. Counts that have no time of their own belong to the period in which their window begins.
    """

    def __init__(self, journal: Journal, ids: Sequence[str], horizon: Horizon, forecast: Forecast) -> None:
        self.horizon, self._ids, self._forecast = horizon, ids, forecast
        stored = journal.windows(horizon, horizon.start_s, horizon.end_s)
        self.follows_on = bool(stored) and stored[0].key < horizon.start_s  # stays may have begun before it
        self.goes_on = bool(stored) and stored[-1].window.end_s > horizon.end_s + 1e-3  # or may end after it
        self.baseline, self.progress = forecast.over(horizon), Progress()
        nothing = np.zeros((len(ids), horizon.slots))
        self.allowances = Allowances(nothing, np.zeros(len(ids), np.intp), np.zeros(len(ids)))
        self.drawn_kw, self.read_s = nothing.copy(), np.full(len(ids), -np.inf)
        self.outside_kwh, self.unmet_kwh = np.zeros((2, len(ids)))
        self._stays: list[dict[float, ObservedStay]] = [{} for _ in ids]
        self._incidents: list[dict[tuple[str, float], Incident]] = [{} for _ in ids]
        self._draws: list[list[Floats]] = [[np.zeros((0, 2))] for _ in ids]
        truths: list[tuple[float, RehearsedNight | None]] = []
        for each, next_s in zip(stored, [*(each.key for each in stored[1:]), math.inf], strict=False):
            record = WindowRecord(journal, ids, each.window)
            self._add(record, in_use=next_s > horizon.start_s)
            if next_s > horizon.start_s:
                truths.append((next_s, record.read_rehearsed()))
        self.rehearsed = _one_truth(truths, horizon)
        asked_s, self._end_s = _asked_and_end_s(journal, horizon)
        self.progress = replace(self.progress, closed=asked_s >= self._end_s - 1e-3)
        self.stays = [
            [stay for _, stay in sorted(own.items()) if not self._is_earlier(stay.departure_s)]
            for own in self._stays
        ]
        self.incidents = [
            sorted((each for each in own.values() if not self._is_earlier(each.to_s)), key=lambda i: i.from_s)
            for own in self._incidents
        ]

    @property
    def unread(self) -> Bools:
        """[charger] Whether its meter has yet to be read after the period's end."""
        return self.read_s < self._end_s

    @property
    def known_until_s(self) -> float:
        """The period's end, or when the meters were last read if the run was stopped before that."""
        if self.progress.closed:
            return self.horizon.end_s
        return float(np.clip(self.read_s.max(initial=-math.inf), self.horizon.start_s, self.horizon.end_s))

    def read_draws(self) -> list[Floats]:
        """As `WindowRecord.read_draws`."""
        draws = [np.vstack(own) for own in self._draws]
        if self.follows_on:
            for own in draws:
                own[:, 0] = own[:, 0].clip(min=self.horizon.start_s)
        return draws

    def _is_earlier(self, end_s: float | None) -> bool:
        return self.follows_on and end_s is not None and end_s <= self.horizon.start_s

    def _add(self, record: WindowRecord, *, in_use: bool) -> None:
        """A window is not `in_use` in this period if the next had begun by then. A silent board may be."""
        window, horizon = record.window, self.horizon
        shift = round((window.start_s - horizon.start_s) / horizon.slot_s)
        ours = slice(max(shift, 0), min(shift + window.slots, horizon.slots))
        theirs = slice(ours.start - shift, ours.stop - shift)
        self.drawn_kw[:, ours] += record.drawn_kw[:, theirs]
        self.read_s = np.maximum(self.read_s, record.read_s)
        if shift >= 0:
            self.outside_kwh += record.outside_kwh
            self.unmet_kwh += record.unmet_kwh
            self.progress = _both(self.progress, record.progress)
        if not in_use:
            return
        held, kw = record.allowances, self.allowances.kw
        kw[:, ours], kw[:, ours.stop :] = held.kw[:, theirs], held.fallback_kw[:, None]
        self.allowances = Allowances(kw, (held.lease_slots + shift).clip(0, horizon.slots), held.fallback_kw)
        if baseline := record.read_baseline():
            buses = tuple(self.baseline.bus_kw | baseline.bus_kw)
            curves = self._forecast.with_buses(self.baseline, buses)
            curves[:, ours] = self._forecast.with_buses(baseline, buses)[:, theirs]
            self.baseline = as_baseline(buses, curves)
        for charger, polled in enumerate(record.read_draws()):
            self._stays[charger] |= {stay.arrival_s: stay for stay in record.stays[charger]}
            self._incidents[charger] |= {
                (each.cause, each.from_s): each for each in record.incidents[charger]
            }
            self._draws[charger].append(polled)


def _asked_and_end_s(journal: Journal, horizon: Horizon) -> tuple[float, float]:
    """When the run last asked the boards for their meters, and from when on that completes the horizon.

    Where a day is no whole number of slots, a night ends within a slot, and so may the run.
    """
    if (last := journal.last_window(horizon)) is None:
        return -math.inf, horizon.end_s
    progress = Progress(**last.progress)
    asked_s = progress.stopped_s or (last.window.end_s if progress.closed else last.window.start_s)
    ended_within = progress.closed and horizon.end_s - horizon.slot_s + 1e-3 < asked_s < horizon.end_s
    return asked_s, asked_s if ended_within else horizon.end_s


def _both(earlier: Progress, later: Progress) -> Progress:
    sums = {
        name: getattr(earlier, name) + getattr(later, name)
        for name in ("slots_watched", "replans", "unfinished", "rounds", "solve_s")
    }
    return replace(
        later if later.cars > earlier.cars else earlier,
        **sums,
        undetailed=sorted({*earlier.undetailed, *later.undetailed}),
        estimated=sorted({*earlier.estimated, *later.estimated}),
        boards=later.boards or earlier.boards,
    )


def _one_truth(
    truths: Sequence[tuple[float, RehearsedNight | None]], horizon: Horizon
) -> RehearsedNight | None:
    """Each comes with the time at which the next takes over. None unless every window has its truth."""
    known = [(until_s, truth) for until_s, truth in truths if truth]
    if not known or len(known) < len(truths):
        return None
    power: dict[str, list[PowerChange]] = {}
    for name in set.intersection(*(set(truth.power) for _, truth in known)):
        power[name] = changes = []
        for until_s, truth in known:
            own = (change for change in truth.power[name] if change.time_s < until_s)
            changes += [PowerChange(max(time_s, horizon.start_s), kw) for time_s, kw in own]
            changes += [PowerChange(until_s, 0)] * math.isfinite(until_s)
    faults = list(dict.fromkeys(words for _, truth in known for words in truth.faults))
    full = sorted({each for _, truth in known for each in truth.full})
    return RehearsedNight(known[-1][1].output, faults, power, full)
