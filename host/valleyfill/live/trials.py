"""When a car is offered power outside its schedule, to learn what it takes or whether it still sleeps."""

import math

import numpy as np

from valleyfill.arrays import Bools, Floats
from valleyfill.live.site import Statuses
from valleyfill.problem.horizon import Horizon

_CHECK_S = 30  # a trial lasts at least this long, and is looked at as often
_USUAL_S = 60
_LONGEST_S = 180  # a board takes two minutes to be sure that a car is weak
_LATEST_S = 240  # none begins so near a slot's end, where it would mislead the next plan
# Beyond a slot's first trial, the load may pass the window's planned peak by these shares of it.
_MEAN_MARGIN, _MOMENT_MARGIN = 0.02, 0.1
_WAKE_EVERY_S, _WAKE_FOR_S = 1800, 150


def next_wake_s(window: Horizon, now_s: float) -> float:
    """When a sleeping car is next offered power even if there is no spare room, or the past if that is now.

    That offer runs to the end of a slot. So it need not be withdrawn, and a car that wakes is planned for
    before it would be paused again.
    """
    period_s = window.slot_s * math.ceil(_WAKE_EVERY_S / window.slot_s)
    end_s = window.start_s + period_s * max(math.ceil((now_s - window.start_s) / period_s + 1e-9), 1)
    return end_s - min(_WAKE_FOR_S, window.slot_s / 2)


class Trials:
    """Arrays are [charger]. None of this is stored: a trial that is forgotten lasts until its slot ends."""

    def __init__(self, chargers: int, window: Horizon) -> None:
        self._window, self._slot, self._checked_s = window, -1, -math.inf
        self._began_s = np.full(chargers, np.nan)  # of a trial that is under way
        self._before_kw = np.full(chargers, np.inf)  # the slot's allowance before the trial
        self._wanted = np.zeros(chargers, dtype=bool)
        self._put_off = np.zeros(chargers, dtype=bool)  # until the next slot
        self._tried = np.zeros(chargers, dtype=bool)  # a car is tried once, whatever its board has learned
        self._tried_kw = 0.0  # the sum of this slot's trials
        self._just_planned = False

    def note_poll(self, status: Statuses, slot: int, now_s: float) -> None:
        """Ends the trials that are over."""
        if slot != self._slot:
            self._slot, self._tried_kw = slot, 0.0
            self._began_s[:], self._before_kw[:], self._put_off[:] = np.nan, np.inf, False
        self._tried &= status.plugged | ~status.heard
        # A car waits until it has its plan, which would otherwise count on the trial for the whole slot.
        self._wanted = status.wants_trial & ~status.stale & ~self._tried
        self._checked_s, self._just_planned = now_s, False
        lasted_s = now_s - self._began_s + 1e-6
        self._began_s[(lasted_s >= _LONGEST_S) | ((lasted_s >= _CHECK_S) & ~status.wants_trial)] = np.nan

    def note_plan(self) -> None:
        """A board can tell whether it wants a trial only once it has its schedule."""
        self._just_planned = True

    def due_s(self) -> float:
        """When a trial may next end or begin."""
        next_s = self._checked_s + _CHECK_S
        waiting = self._in_time(next_s) and (self._just_planned or (self._wanted & ~self._put_off).any())
        return next_s if waiting or self.running.any() else math.inf

    @property
    def running(self) -> Bools:
        running: Bools = np.isfinite(self._began_s)
        return running

    @property
    def ended_kw(self) -> Floats:
        """What a car goes back to once its trial has ended. It is infinite for the others."""
        return np.where(self.running, np.inf, self._before_kw)

    def next_cars(self, status: Statuses, allowed_kw: Floats, load_kw: Floats) -> Bools:
        """The cars to try now, given their `allowed_kw` and the feeder's planned `load_kw` [slot]."""
        self._put_off |= self._wanted & (2 * allowed_kw >= status.max_kw)
        ready: Bools = self._wanted & ~self._put_off & self._in_time(self._checked_s)
        peak_kw, asked_kw = load_kw.max(), np.cumsum(status.max_kw * ready)
        below_kw = peak_kw - load_kw[self._slot]
        mean_kw = (self._tried_kw + asked_kw) * _USUAL_S / self._window.slot_s
        first = np.cumsum(ready) == 1
        self._put_off |= (
            ready & (mean_kw > below_kw + _MEAN_MARGIN * peak_kw) & ~(first & (not self._tried_kw))
        )
        at_once = (asked_kw <= below_kw + _MOMENT_MARGIN * peak_kw) | (first & (not self.running.any()))
        chosen: Bools = ready & ~self._put_off & at_once
        return chosen

    def note_change(self, chosen: Bools, holding: Bools, before_kw: Floats, after_kw: Floats) -> None:
        """Of the `chosen` cars, those whose allowance has risen are being tried. The others found no room.

        The chargers that are `holding` their new allowance have come down from any trial that had ended.
        """
        self._before_kw[holding & ~self.running] = np.inf
        raised = chosen & (after_kw > before_kw)
        self._began_s[raised], self._before_kw[raised] = self._checked_s, before_kw[raised]
        self._put_off |= chosen
        self._tried |= raised
        self._tried_kw += float(after_kw[raised].sum())

    def _in_time(self, begin_s: float) -> bool:
        return self._slot >= 0 and bool(begin_s + _LATEST_S <= self._window.edges_s[self._slot + 1])
