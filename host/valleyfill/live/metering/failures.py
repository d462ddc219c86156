"""Follows the times for which a source has no reading that can be used, for the journal and the log."""

import logging
import re

from valleyfill.live.event_log import log_event
from valleyfill.live.journal import Journal
from valleyfill.live.metering.history import SourceFailure, read_failures
from valleyfill.problem.horizon import Horizon
from valleyfill.result import format_duration

METER, LIMIT_SIGNAL = "meter", "limit signal"


class FailureLog:
    def __init__(self, journal: Journal, source: str, now_s: float) -> None:
        """A failure that the last run left open goes on."""
        self._journal, self._source = journal, source
        lasting = (old for old in read_failures(journal, now_s) if old.source == source and old.to_s is None)
        self._lasting, self._warned = next(lasting, None), False

    def fail(self, window: Horizon, from_s: float, reason: str, consequence: str, now_s: float) -> None:
        if self._warned:
            return
        log_event(logging.WARNING, window, now_s, f"the {self._source} {reason}. {consequence}")
        self._warned = True
        if self._lasting is None:
            # How long it had been silent when that was noticed says nothing once it is over.
            self._lasting = SourceFailure(from_s, self._source, None, re.sub(r" for [\d,.]+ s\b", "", reason))
            self._journal.write("source_failures", [self._lasting])

    def recover(self, window: Horizon, now_s: float) -> None:
        if self._lasting:
            text = f"the {self._source} reads again, after {format_duration(now_s - self._lasting.from_s)}"
            log_event(logging.INFO, window, now_s, text)
            self._journal.write("source_failures", [self._lasting._replace(to_s=now_s)])
        self._lasting, self._warned = None, False
