"""What sets a car's current. One output is chosen in the board's settings, and only that one is imported."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

FOREVER_MS = 0x3FFFFFFF  # the largest integer that a 32-bit board holds without allocating


class ChargerOutput:
    """The base of all outputs. Its user calls `offer` and then `run`, and reads the attributes.

    Names that end in `_da` are currents in deciamps, that is, in tenths of an amp.
    """

    def __init__(self, settings: "dict[str, Any]") -> None:
        self.phases: float = settings.get("phases", 1)
        self.amp_w = int(settings.get("volts", 230) * self.phases)  # watts for each amp
        self.step_da = 0  # the current is set in steps of this many tenths of an amp, or freely if 0
        self.min_w = 6 * self.amp_w
        self.max_w = int(settings.get("max_amps", 16) * self.amp_w)
        if not 0 < self.min_w <= self.max_w <= 80 * self.amp_w:
            raise ValueError("output: volts and phases must be positive, and max_amps from 6 to 80")
        self.plugged: bool | None = None  # None until it is known
        self.fault = 0  # a code from vfwire.output_faults, or 0
        self.estimated = False  # there is no meter that works, so the energy is worked out from the draw
        self.rise_ms = 0  # how long after an increase a real car draws it; 0 only for the simulated car
        self.offered_w = 0  # what the car is being offered now, which may be less than `offer` was given
        self.draw_w = 0
        self.meter_j: int | None = None  # None until it is known; it may start again from zero

    def offer(self, watts: int) -> int:
        """Allow the car this much at most. Returns for how many ms the output will stay as it is."""
        raise NotImplementedError

    def run(self, elapsed_ms: int) -> None:
        """Let time pass. Never blocks."""
        raise NotImplementedError

    def stop(self) -> None:
        """Pause the car at once: `run` will not be called again."""
        self.offer(0)
