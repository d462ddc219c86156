"""Corrects the forecast of the other load from what was measured."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable
from datetime import datetime
from typing import NamedTuple

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.live.metering.history import MeasuredSlot, slot_start_s
from valleyfill.live.nights import DAY_S
from valleyfill.problem.horizon import Horizon

HOLD_S = 300  # a peak counts as the present load for this long
_LONGEST_HOLD_S, _LONG_HOLD_LASTS_S = 3600, 4 * 3600  # for a load that comes and goes
_PERSISTS_S = 1800  # the present error holds in full for this long, and in the next slot at least
_EXCESS_FADES_S, _LACK_FADES_S = 7200, 3600  # and then falls to 1/e in this time
_MOST_MARGIN = 0.04  # of the feeder's size


class DailyShape:
    """By how much the other load is usually off the baseline file, at each time of the local day."""

    def __init__(self, window: Horizon, slots: Iterable[MeasuredSlot], *, is_guess: bool) -> None:
        """If the baseline `is_guess`, there is no file, and it has no say beside any measurement."""
        self._window, self._is_guess = window, is_guess
        self._errors: dict[int, list[tuple[bool, Floats]]] = defaultdict(list)  # each with its kind of day
        slots = [slot for slot in slots if slot.watched_s >= window.slot_s / 2]
        for slot in slots:
            weekend, key = self._place(slot.start_s)
            self._errors[key].append((weekend, slot.mean_kw - slot.forecast_kw))
        self._unseen_kw = np.zeros(3)
        if is_guess and slots:
            last_day = [slot for slot in slots if slot.start_s > slots[-1].start_s - DAY_S]
            self._unseen_kw = np.mean([slot.mean_kw - slot.forecast_kw for slot in last_day], axis=0)
        self._found: dict[float, Floats] = {}

    def error_kw(self, start_s: float) -> Floats:
        """[phase] The median over the days of the same kind, weekday or weekend, or else over all days.

        The file counts as one more day, so a single odd day counts half at first, and soon not at all.
        """
        if start_s not in self._found:
            weekend, key = self._place(start_s)
            days = self._errors.get(key, [])
            errors_kw = [kw for kind, kw in days if kind == weekend] or [kw for _, kw in days]
            errors_kw += [np.zeros(3)] * (not self._is_guess)
            self._found[start_s] = np.median(errors_kw, axis=0) if days else self._unseen_kw
        return self._found[start_s]

    def _place(self, start_s: float) -> tuple[bool, int]:
        time = datetime.fromtimestamp(start_s, self._window.zone)
        of_day_s = 3600 * time.hour + 60 * time.minute + time.second
        return time.weekday() >= 5, math.floor(of_day_s / self._window.slot_s + 1e-6)


class MeasuredLoad(NamedTuple):
    time_s: float
    kw: Floats  # [phase]
    forecast_kw: Floats  # [phase] as the baseline file has it


class RecentLoad:
    """The other load of the last hour. Each value holds until the next."""

    def __init__(self, size_kw: float) -> None:
        self._phase_size_kw = size_kw / 3
        self._loads: deque[MeasuredLoad] = deque()
        self.provisional: MeasuredLoad | None = None  # later than the others, and not yet settled
        self._long_hold_s, self._long_hold_until_s = 0.0, -math.inf

    def __bool__(self) -> bool:
        return bool(self._loads or self.provisional)

    @property
    def latest(self) -> MeasuredLoad:
        return self.provisional or self._loads[-1]

    def add(self, load: MeasuredLoad) -> None:
        self._loads.append(load)
        while len(self._loads) > 1 and self._loads[1].time_s < load.time_s - _LONGEST_HOLD_S:
            self._loads.popleft()

    def clear(self) -> None:
        self._loads.clear()
        self.provisional = None

    def peak_kw(self, now_s: float) -> Floats:
        """[phase]"""
        peak_kw: Floats = np.max([load.kw for load in self._held(now_s)], axis=0)
        return peak_kw

    def correction_kw(self, window: Horizon, shape: DailyShape, now_s: float) -> Floats:
        """[phase, slot] What to add to the daily shape: the highest recent error, fading, and a margin."""
        held = self._held(now_s)
        errors_kw = np.array(
            [load.kw - load.forecast_kw - shape.error_kw(slot_start_s(window, load.time_s)) for load in held]
        )
        error_kw = errors_kw.max(axis=0)[:, None]
        whole_until_s = max(now_s + _PERSISTS_S, slot_start_s(window, now_s) + window.slot_s)
        later_s = (window.edges_s[:-1] - whole_until_s).clip(min=0)
        fade = np.exp(-later_s / np.where(error_kw > 0, _EXCESS_FADES_S, _LACK_FADES_S))
        # Noise goes both up and down, which a step or a ramp does not.
        steps_kw = np.diff([load.kw for load in held], axis=0)
        noise_kw = np.minimum(steps_kw.max(axis=0, initial=0), -steps_kw.min(axis=0, initial=0))
        margin_kw = np.minimum(noise_kw / 2, _MOST_MARGIN * self._phase_size_kw)
        correction_kw: Floats = error_kw * fade + margin_kw[:, None]
        return correction_kw

    def note_stops(self, assumed_kw: Floats, now_s: float) -> None:
        """Cars were stopped, since the load rose above `assumed_kw` [phase].

        If it was about as high before, and that peak had been let go, it is a load that comes and goes. Its
        peaks are then held from one to the next, or each would cost the cars a start.
        """
        rise_kw = self.latest.kw - assumed_kw
        phase = int(rise_kw.argmax())
        high = [load.kw[phase] >= assumed_kw[phase] + rise_kw[phase] / 2 for load in self._loads]
        falls = np.flatnonzero(np.diff(np.array(high, dtype=int)) < 0)
        if rise_kw[phase] > 0 and len(falls):
            pause_s = now_s - self._loads[falls[-1] + 1].time_s
            self._long_hold_s = min(max(2 * pause_s, HOLD_S), _LONGEST_HOLD_S)
            self._long_hold_until_s = now_s + _LONG_HOLD_LASTS_S

    def _held(self, now_s: float) -> list[MeasuredLoad]:
        hold_s = self._long_hold_s if now_s < self._long_hold_until_s else HOLD_S
        first = sum(load.time_s <= now_s - hold_s for load in self._loads)
        return [*list(self._loads)[max(first - 1, 0) :], *filter(None, [self.provisional])]
