"""Which slots the boards hold at each time. That window rolls on, so a run can last for ever."""

import math
from collections.abc import Iterable
from dataclasses import replace

from valleyfill.live.nights import DAY_S, day_at, nth_night, number_at, slot_at, slots_until
from valleyfill.problem.horizon import Horizon

_BOARD_SLOTS = 96  # what every board holds, unless it was flashed otherwise
_ROLLS = 6  # in one window's length. Each roll costs a plan, and a write to every board's flash


def window_slots(own: Horizon, periods: Iterable[int | None] = ()) -> int:
    """The length of a window. `periods` are the most slots of each charger, or None where that is unknown.

    A horizon of up to a day is held whole. Boards that cannot say are trusted with no more than that.
    """
    trusted = own.slots if own.repeat_days == 1 else min(own.slots, _BOARD_SLOTS)
    wanted = max(trusted, min(math.ceil(DAY_S / own.slot_s), _BOARD_SLOTS))
    return min([wanted, *(most or trusted for most in periods)])


class Windows:
    """All windows of a journal lie on one grid of slots. None reaches beyond `end_s`, the end of the run."""

    def __init__(self, own: Horizon, slots: int, end_s: float) -> None:
        self._own, self._slots, self._end_s = own, slots, end_s
        # A window is named by its start in whole seconds, so it moves by a multiple of so many slots.
        stride = 1000 // math.gcd(round(1000 * own.slot_s), 1000)
        self._stride = stride if 2 * stride <= slots else 1

    def rolls(self, window: Horizon) -> bool:
        """Whether later windows will go on from this one's end."""
        return window.end_s < self._end_s

    def roll_s(self, window: Horizon) -> float:
        """When the next window is due. Each day begins with a window of its own."""
        day = day_at(self._own, window.start_s)
        slots = slots_until(window, day.end_s)
        if self.rolls(window):
            slots = min(slots, self._slots // _ROLLS)
        elif (before_night := slots_until(window, day.part.start_s)) > 0:
            slots = before_night  # so that the last night can be compared with a first that began only then
        slots = min(math.ceil(max(slots, 1) / self._stride) * self._stride, window.slots)
        return window.start_s + slots * window.slot_s

    def next_window(self, last: Horizon | None, now_s: float) -> Horizon:
        """It begins with the slot under way, and ends no sooner than the `last`, whose leases still hold."""
        grid = last or nth_night(self._own, number_at(self._own, now_s))
        shift = slot_at(grid, now_s)
        if not (last and shift < self._stride):
            shift -= shift % self._stride
        window = replace(grid, start_s=float(round(grid.start_s + shift * grid.slot_s)), slots=self._slots)
        slots = slots_until(window, min(window.end_s, self._end_s))
        return replace(window, slots=max(slots, last.slots - shift if last else 1, 1))
