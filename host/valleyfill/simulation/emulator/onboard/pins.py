"""The parts of `machine` and `time` that the pilot output uses.

During a tick, stdin has the ADC's readings of the pilot's two levels, and stdout takes what the pins do.
"""

import struct
import sys

_readings = bytearray(4)
sys.modules["time"] = sys.modules["machine"]  # the real `sleep_us` would wait for a clock that stands still


def sleep_us(_: int) -> None:
    pass


class Pin:
    OUT = 1

    def __init__(self, *_: object, **__: object) -> None:
        self._at = 0

    def value(self, closed: int) -> None:
        sys.stdout.buffer.write(struct.pack("<BH", ord("R"), closed))

    def duty_u16(self, duty_u16: int) -> None:
        sys.stdout.buffer.write(struct.pack("<BH", ord("D"), duty_u16))

    def read_u16(self) -> int:
        """The high and the low level in turn."""
        sys.stdin.buffer.readinto(_readings)
        self._at ^= 2
        return _readings[self._at] | _readings[self._at + 1] << 8


PWM = ADC = Pin
