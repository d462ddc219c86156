"""The clock that a run goes by, and the one of a real run."""

import logging
import time
from collections.abc import Callable, Iterator
from threading import Event
from typing import Protocol

from valleyfill.meters.latest import steady_s
from valleyfill.problem.horizon import Horizon

_log = logging.getLogger(__name__)

ALARM_INTERVAL_S = 2

_MAX_DRIFT = 1e-3  # far more than any crystal's, and too little to matter to a lease
_STEP_S = 30  # the user is warned if the computer's clock is set by more than this
_SLEEP_S = 0.1
_POLLS_PER_S = 15  # at this rate, polls take a small part of a shared bus


def poll_interval_s(chargers: int, night: Horizon) -> float:
    """A car that is plugged in waits this long to be noticed, at most."""
    seconds = next((seconds for seconds in (2, 5, 10, 20, 30) if chargers <= _POLLS_PER_S * seconds), 60)
    return min(seconds, night.slot_s / 6)


class Clock(Protocol):
    def now(self) -> float:
        """Seconds since the epoch."""

    def polls(
        self,
        window: Horizon,
        until_s: float,
        interval_s: float,
        stop: Event,
        next_s: Callable[[], float],
        alarm: Callable[[], bool],
    ) -> Iterator[None]:
        """Lets time pass, and yields whenever a poll is due. It ends at `until_s`, or on `stop`.

        A clock may skip polls at which nothing has changed, but not the first from the time `next_s()` on.
        While `alarm()` is true, a poll is due every `ALARM_INTERVAL_S` at the least.
        """


class WallClock:
    """It starts from the computer's clock, and follows a later change of that clock only slowly.

    A silent board keeps its own time, so a jump would shift its lease against what is reserved for it.
    """

    def __init__(self, wall: Callable[[], float] = time.time, steady: Callable[[], float] = steady_s) -> None:
        self._wall, self._steady = wall, steady
        self._steady_s, self._now_s = steady(), wall()
        self._warned = False

    def now(self) -> float:
        before_s, self._steady_s = self._steady_s, self._steady()
        elapsed_s = self._steady_s - before_s
        off_s = self._wall() - (self._now_s + elapsed_s)
        self._now_s += elapsed_s + min(max(off_s, -_MAX_DRIFT * elapsed_s), _MAX_DRIFT * elapsed_s)
        if abs(off_s) > _STEP_S and not self._warned:
            _log.warning(
                "the computer's clock was set by %+.0f s. This run keeps its own time; "
                "start it again to take the new one",
                off_s,
            )
        self._warned = abs(off_s) > (_STEP_S / 2 if self._warned else _STEP_S)
        return self._now_s

    def polls(
        self,
        window: Horizon,
        until_s: float,
        interval_s: float,
        stop: Event,
        next_s: Callable[[], float],
        alarm: Callable[[], bool],
    ) -> Iterator[None]:
        while not stop.is_set() and self.now() < until_s:
            polled_s = self.now()
            yield
            due_s = min(self.now() + interval_s, until_s)
            while not stop.is_set() and (left_s := due_s - self.now()) > 0:
                if self.now() >= polled_s + ALARM_INTERVAL_S and alarm():
                    break
                time.sleep(min(left_s, _SLEEP_S))  # a signal handler must not set an Event that is waited on
