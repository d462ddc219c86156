"""Follows the grid operator's limit, and keeps its changes in the journal."""

import logging
import math
from collections import deque
from typing import NamedTuple

from valleyfill.live.event_log import log_event
from valleyfill.live.journal import Journal
from valleyfill.live.metering.failures import LIMIT_SIGNAL, FailureLog
from valleyfill.meters.base import NO_LIMIT, NoReading, ReadingSource
from valleyfill.problem.horizon import Horizon

HOLD_S = 60  # a limit is held for this long after it has been raised or lifted
_LOGGED_SHARE = 0.05  # a smaller change of the limit is stored, but not logged


class LimitChange(NamedTuple):
    time_s: float
    kw: float  # or NO_LIMIT; it holds until the next change
    caps_feeder: bool  # and not the chargers alone


def read_limits(journal: Journal, from_s: float, to_s: float = math.inf) -> list[LimitChange]:
    """The changes in this time, and the last one before it."""
    rows = journal.read_between("operator_limits", from_s, to_s, with_last_before=True)
    return [LimitChange(time_s, NO_LIMIT if kw is None else kw, bool(whole)) for time_s, kw, whole in rows]


class OperatorLimit:
    def __init__(
        self,
        source: ReadingSource,
        journal: Journal,
        now_s: float,
        *,
        caps_feeder: bool,
        failsafe_kw: float | None,
    ) -> None:
        self._source, self._journal = source, journal
        self.caps_feeder, self._failsafe_kw = caps_feeder, failsafe_kw
        self._changes = deque(
            read_limits(journal, now_s - HOLD_S) or [LimitChange(now_s, NO_LIMIT, caps_feeder)]
        )
        self._failures = FailureLog(journal, LIMIT_SIGNAL, now_s)
        self._read_s, self._logged_kw = now_s, NO_LIMIT

    @property
    def held_kw(self) -> float:
        """The limit to plan with."""
        return min(change.kw for change in self._changes)

    @property
    def fallback_kw(self) -> float:
        """The limit that the fallbacks must fit. With no coordinator, nobody hears the signal."""
        return min(self.held_kw, NO_LIMIT if self._failsafe_kw is None else self._failsafe_kw)

    def latest_kw(self) -> float:
        """The limit that is in force. It changes nothing."""
        if not isinstance(reading := self._source.latest(), NoReading):
            return reading.kw[0]
        return self._changes[-1].kw if self._failsafe_kw is None else self._failsafe_kw

    def observe(self, window: Horizon, now_s: float) -> None:
        if isinstance(reading := self._source.latest(), NoReading):
            stands = "The last limit stands" if self._failsafe_kw is None else "The failsafe limit holds"
            self._failures.fail(window, self._read_s, reading.reason, stands, now_s)
        else:
            self._read_s = now_s - reading.age_s
            self._failures.recover(window, now_s)
        if (kw := self.latest_kw()) != self._changes[-1].kw:
            self._changes.append(LimitChange(now_s, kw, self.caps_feeder))
            self._journal.write(
                "operator_limits", [(now_s, None if kw == NO_LIMIT else kw, self.caps_feeder)]
            )
        while len(self._changes) > 1 and self._changes[1].time_s <= now_s - HOLD_S:
            self._changes.popleft()
        if not math.isclose(kw, self._logged_kw, rel_tol=_LOGGED_SHARE):
            self._logged_kw = kw
            text = (
                f"limits {whom(self.caps_feeder)} to {kw:,.1f} kW"
                if kw < NO_LIMIT
                else "has lifted the limit"
            )
            log_event(
                logging.WARNING if kw < NO_LIMIT else logging.INFO, window, now_s, f"the grid operator {text}"
            )


def whom(caps_feeder: bool) -> str:
    return "the whole feeder" if caps_feeder else "the chargers"
