"""What the outputs to real cars share: nothing under 6 A, and changes at a pace that cars can follow."""

from vfcharger.outputs import FOREVER_MS, Output

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

HOLD_MS = 5000  # between changes of the pilot
# An increase waits for the reductions that make room for it. Another board may hold its pilot for 5 s, its
# car may take 5 s to follow, and the two boards' clocks may differ.
_RISE_MS = 15000


class Paced(Output):
    def __init__(self, settings: "dict[str, Any]", step_da: int) -> None:
        super().__init__(settings)
        self.step_da = step_da
        self._pilot_da = 0  # tenths of an amp; 0 is a pause
        self._wanted_da = 0
        self._held_ms = HOLD_MS
        self._wanted_ms = 0
        self._estimate_j = self._rest_mj = 0

    def offer(self, watts: int) -> int:
        wanted_da = min(watts, self.max_w) * 10 // self.amp_w if watts >= self.min_w else 0
        wanted_da -= wanted_da % self.step_da
        if wanted_da > self._wanted_da:
            self._wanted_ms = 0
        self._wanted_da = wanted_da
        return FOREVER_MS

    def _pace(self, elapsed_ms: int) -> None:
        """Move the pilot to what is wanted, once it is time."""
        self._held_ms = min(self._held_ms + elapsed_ms, HOLD_MS)
        self._wanted_ms = min(self._wanted_ms + elapsed_ms, _RISE_MS)
        rise_da = self._wanted_da - self._pilot_da
        if self._held_ms == HOLD_MS and (rise_da < 0 or (rise_da and self._wanted_ms == _RISE_MS)):
            self._pilot_da = self._wanted_da
            self._held_ms = 0

    def _estimate(self, charging: bool, elapsed_ms: int) -> None:
        """With no meter, a car that asks for power is taken to draw what it is offered."""
        self.draw_w = self.offered_w if charging else 0
        joules, self._rest_mj = divmod(self._rest_mj + self.draw_w * elapsed_ms, 1000)
        self.meter_j = self._estimate_j = self._estimate_j + joules
