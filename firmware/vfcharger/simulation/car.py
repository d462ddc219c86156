"""A simulated car with a meter. Its draw changes only at known moments, so long ticks are exact."""

from vfcharger.outputs import FOREVER_MS, ChargerOutput

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class SimulatedCar(ChargerOutput):
    def __init__(self, settings: "dict[str, Any]") -> None:
        super().__init__(settings)
        self.min_w = 0  # a minimum is the car's own, and its driver states it
        self.plugged = False
        self.meter_j = self._remainder_mj = 0
        self._waiting_ms = 0
        self.offers = 0  # since it last drew
        self.set_quirks(0, 1000, 0, 0)

    def set_quirks(self, delay_ms: int, permille: int, limit_w: int, wakes_after: int) -> None:
        """Make the car follow its offer imperfectly.

        It follows an increase after `delay_ms`, and draws `permille` thousandths of the offer, up to
        `limit_w` (0 for no limit). After a pause it ignores the first `wakes_after` offers.
        """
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
        joules, self._remainder_mj = divmod(self._remainder_mj + self.draw_w * elapsed_ms, 1000)
        self.meter_j = (self.meter_j or 0) + joules
