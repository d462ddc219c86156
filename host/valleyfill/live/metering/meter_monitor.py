"""Follows the meter from poll to poll, and says which other load the coordinator is to assume."""

import logging
import math
from enum import Enum, auto

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.live.event_log import log_event
from valleyfill.live.journal import Journal
from valleyfill.live.metering.charger_draw import ChargerDraws
from valleyfill.live.metering.failures import METER, FailureLog
from valleyfill.live.metering.forecast import DailyShape, MeasuredLoad, RecentLoad
from valleyfill.live.metering.head import FeederHead
from valleyfill.live.metering.history import LoadHistory, slot_start_s
from valleyfill.live.metering.other_load import LoadEstimator, OtherLoad
from valleyfill.live.site import Statuses
from valleyfill.meters.base import NoReading, ReadingSource
from valleyfill.problem.horizon import Horizon

GLITCH_S = 10  # impossible readings are only left out, until they have lasted this long
LAST_READING_S = 600  # for this long the last reading stands in for a meter that has failed


class Basis(Enum):
    """What the other load is taken to be."""

    READINGS = auto()
    LAST_READING = auto()  # or the forecast, where that is higher
    WORST_KNOWN = auto()  # in every slot, as for the fallbacks


_CONSEQUENCES = {
    Basis.LAST_READING: "The other load is taken to be the higher of the forecast and the last reading",
    Basis.WORST_KNOWN: "The other load is taken to be the worst that is known, as for the fallbacks",
}
_NOTHING_KNOWN = "Nothing is known of the other load, so the cars get nothing until the meter reads"


