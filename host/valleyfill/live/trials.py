"""Offers a new car a high power for a short while, so that its board learns early what the car takes."""

import math

import numpy as np

from valleyfill.arrays import Bools, Floats
from valleyfill.live.site import Statuses

_CHECK_S = 30  # a trial lasts at least this long, and is looked at as often
_LONGEST_S = 180  # a board takes two minutes to be sure that a car is weak
_LATEST_S = 240  # none begins so near a slot's end, where it would mislead the next plan
_PEAK_MARGIN = 0.02  # all but one of the trials at a time must fit within this much over the night's peak


class Trials:
    """Arrays are [charger]. None of this is stored: a trial that is forgotten lasts until its slot ends."""

    def __init__(self, chargers: int) -> None:
        self._slot, self._slot_end_s, self._checked_s = -1, -math.inf, -math.inf
        self._began_s = np.full(chargers, np.nan)  # of a trial that is under way
        self._before_kw = np.full(chargers, np.inf)  # the slot's allowance before the trial
        self._asked = np.zeros(chargers, dtype=bool)  # in this slot
        self._tried = np.zeros(chargers, dtype=bool)  # a car is tried once, whatever its board has learned
        self._wanted = np.zeros(chargers, dtype=bool)
        self._just_planned = False

    def note(self, status: Statuses, slot: int, slot_end_s: float, now_s: float) -> None:
        """Call at each poll. It ends the trials that are over."""
        if slot != self._slot:
            self._slot, self._slot_end_s = slot, slot_end_s
            self._began_s[:], self._before_kw[:], self._asked[:] = np.nan, np.inf, False
        self._tried &= status.plugged | ~status.heard
        self._wanted, self._checked_s = status.wants_trial & ~self._tried, now_s
        self._just_planned = False
        lasted_s = now_s - self._began_s + 1e-6
        self._began_s[(lasted_s >= _LONGEST_S) | ((lasted_s >= _CHECK_S) & ~status.wants_trial)] = np.nan

    def note_plan(self) -> None:
        """A board can tell whether it wants a trial only once it has its schedule."""
        self._just_planned = True

    def due_s(self) -> float:
        """When a trial may next end or begin."""
        in_time = self._checked_s + _CHECK_S + _LATEST_S <= self._slot_end_s
        waiting = in_time and (self._just_planned or (self._wanted & ~self._asked).any())
        return self._checked_s + _CHECK_S if waiting or self.running.any() else math.inf

    @property
    def running(self) -> Bools:
        running: Bools = np.isfinite(self._began_s)
        return running

    @property
    def ended_kw(self) -> Floats:
        """What a car goes back to once its trial has ended. It is infinite for the others."""
        return np.where(self.running, np.inf, self._before_kw)

    def next_cars(self, status: Statuses, allowed_kw: Floats, load_kw: Floats) -> Bools:
        """The cars to try now, given their `allowed_kw` and the feeder's planned `load_kw` [slot].

        A car waits until it has its plan, which would otherwise count on the trial for the whole slot.
        """
        ready = self._wanted & ~self._asked & ~status.stale & (2 * allowed_kw < status.max_kw)
        if not ready.any() or self._checked_s + _LATEST_S > self._slot_end_s:
            return ready & False
        free_kw = (1 + _PEAK_MARGIN) * load_kw.max() - load_kw[self._slot]
        fitting = np.cumsum(status.max_kw * ready) <= free_kw
        fitting[ready.argmax()] |= not self.running.any()
        chosen: Bools = ready & fitting
        return chosen

    def begin(self, asked: Bools, before_kw: Floats, after_kw: Floats) -> None:
        """Those of `asked` whose allowance has risen are being tried. The others wait for the next slot."""
        self._asked |= asked
        raised = asked & (after_kw > before_kw)
        self._began_s[raised], self._before_kw[raised] = self._checked_s, before_kw[raised]
        self._tried |= raised

    def withdrawn(self, chargers: Bools) -> None:
        self._before_kw[chargers & ~self.running] = np.inf
