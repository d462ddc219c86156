"""The control pilot of IEC 61851, made with PWM and read with an ADC. It is not a safety device."""

import time

from machine import ADC, PWM, Pin

from vfcharger.outputs.paced import PacedOutput
from vfwire import output_faults

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# The pilot's high level in each state, in steps of 3 V: no car (A), a car (B), and a car that asks for power
# (C). Lower levels are faults here: a car that asks for ventilation (D), a short (E), and a negative pilot.
_STATE_A, _STATE_B, _STATE_C, _STATE_D, _STATE_E = 4, 3, 2, 1, 0
_STEADY_READINGS = 3  # a new state counts once it has been read again this often
_SENSE_EVERY_MS = 20
# At 6 A a tenth of the samples are high, and at 80 A one in 25 is low. So many all but surely hold both.
_MAX_SAMPLES = 250
_DITHER_US = 23
_RELAY_DELAY_MS = 6000  # after a pause the car has time to stop, so that the relay does not open under load


def _encodable_da(pilot_da: int) -> int:
    """No duty cycle stands for a current between 51 and 52.5 A."""
    return 510 if 510 < pilot_da <= 525 else pilot_da


def duty_u16(pilot_da: int) -> int:
    """The duty that signals at most this current. A pause is a steady +12 V: some cars latch on -12 V."""
    if not pilot_da:
        return 65535
    pilot_da = _encodable_da(pilot_da)
    if pilot_da <= 510:
        return max(pilot_da * 65535 // 600, 6554)
    return (pilot_da + 1600) * 65535 // 2500


class Pilot(PacedOutput):
    def __init__(self, settings: "dict[str, Any]") -> None:
        super().__init__(settings, 1)
        self._pwm = PWM(Pin(settings["pilot"]), freq=1000, duty_u16=65535)
        self._adc = ADC(Pin(settings["sense"]))
        widest = getattr(ADC, "ATTN_11DB", None)  # without it, an ESP32's ADC reads only up to 1 V
        if widest is not None:
            self._adc.atten(widest)
        self._relay = Pin(settings["relay"], Pin.OUT, value=0) if "relay" in settings else None
        self._low_u16, self._high_u16 = settings.get("sense_range", (0, 65535))  # read at -12 V and +12 V
        if self._low_u16 >= self._high_u16:
            raise ValueError("output: the first number of sense_range must be below the second")
        self._signalled_da = self._sensed_ms = self._state = self._repeats = 0
        self._relay_closed = self._low_is_wrong = False
        self.estimated = True

    def offer(self, watts: int) -> int:
        steady_ms = super().offer(watts)
        self.offered_w = _encodable_da(self._signalled_da) * self.amp_w // 10
        self.draw_w = self.offered_w if self._relay_closed else 0
        if self._sensed_ms or self._repeats < _STEADY_READINGS:
            return min(steady_ms, _SENSE_EVERY_MS - self._sensed_ms)
        if self._relay_closed and not self._pilot_da:
            return min(steady_ms, _RELAY_DELAY_MS - self._held_ms)
        return steady_ms

    def run(self, elapsed_ms: int) -> None:
        self._pass_time(elapsed_ms)
        self._sensed_ms += elapsed_ms
        if self._sensed_ms >= _SENSE_EVERY_MS:
            self._sensed_ms = 0
            self._sense()
        if self.fault or not self.plugged:
            self._pilot_da = self._wanted_ms = 0
        powered = self._pilot_da > 0 or (self._relay_closed and self._held_ms < _RELAY_DELAY_MS)
        self._drive(powered and self._state == _STATE_C and not self.fault)

    def stop(self) -> None:
        self._pilot_da = 0
        self._drive(False)

    def _drive(self, closed: bool) -> None:
        if self._pilot_da != self._signalled_da:
            self._signalled_da = self._pilot_da
            self._pwm.duty_u16(duty_u16(self._pilot_da))
            self._sensed_ms = max(self._sensed_ms, 1)  # the last reading is out of date
        self._relay_closed = closed
        if self._relay:
            self._relay.value(closed)

    def _sense(self) -> None:
        """Sample until the last high level and the car's diode are confirmed, or else for a long time.

        A sample can be too low, by missing the pulse or meeting its edge, but it cannot be too high.
        """
        level, low_is_wrong = -_STATE_A, self._signalled_da > 0
        for count in range(_MAX_SAMPLES):
            sample = self._level(self._adc.read_u16())
            level = max(level, sample)
            low_is_wrong = low_is_wrong and sample > -_STATE_A  # a car's diode keeps the low level at -12 V
            if level >= self._state and not low_is_wrong:
                break
            time.sleep_us(count % _DITHER_US)  # evenly spaced samples could miss the pulse in every period
        same = level == self._state and low_is_wrong == self._low_is_wrong
        self._repeats = min(self._repeats + 1, _STEADY_READINGS) if same else 0
        self._state, self._low_is_wrong = level, low_is_wrong
        if self._repeats < _STEADY_READINGS:  # one bad reading opens the relay, but does not end a stay
            return
        if level >= _STATE_C:
            self.plugged = level != _STATE_A
        # A missing diode shows only under PWM, which a fault ends. So it is held until the car leaves.
        if level == _STATE_A:
            self.fault = 0
        elif level >= _STATE_C:
            self.fault = output_faults.NO_DIODE * (low_is_wrong or self.fault == output_faults.NO_DIODE)
        elif level == _STATE_D:
            self.fault = output_faults.VENTILATION
        else:
            self.fault = output_faults.PILOT_SHORTED if level == _STATE_E else output_faults.PILOT_NEGATIVE

    def _level(self, sample: int) -> int:
        """The nearest voltage in steps of 3 V, from -4 to 4."""
        span = self._high_u16 - self._low_u16
        return int(min((8 * (sample - self._low_u16) + span // 2) // span - 4, _STATE_A))
