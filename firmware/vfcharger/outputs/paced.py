"""The base of the outputs for real cars: they pause below 6 A, and change slowly enough for a car."""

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
        self._pilot_da = 0  # 0 is a pause
        self._wanted_da = 0
        self._held_ms = HOLD_MS  # since the pilot last changed
        self._wanted_ms = 0  # since the wanted current last rose
        self._estimate_j = self._remainder_mj = 0

    def offer(self, watts: int) -> int:
        wanted_da = min(watts, self.max_w) * 10 // self.amp_w if watts >= self.min_w else 0
        wanted_da -= wanted_da % self.step_da
        if wanted_da > self._wanted_da:
            self._wanted_ms = 0
        self._wanted_da = wanted_da
        return FOREVER_MS

    def _update_pilot(self, elapsed_ms: int) -> None:
        """Set the pilot to the wanted current, once the delays have passed."""
        self._held_ms = min(self._held_ms + elapsed_ms, HOLD_MS)
        self._wanted_ms = min(self._wanted_ms + elapsed_ms, _INCREASE_DELAY_MS)
        increase_da = self._wanted_da - self._pilot_da
        if self._held_ms == HOLD_MS and (
            increase_da < 0 or (increase_da and self._wanted_ms == _INCREASE_DELAY_MS)
        ):
            self._pilot_da = self._wanted_da
            self._held_ms = 0

    def _estimate_energy(self, charging: bool, elapsed_ms: int) -> None:
        """With no meter, a car that asks for power is taken to draw what it is offered."""
        self.draw_w, self.estimated = self.offered_w if charging else 0, True
        joules, self._remainder_mj = divmod(self._remainder_mj + self.draw_w * elapsed_ms, 1000)
        self.meter_j = self._estimate_j = self._estimate_j + joules
