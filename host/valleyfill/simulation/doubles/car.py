"""An electric car as a charger sees it: it reads an offer in amps from the pilot, and follows it late."""

import math
from dataclasses import dataclass

from vfcharger.outputs import FOREVER_MS

NEVER_WAKES = 255
_REDUCTION_MS = 5000  # the longest that a car may take to follow a reduction
_TOP_UP_SHARE, _TOP_UP_J = 0.01, 54_000
_TAPER_STEPS = 4


@dataclass
class Car:
    """Any field may be changed between two calls of `run`. For the next car, give the charger a new one."""

    plugged: bool = True
    phases: int = 1
    volts: float = 230.0
    follow_ms: int = 2000  # how late it follows a change
    rise_ms: int = 0  # how late it follows an increase, if that is longer
    share: float = 1.0  # of the offer that it draws
    max_kw: float = math.inf
    min_a: float = 6.0  # it does not charge on a lower offer
    power_factor: float = 1.0
    room_j: float = math.inf  # what the battery still takes, measured at the grid
    taper_j: float = 0.0  # over this last energy its current falls, in steps, to a fifth
    ignores: int = 0  # how many offers it sleeps through after a pause, or NEVER_WAKES
    timer_ms: int = 0  # its own timer keeps it from charging for this long
    preheat_kw: float = 0.0
    preheat_ms: int = 0  # for this long it wants `preheat_kw` for its cabin, even when it is full

    def __post_init__(self) -> None:
        self.offer_a = 0.0
        self.drawn_j = 0.0
        self.starts = 0
        self._charged_j = 0.0
        self._followed_a = 0.0  # the offer that it acts on
        self._follows_in_ms = 0
        self._powered = self._drawing = self._asleep = False
        self._ignored = 0

    @property
    def full(self) -> bool:
        return self.room_j <= 0

    @property
    def asks_for_power(self) -> bool:
        """Whether it holds the pilot in state C."""
        return self._wanted_w() > 0

    @property
    def power_w(self) -> float:
        """What it truly draws, on all its phases together."""
        return self._wanted_w() if self._powered else 0.0

    @property
    def amps(self) -> float:
        """The current in each phase that it uses."""
        return self.power_w / self._amp_w()

    def supply(self, offer_a: float, powered: bool) -> None:
        """Tell it the pilot's offer, which is 0 in a pause, and whether the charger's relay is closed."""
        offer_a = offer_a if self.plugged else 0.0
        if offer_a and not self.offer_a:
            self._asleep = self.ignores == NEVER_WAKES or self._ignored < self.ignores
            self._ignored += 1
        cut_off = (self._powered and not powered and self._drawing) or not self.plugged
        if cut_off:
            self._followed_a = self._follows_in_ms = 0
        if offer_a != self.offer_a or cut_off:
            if offer_a >= self._followed_a:
                self._follows_in_ms = max(self.follow_ms, self.rise_ms) if offer_a > self._followed_a else 0
            elif self.offer_a >= self._followed_a:  # a further reduction does not put off the first
                self._follows_in_ms = min(self.follow_ms, _REDUCTION_MS)
        self.offer_a, self._powered = offer_a, powered
        self._settle()

    def steady_ms(self) -> int:
        timers = [ms for ms in (self._follows_in_ms, self.timer_ms, self.preheat_ms) if ms > 0]
        charging_w = self._charging_w()
        if charging_w and math.isfinite(self.room_j):
            step_j = self.room_j - (self._taper_step() - 1) * self.taper_j / _TAPER_STEPS
            timers.append(max(math.ceil(1000 * step_j / charging_w), 1))
        return min([*timers, FOREVER_MS])

    def run(self, ms: int) -> None:
        while ms > 0:
            self._settle()
            span_ms = min(ms, self.steady_ms())
            charging_w = self._charging_w()
            charged_j = min(charging_w * span_ms / 1000, max(self.room_j, 0))
            self.drawn_j += charged_j + (self.power_w - charging_w) * span_ms / 1000
            self.room_j -= charged_j
            self._charged_j += charged_j
            self._follows_in_ms = max(self._follows_in_ms - span_ms, 0)
            self.timer_ms = max(self.timer_ms - span_ms, 0)
            self.preheat_ms = max(self.preheat_ms - span_ms, 0)
            ms -= span_ms
        self._settle()

    def _settle(self) -> None:
        if not self._follows_in_ms:
            self._followed_a = self.offer_a
        drawing = self.power_w > 0
        if drawing and not self._drawing:
            self.starts += 1
            self._ignored = 0
        self._drawing = drawing

    def _amp_w(self) -> float:
        return self.volts * self.phases * self.power_factor

    def _taper_step(self) -> int:
        """Counts down to 1, the last step before it is full. Until the taper, it is one over their number."""
        if not self.taper_j:
            return 1
        return max(math.ceil(min(_TAPER_STEPS * self.room_j / self.taper_j, _TAPER_STEPS + 1)), 1)

    def _available_w(self) -> float:
        if not self.plugged or self._followed_a < self.min_a:
            return 0.0
        return min(self._followed_a * self._amp_w(), 1000 * self.max_kw)

    def _battery_w(self) -> float:
        """Once it has stopped, it does not start again for 15 Wh or, if it tapers, for the last 1%."""
        top_up_j = max(_TOP_UP_SHARE * (self._charged_j + self.room_j) if self.taper_j else 0, _TOP_UP_J)
        declines = self._charged_j > 0 and not self._drawing and self.room_j < top_up_j
        if self.full or declines or self._asleep or self.timer_ms:
            return 0.0
        taper = self._taper_step() / (_TAPER_STEPS + 1) if self.taper_j else 1.0
        return min(self._available_w(), self.share * self._followed_a * self._amp_w()) * taper

    def _wanted_w(self) -> float:
        cabin_w = 1000 * self.preheat_kw if self.preheat_ms else 0.0
        return min(self._battery_w() + cabin_w, self._available_w())

    def _charging_w(self) -> float:
        """The part of its draw that goes into the battery. The cabin is served first."""
        cabin_w = 1000 * self.preheat_kw if self.preheat_ms else 0.0
        return max(self.power_w - cabin_w, 0.0) if self._battery_w() else 0.0
