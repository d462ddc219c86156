"""The last reading of a source, which its thread writes and a run reads."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from threading import Event

from valleyfill.meters.base import NoReading, Reading

log = logging.getLogger(__name__)

_NEW_CAUSE_EVERY_S = 60
_SAME_CAUSE_EVERY_S = 3600

# On Linux the monotonic clock stands still in a suspend, while readings age and boards' clocks run on.
steady_s: Callable[[], float] = (
    partial(time.clock_gettime, time.CLOCK_BOOTTIME) if hasattr(time, "CLOCK_BOOTTIME") else time.monotonic
)


class SourceError(Exception):
    """An attempt gave no reading. The message completes "the meter ...", and holds no secret."""


@dataclass(frozen=True)
class _State:
    kw: tuple[float, ...] = ()
    amps: tuple[float, ...] = ()
    received_s: float = -math.inf
    held: bool = False  # the reading does not age, since a change would reach us
    cause: str | None = None  # of the last failure since then


class LatestReading:
    """A ReadingSource. A failure leaves the last reading in place, until that is older than `max_age_s`.

    Only the source's thread writes. It replaces the whole state in one step, so a reader needs no lock.
    """

    def __init__(
        self,
        name: str,
        max_age_s: float,
        on_reading: Callable[[], object] | None = None,
        clock: Callable[[], float] = steady_s,
    ) -> None:
        self.name, self.clock = name, clock
        self.attempted = Event()  # there has been a reading or a failure
        self._max_age_s, self._on_reading = max_age_s, on_reading
        self._state = _State()
        self._warned_cause, self._warned_s = "", -math.inf

    def latest(self) -> Reading | NoReading:
        state = self._state
        age_s = 0.0 if state.held else self.clock() - state.received_s
        if age_s <= self._max_age_s:
            return Reading(state.kw, age_s, state.amps)
        if not state.kw:
            return NoReading(state.cause or "has sent nothing yet")
        if state.cause:
            return NoReading(f"has given no reading for {age_s:,.0f} s: it {state.cause}")
        return NoReading(f"has sent nothing for {age_s:,.0f} s")

    def put(
        self,
        kw: tuple[float, ...],
        amps: tuple[float, ...] = (),
        *,
        received_s: float | None = None,
        held: bool = False,
    ) -> None:
        self._state = _State(kw, amps, self.clock() if received_s is None else received_s, held)
        self.attempted.set()
        if self._on_reading:
            self._on_reading()

    def explain(self, cause: str | None) -> None:
        """Say why there may be no reading, where nothing has failed."""
        self._state = replace(self._state, cause=cause)

    def fail(self, cause: str) -> None:
        """A held reading starts to age now. Warnings are spaced out, since a fault may last for weeks."""
        state, now_s = self._state, self.clock()
        self._state = replace(
            state, received_s=now_s if state.held else state.received_s, held=False, cause=cause
        )
        quiet_s = _SAME_CAUSE_EVERY_S if cause == self._warned_cause else _NEW_CAUSE_EVERY_S
        if now_s - self._warned_s >= quiet_s:
            self._warned_cause, self._warned_s = cause, now_s
            log.warning("%s %s", self.name, cause)
        self.attempted.set()
