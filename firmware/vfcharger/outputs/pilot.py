"""The control pilot of IEC 61851, made with PWM and read with an ADC. It is not a safety device."""

import time

from machine import ADC, PWM, Pin

from vfcharger.outputs.paced import HOLD_MS, PacedOutput

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# The pilot's high level in each state, in steps of 3 V: no car (A), a car (B), and a car that asks for power
# (C). Lower levels are faults here, including state D, in which the car asks for ventilation.
_STATE_A, _STATE_B, _STATE_C = 4, 3, 2
_STEADY_READINGS = 3  # a new state counts once it has been read again this often
_SENSE_EVERY_MS = 20
_SENSE_FOR_US, _MAX_SAMPLES = 3000, 250  # three periods of the signal, so that a short pulse is caught


def duty_u16(pilot_da: int) -> int:
    """The duty that signals at most this current. A pause is a steady +12 V: some cars latch on -12 V."""
    if not pilot_da:
        return 65535
    if pilot_da <= 525:  # no duty cycle stands for a current between 51 and 52.5 A
        return max(min(pilot_da, 510) * 65535 // 600, 6554)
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
        self._relay_closed = self._no_diode = False

    def run(self, elapsed_ms: int) -> None:
        self._estimate_energy(self._relay_closed, elapsed_ms)
        self._sensed_ms += elapsed_ms
        if self._sensed_ms >= _SENSE_EVERY_MS:
            self._sensed_ms = 0
            self._sense()
        self._update_pilot(elapsed_ms)
        if self.fault or not self.plugged:
            self._pilot_da = 0
        # On a pause the car has time to stop, so that the relay does not open under load.
        powered = self._pilot_da > 0 or (self._relay_closed and self._held_ms < HOLD_MS)
        self._drive(powered and self._state == _STATE_C and not self.fault)

    def stop(self) -> None:
        self._pilot_da = 0
        self._drive(False)

    def _drive(self, closed: bool) -> None:
        if self._pilot_da != self._signalled_da:
            self._signalled_da = self._pilot_da
            self._pwm.duty_u16(duty_u16(self._pilot_da))
        self.offered_w = self._pilot_da * self.amp_w // 10
        self._relay_closed = closed
        if self._relay:
            self._relay.value(closed)

    def _sense(self) -> None:
        low, high = 65535, 0
        began_us = time.ticks_us()
        for _ in range(_MAX_SAMPLES):
            sample = self._adc.read_u16()
            low, high = min(low, sample), max(high, sample)
            if time.ticks_diff(time.ticks_us(), began_us) >= _SENSE_FOR_US:
                break
        level = self._level(high)
        self._repeats = min(self._repeats + 1, _STEADY_READINGS) if level == self._state else 0
        self._state = level
        if self._repeats < _STEADY_READINGS:  # one bad reading opens the relay, but does not end a stay
            return
        if level >= _STATE_C:
            self.plugged = level != _STATE_A
        # A car's diode keeps the low level at -12 V. A missing diode shows only under PWM, which a fault
        # switches off, so this fault is held until the car leaves.
        low_is_wrong = self._signalled_da > 0 and self._level(low) > -_STATE_A
        self._no_diode = level != _STATE_A and (self._no_diode or low_is_wrong)
        self.fault = self._no_diode or level < _STATE_C

    def _level(self, sample: int) -> int:
        """The nearest voltage in steps of 3 V, from -4 to 4."""
        span = self._high_u16 - self._low_u16
        return int(min((8 * (sample - self._low_u16) + span // 2) // span - 4, _STATE_A))
