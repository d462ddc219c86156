"""The circuit of a control pilot with a car on it, behind the methods of a PWM, an ADC and a relay's pin."""

import random
from dataclasses import dataclass, field

from valleyfill.simulation.doubles.car import Car

_PERIOD_US = 1000
_FULL_SCALE = 65535
_SUPPLY_V = 12.0


def signalled_a(duty: float) -> float:
    """The current that a car reads from a duty cycle, to a tenth of an amp, or 0 if it may not charge."""
    if not 0.08 <= duty <= 0.97:
        return 0.0
    return round(max(60 * duty, 6.0) if duty <= 0.85 else min(250 * (duty - 0.64), 80.0), 1)


@dataclass
class PilotCircuit:
    """It also stands in for the module `time`, through `sleep_us`, `ticks_us` and `ticks_diff`.

    That clock only places the samples on the square wave. The car's time passes in `run` alone.
    """

    car: Car = field(default_factory=Car)
    sense_range: tuple[int, int] = (0, _FULL_SCALE)  # what the ADC reads at -12 V and at +12 V
    sample_us: float = 70.0  # what one sample takes, with the loop around it
    jitter_us: float = 5.0  # a sample takes up to this much longer
    edge_us: float = 4.0  # how long the signal takes from one level to the other
    noise_v: float = 0.2
    has_diode: bool = True
    forced_v: float | None = None  # a fault that pulls the high level here, such as 3 V for ventilation
    seed: int = 0

    def __post_init__(self) -> None:
        self.duty = 1.0
        self.relay_closed = False
        self.opened_under_load = 0  # how often the relay has cut a current
        self._short_ms = 0
        self._now_us = 0.0
        self._chance = random.Random(self.seed)

    @property
    def offer_a(self) -> float:
        return 0.0 if self._short_ms else signalled_a(self.duty)

    def levels_v(self) -> tuple[float, float]:
        """The high and the low level of the square wave. At full duty they are the same."""
        if self._short_ms:
            return 0.0, 0.0
        high_v = 6.0 if self.car.asks_for_power else 9.0 if self.car.plugged else _SUPPLY_V
        if self.forced_v is not None:
            high_v = self.forced_v
        return high_v, high_v if self.duty == 1 else -_SUPPLY_V if self.has_diode else -high_v

    def short(self, ms: int) -> None:
        """Short the pilot to earth for so long."""
        self._short_ms = ms
        self._supply()

    def steady_ms(self, pulsed: bool = False) -> int:
        self._supply()
        return min(self.car.steady_ms(), self._short_ms) if self._short_ms else self.car.steady_ms()

    def run(self, ms: int, pulsed: bool = False) -> None:
        """`pulsed` has no effect. It is there so that either double can be run in the same way."""
        while ms > 0:
            span_ms = min(ms, self.steady_ms())
            self.car.run(span_ms)
            self._short_ms = max(self._short_ms - span_ms, 0)
            self._now_us += 1000 * span_ms
            ms -= span_ms
        self._supply()

    def duty_u16(self, duty_u16: int) -> None:
        self.duty = duty_u16 / _FULL_SCALE
        self._supply()

    def value(self, closed: int) -> None:
        """Drive the relay."""
        if bool(closed) != self.relay_closed:
            self.opened_under_load += self.car.power_w > 0
            self.relay_closed = bool(closed)
            self._supply()

    def read_u16(self) -> int:
        """One sample of 12 bits, which is clipped to the ADC's range."""
        self._now_us += self.sample_us + self.jitter_us * self._chance.random()
        high_v, low_v = self.levels_v()
        phase_us = self._now_us % _PERIOD_US
        risen = min(
            phase_us / self.edge_us, 1, max(1 - (phase_us - self.duty * _PERIOD_US) / self.edge_us, 0)
        )
        volts = low_v + (high_v - low_v) * risen + self.noise_v * (2 * self._chance.random() - 1)
        bottom, top = self.sense_range
        sample = bottom + (top - bottom) * (volts + _SUPPLY_V) / (2 * _SUPPLY_V)
        return min(max(round(sample), 0), _FULL_SCALE) & ~0xF

    def sleep_us(self, us: int) -> None:
        self._now_us += us

    def ticks_us(self) -> int:
        return int(self._now_us)

    @staticmethod
    def ticks_diff(later: int, earlier: int) -> int:
        return later - earlier

    def _supply(self) -> None:
        self.car.supply(self.offer_a, self.relay_closed)
