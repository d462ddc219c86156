"""The metering's part of the journal. Its rows go by time, so they belong to no window."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.live.journal import Journal
from valleyfill.live.nights import DAY_S, slot_at
from valleyfill.problem.horizon import Horizon

RECALLED_S = 14 * DAY_S
_CHECKPOINT_S = 30
# A stretch of steady load ends when a phase has moved by a share of the feeder's size: at once for the
# larger share, and for the smaller one only when the stretch has lasted some time.
_STEP_SHARE, _DRIFT_SHARE, _SHORTEST_S = 0.05, 0.01, 10


@dataclass(frozen=True)
class MeasuredSlot:
    """The other load of one slot. Arrays are [phase]."""

    start_s: float
    watched_s: float  # for how much of the slot the meter was read
    forecast_kw: Floats  # as the baseline file had it
    mean_kw: Floats
    peak_kw: Floats


class Stretch(NamedTuple):
    """A time of steady other load, with its lowest value: an overload that it shows has truly happened."""

    from_s: float
    to_s: float
    kw: Floats  # [phase]


class SourceFailure(NamedTuple):
    """A time for which a source had no reading that could be used."""

    from_s: float
    source: str  # "meter" or "limit signal"
    to_s: float | None  # None while it lasts
    reason: str  # completes "the meter ..."


def read_slots(journal: Journal, from_s: float, to_s: float = math.inf) -> list[MeasuredSlot]:
    return [
        MeasuredSlot(start_s, watched_s, *np.frombuffer(blob, "<f8").reshape(3, 3))
        for start_s, watched_s, blob in journal.read_between("other_load", from_s, to_s)
    ]


def read_stretches(journal: Journal, from_s: float, to_s: float) -> list[Stretch]:
    rows = journal.read_between("load_stretches", from_s, to_s, with_last_before=True)
    return [Stretch(begin_s, end_s, np.array(kw)) for begin_s, end_s, *kw in rows if end_s > from_s]


def read_failures(journal: Journal, from_s: float, to_s: float = math.inf) -> list[SourceFailure]:
    failures = map(SourceFailure._make, journal.read_between("source_failures", -math.inf, to_s))
    return [failure for failure in failures if failure.to_s is None or failure.to_s > from_s]


class LoadHistory:
    """Keeps the other load, both slot by slot and as it changed. A load holds until the next, or `pause`."""

    def __init__(self, journal: Journal, size_kw: float, now_s: float) -> None:
        self._journal, self._phase_size_kw = journal, size_kw / 3
        self.slots = {slot.start_s: slot for slot in read_slots(journal, now_s - RECALLED_S)}  # in order
        self._last: tuple[float, Floats, Floats] | None = None  # its time, its kW and its forecast
        self._stretch: Stretch | None = None
        self._unstored_slots: set[float] = set()
        self._unstored_stretches: list[Stretch] = []
        self._stored_s = self._pruned_s = -math.inf

    @property
    def peak_kw(self) -> Floats | None:
        """[phase] The most that was measured in the days that are recalled."""
        return np.max([slot.peak_kw for slot in self.slots.values()], axis=0) if self.slots else None

    def add(self, window: Horizon, time_s: float, kw: Floats, forecast_kw: Floats) -> None:
        time_s = max(time_s, self._last[0]) if self._last else time_s  # a flush may have gone ahead
        self._extend(window, time_s)
        self._last = time_s, kw, forecast_kw
        start_s = slot_start_s(window, time_s)
        old = self.slots.get(start_s)
        self._add_to_slot(start_s, 0)
        if stretch := self._stretch:
            share = _DRIFT_SHARE if time_s - stretch.from_s >= _SHORTEST_S else _STEP_SHARE
            if np.abs(kw - stretch.kw).max() <= share * self._phase_size_kw:
                self._stretch = stretch._replace(kw=np.minimum(stretch.kw, kw))
            else:
                self._end_stretch()
        self._stretch = self._stretch or Stretch(time_s, time_s, kw)
        new_peak = old is None or (kw - old.peak_kw).max() > _DRIFT_SHARE * self._phase_size_kw
        if new_peak or time_s - self._stored_s >= _CHECKPOINT_S:
            self._store(time_s)

    def flush(self, window: Horizon, now_s: float) -> None:
        """Stores everything, with the last load taken to hold until now."""
        self._extend(window, now_s)
        self._store(now_s)

    def pause(self, window: Horizon, now_s: float) -> None:
        """Nothing is known from this time on."""
        self.flush(window, now_s)
        self._last = self._stretch = None

    def _extend(self, window: Horizon, until_s: float) -> None:
        if self._last is None or until_s <= self._last[0]:
            return
        from_s, kw, forecast_kw = self._last
        while until_s - from_s > 1e-3:
            start_s = slot_start_s(window, from_s)
            to_s = min(start_s + window.slot_s, until_s)
            self._add_to_slot(start_s, to_s - from_s)
            from_s = to_s
        self._last = until_s, kw, forecast_kw
        self._stretch = self._stretch and self._stretch._replace(to_s=until_s)

    def _add_to_slot(self, start_s: float, lasts_s: float) -> None:
        assert self._last is not None
        _, kw, forecast_kw = self._last
        old = self.slots.get(start_s) or MeasuredSlot(start_s, 0, forecast_kw, kw, kw)
        watched_s = old.watched_s + lasts_s
        mean_kw = old.mean_kw + (kw - old.mean_kw) * (lasts_s / watched_s if lasts_s else 0)
        peak_kw = np.maximum(old.peak_kw, kw)
        self.slots[start_s] = replace(old, watched_s=watched_s, mean_kw=mean_kw, peak_kw=peak_kw)
        self._unstored_slots.add(start_s)

    def _end_stretch(self) -> None:
        assert self._stretch is not None
        self._unstored_stretches.append(self._stretch)
        self._stretch = None

    def _store(self, now_s: float) -> None:
        """These writes are frequent, so they do not wait for the disk."""
        slots = [self.slots[start_s] for start_s in self._unstored_slots]
        rows = [
            (slot.start_s, slot.watched_s, np.array([slot.forecast_kw, slot.mean_kw, slot.peak_kw], "<f8"))
            for slot in slots
        ]
        self._journal.write("other_load", [(*row, kw.tobytes()) for *row, kw in rows], wait=False)
        stretches = [*self._unstored_stretches, *filter(None, [self._stretch])]
        self._journal.write("load_stretches", [(s.from_s, s.to_s, *s.kw) for s in stretches], wait=False)
        self._unstored_slots, self._unstored_stretches, self._stored_s = set(), [], now_s
        if now_s - self._pruned_s >= DAY_S:
            self._pruned_s = now_s
            self._journal.delete_before("load_stretches", now_s - RECALLED_S)
            self.slots = {at_s: slot for at_s, slot in self.slots.items() if at_s >= now_s - RECALLED_S}


def slot_start_s(window: Horizon, time_s: float) -> float:
    """The start of the slot that has this time, which may lie outside the window."""
    return round(window.start_s + slot_at(window, time_s) * window.slot_s, 3)
