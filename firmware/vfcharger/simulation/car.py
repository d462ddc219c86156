"""A simulated car with a meter. Its draw is steady between known moments, so any length of time is exact."""

from vfcharger.outputs import FOREVER_MS, Output

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class SimulatedCar(Output):
    def __init__(self, settings: "dict[str, Any]") -> None:
        super().__init__(settings)
        self.min_w = 0  # a minimum is the car's own, and its driver states it
        self.plugged = False
        self.meter_j = self._rest_mj = 0
        self._waiting_ms = self.offers = 0
        self.behave(0, 1000, 0, 0)

    def behave(self, delay_ms: int, permille: int, limit_w: int, wakes_after: int) -> None:
        """It follows an increase late, draws a part of the offer, up to a limit (0 for none), and after a
        pause ignores some offers."""
        self._delay_ms, self._permille = delay_ms, permille
        self._limit_w, self._wakes_after = limit_w, wakes_after

    def offer(self, watts: int) -> int:
        if watts and not self.offered_w:
            self.offers += 1
        if watts > self.offered_w and not self._waiting_ms:
            self._waiting_ms = self._delay_ms
        self.offered_w = watts
        awake = self.draw_w or self.offers > self._wakes_after
        wanted_w = min(watts * self._permille // 1000, self._limit_w or watts) if awake else 0
        if wanted_w < self.draw_w or not self._waiting_ms:
            self.draw_w = wanted_w
        if self.draw_w:
            self.offers = 0
        return self._waiting_ms or FOREVER_MS

    def run(self, elapsed_ms: int) -> None:
        self._waiting_ms = max(self._waiting_ms - elapsed_ms, 0)
        joules, self._rest_mj = divmod(self._rest_mj + self.draw_w * elapsed_ms, 1000)
        self.meter_j = (self.meter_j or 0) + joules