class MeterMonitor:
    """`set_forecast` must be called before the first poll."""

    def __init__(
        self,
        source: ReadingSource,
        head: FeederHead,
        journal: Journal,
        now_s: float,
        *,
        exports: bool,
        is_guess: bool,
    ) -> None:
        """`exports` says that the site may generate. If the forecast `is_guess`, it has no baseline file."""
        self._source, self._head, self._is_guess = source, head, is_guess
        self._generates = exports or head.generates
        self._draws = ChargerDraws()
        self._estimator = LoadEstimator(head, self._draws, self._expected_kw, generates=self._generates)
        self._history, self._recent = LoadHistory(journal, head.size_kw, now_s), RecentLoad(head.size_kw)
        self._failures = FailureLog(journal, METER, now_s)
        self._read_s, self._doubted_s = now_s, math.inf  # until when it was believed, and since when not
        self._estimator.is_proven = bool(self._history.slots)
        self.basis = Basis.WORST_KNOWN
        for slot in list(self._history.slots.values())[-1:]:
            if now_s - (read_s := slot.start_s + slot.watched_s) < LAST_READING_S:
                self._recent.add(MeasuredLoad(read_s, slot.peak_kw, slot.forecast_kw))
                self._read_s, self.basis = min(read_s, now_s), Basis.LAST_READING

    @property
    def peak_kw(self) -> Floats | None:
        """[phase] The highest other load that was measured in the last two weeks."""
        return self._history.peak_kw

    @property
    def knows_nothing(self) -> bool:
        """Whether there is no reading, no earlier measurement, no baseline file and no nominal load."""
        unmeasured = self.basis != Basis.READINGS and not self._history.slots
        return unmeasured and self._is_guess and not self._forecast_kw.any()

    @property
    def present(self) -> MeasuredLoad | None:
        """The other load now, if the meter can tell."""
        return self._recent.latest if self.basis == Basis.READINGS else None

    @property
    def naive_kw(self) -> Floats:
        """[phase] The last reading less the last poll's draw, which is off if a car changed between them."""
        return self._estimator.naive_kw

    def set_forecast(self, window: Horizon, forecast_kw: Floats) -> None:
        """`forecast_kw` [phase, slot] is that of the baseline file."""
        self._window, self._forecast_kw = window, forecast_kw
        self._shape_s = math.nan  # the slot in which the daily shape was last worked out

    def observe(self, status: Statuses, allowed_kw: Floats, now_s: float) -> None:
        """Call after each poll, with the allowances [charger] of the present slot."""
        estimator, reading, start_s = (
            self._estimator,
            self._source.latest(),
            slot_start_s(self._window, now_s),
        )
        if start_s != self._shape_s:
            past = (slot for slot in self._history.slots.values() if slot.start_s < start_s)
            self._shape, self._shape_s = DailyShape(self._window, past, is_guess=self._is_guess), start_s
        self._draws.add_poll(status, allowed_kw, now_s)
        if not isinstance(reading, NoReading):
            estimator.add(reading, now_s)
        settled, provisional = estimator.settle(status.estimated), estimator.provisional()
        self._doubted_s = min(self._doubted_s, now_s) if estimator.doubt else math.inf
        if estimator.doubt and self.basis == Basis.READINGS:
            self._read_s = self._doubted_s

        reason = reading.reason if isinstance(reading, NoReading) else estimator.doubt
        if not reason and (settled or provisional) and self.basis != Basis.READINGS:
            self.basis = Basis.READINGS
            self._failures.recover(self._window, now_s)
        if self.basis == Basis.READINGS:
            self._take(settled, provisional)
        is_glitch = not isinstance(reading, NoReading) and now_s < self._doubted_s + GLITCH_S
        if reason and not (is_glitch and self.basis == Basis.READINGS):
            self._fail(reason, now_s)
        elif not isinstance(reading, NoReading) and not reason:
            self._read_s = max(self._read_s, now_s - reading.age_s)

    def note_allowances(self, allowed_kw: Floats) -> None:
        self._draws.note_allowances(allowed_kw)

    def note_stops(self, assumed_kw: Floats, now_s: float) -> None:
        if self.basis == Basis.READINGS:
            self._recent.note_stops(assumed_kw, now_s)

    def due_s(self, now_s: float) -> float:
        """When a poll would next change something, even if neither the load nor the cars do."""
        times_s = (
            max(self._estimator.due_s(), now_s + 1e-3),  # a slow plan may have taken until after it
            self._doubted_s + GLITCH_S,
            self._read_s + LAST_READING_S if self.basis == Basis.LAST_READING else math.inf,
        )
        return min((at_s for at_s in times_s if at_s > now_s), default=math.inf)

    def beyond_kw(self, chargers_kw: Floats) -> Floats | None:
        """[phase] The newest reading less `chargers_kw` [charger], if it can be believed."""
        estimator, reading = self._estimator, self._source.latest()
        if self.basis != Basis.READINGS or estimator.doubt or isinstance(reading, NoReading):
            return None
        if estimator.objection(reading):
            return None
        return estimator.phase_kw(reading) - estimator.chargers_kw(reading, chargers_kw)

    def outlook_kw(self, worst_kw: Floats, now_s: float) -> Floats:
        """[phase, slot] The other load to plan with. Past slots have what was measured in them."""
        window, starts_s = self._window, self._window.edges_s[:-1].round(3).tolist()
        kw = self._forecast_kw + np.column_stack([self._shape.error_kw(start_s) for start_s in starts_s])
        if self.basis == Basis.READINGS:
            kw = kw + self._recent.correction_kw(window, self._shape, now_s)
        elif self._recent:
            kw = kw + self._recent.correction_kw(window, self._shape, self._read_s).clip(min=0)
            kw = np.maximum(kw, self._recent.peak_kw(self._read_s)[:, None])
        if self.basis != Basis.READINGS:
            kw = np.maximum(kw, self._forecast_kw)
        if self.basis == Basis.WORST_KNOWN:
            kw = np.maximum(kw, worst_kw[:, None])
        for slot in np.flatnonzero(window.edges_s[1:] <= now_s).tolist():
            if measured := self._history.slots.get(starts_s[slot]):
                kw[:, slot] = measured.mean_kw
        return kw if self._generates else kw.clip(min=0)

    def flush(self, now_s: float) -> None:
        self._history.flush(self._window, now_s)

    def _take(self, settled: list[OtherLoad], provisional: OtherLoad | None) -> None:
        """What a charger draws beyond its allowance takes room as other load does, but is not recorded so."""
        overdraw_kw = self._head.charger_share @ self._draws.overdraw_kw

        def for_control(load: OtherLoad) -> MeasuredLoad:
            return MeasuredLoad(load.time_s, load.kw + overdraw_kw, self._file_kw(load.time_s))

        for load in settled:
            self._recent.add(for_control(load))
            if self._estimator.is_proven:
                self._history.add(self._window, load.time_s, load.kw, self._file_kw(load.time_s))
        self._recent.provisional = for_control(provisional) if provisional else None

    def _fail(self, reason: str, now_s: float) -> None:
        if self.basis == Basis.READINGS:
            self._history.pause(self._window, self._read_s)
            if not self._estimator.is_proven:
                self._recent.clear()
            self.basis = Basis.LAST_READING if self._recent else Basis.WORST_KNOWN
        self._failures.fail(self._window, self._read_s, reason, self._consequence, now_s)
        if self.basis == Basis.LAST_READING and now_s >= self._read_s + LAST_READING_S:
            self.basis = Basis.WORST_KNOWN
            text = f"the meter still has no reading that can be used. {self._consequence}"
            log_event(logging.WARNING, self._window, now_s, text)

    @property
    def _consequence(self) -> str:
        return _NOTHING_KNOWN if self.knows_nothing else _CONSEQUENCES[self.basis]

    def _expected_kw(self, time_s: float) -> Floats:
        return self._file_kw(time_s) + self._shape.error_kw(slot_start_s(self._window, time_s))

    def _file_kw(self, time_s: float) -> Floats:
        return self._forecast_kw[:, nearest_slot(self._window, time_s)]


def nearest_slot(window: Horizon, time_s: float) -> int:
    return min(max(math.floor((time_s - window.start_s) / window.slot_s + 1e-9), 0), window.slots - 1)
