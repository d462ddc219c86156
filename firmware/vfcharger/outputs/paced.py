"""The base of the outputs for real cars: they pause below 6 A, and change slowly enough for a car.

Their `run` learns what has changed, but `offered_w` and `draw_w` show it only from the next `offer` on. So
after `run`, both still hold for the time that has just passed, however long that was.
"""

from vfcharger.outputs import FOREVER_MS, ChargerOutput

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

HOLD_MS = 5000  # the least time between two changes of the pilot, the signal that tells a car its current
# An increase waits for the reductions that make room for it. Another board may hold its pilot for 5 s, its
# car may take 5 s to follow, and the two boards' clocks may differ.
_INCREASE_DELAY_MS = 15000


class PacedOutput(ChargerOutput):
    def __init__(self, settings: "dict[str, Any]", step_da: int) -> None:
        super().__init__(settings)
        self.step_da, self.rise_ms = step_da, _INCREASE_DELAY_MS + HOLD_MS
        self._pilot_da = self._earlier_da = 0  # now, and before its last change; 0 is a pause
        self._wanted_da = 0
        # The car's current. Without an ammeter it is negative, and `draw_w` is the offer.
        self._milliamps = -1
        self._held_ms = HOLD_MS  # since the pilot last changed
        self._wanted_ms = 0  # since the wanted current last rose
        self._estimate_j = self._remainder_mj = 0

    def offer(self, watts: int) -> int:
        wanted_da = min(watts, self.max_w) * 10 // self.amp_w if watts >= self.min_w else 0
        wanted_da -= wanted_da % self.step_da
        if wanted_da > self._wanted_da:
            self._wanted_ms = 0
        self._wanted_da = wanted_da
        if self._held_ms < HOLD_MS:
            return HOLD_MS - self._held_ms
        if wanted_da > self._pilot_da:
            return max(_INCREASE_DELAY_MS - self._wanted_ms, 1)
        return 1 if wanted_da < self._pilot_da else FOREVER_MS

    def _pass_time(self, elapsed_ms: int) -> bool:
        """Add up the draw, and move the pilot once the delays have passed. Returns whether it has moved."""
        draw_w = self.draw_w
        if self._milliamps < 0 and self._held_ms < HOLD_MS:  # a car may follow an increase only after 5 s
            draw_w = min(draw_w, self._earlier_da * self.amp_w // 10)
        joules, self._remainder_mj = divmod(self._remainder_mj + draw_w * elapsed_ms, 1000)
        self._estimate_j += joules
        if self.estimated:
            self.meter_j = self._estimate_j
        self._held_ms = min(self._held_ms + elapsed_ms, _INCREASE_DELAY_MS)
        self._wanted_ms = min(self._wanted_ms + elapsed_ms, _INCREASE_DELAY_MS)
        increase_da = self._wanted_da - self._pilot_da
        if (
            self._held_ms < HOLD_MS
            or not increase_da
            or (increase_da > 0 and self._wanted_ms < _INCREASE_DELAY_MS)
        ):
            return False
        self._earlier_da, self._pilot_da, self._held_ms = self._pilot_da, self._wanted_da, 0
        return True
