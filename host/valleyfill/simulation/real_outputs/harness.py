"""The wiring harness of each real output: the doubles that a board's pins lead to, and their faults."""

import struct
from typing import Any, Protocol

from valleyfill.chargers.simulated_events import ControllerRestart, EquipmentState, MeterGlitch
from valleyfill.simulation.doubles.car import Car
from valleyfill.simulation.doubles.openevse import Controller
from valleyfill.simulation.doubles.pilot import PilotCircuit
from valleyfill.simulation.real_outputs.rating import ChargerRating
from vfcharger.outputs import FOREVER_MS

_FULL_SCALE, _SUPPLY_V = 0xFFFF, 12
_SIGNAL = struct.Struct("<cH")  # as emulator/onboard/pins.py writes them: the pin, and its value


class Harness(Protocol):
    """A board in this process uses `double` as its peripherals. An emulated one exchanges bytes with it."""

    pins: dict[str, int]  # for the board's settings

    @property
    def double(self) -> Controller | PilotCircuit: ...

    def to_board(self) -> bytes:
        """What the board can read now."""

    def from_board(self, sent: bytes) -> bool:
        """Act on what the board has written. Returns whether the board now awaits a reply."""

    def lose_board(self) -> None:
        """The board has lost its power."""

    def play(self, event: EquipmentState | MeterGlitch | ControllerRestart) -> None: ...


class OpenEvseHarness:
    def __init__(self, rating: ChargerRating) -> None:
        self.pins = {"uart": 1, "tx": 4, "rx": 5}
        self._rated_a, self._equipment = int(rating.max_a), EquipmentState()
        self.double = Controller(Car(plugged=False), self._rated_a, three_phase=rating.phases == 3)
        self._stopped_car: Car | None = None

    def to_board(self) -> bytes:
        return self.double.read(FOREVER_MS) or b""

    def from_board(self, sent: bytes) -> bool:
        for command in sent.splitlines(keepends=True):
            self.double.write(command)
        return bool(sent)

    def lose_board(self) -> None:
        """The controller has its own supply, and carries on."""

    def play(self, event: EquipmentState | MeterGlitch | ControllerRestart) -> None:
        controller = self.double
        if isinstance(event, MeterGlitch):
            controller.glitch_meter()
        elif isinstance(event, ControllerRestart):
            controller.restart()
        else:
            controller.stored_a = event.cap_a or self._rated_a
            controller.amps = min(controller.amps, controller.stored_a)
            if event.plug_is_out:  # that ends a stop
                self._stopped_car = None
            if event.stopped_by_button != self._equipment.stopped_by_button:
                self._press_button(event.stopped_by_button)
            self._equipment = event

    def _press_button(self, to_stop: bool) -> None:
        """Only the driver who has stopped a car presses the button again."""
        car = self.double.car
        if car.plugged and (to_stop or car is self._stopped_car):
            self.double.press_button()
            self._stopped_car = car if to_stop else None


class PilotHarness:
    def __init__(self, _: ChargerRating) -> None:
        self.pins = {"pilot": 1, "sense": 2, "relay": 3}
        self.double = PilotCircuit(Car(plugged=False))

    def to_board(self) -> bytes:
        """The ADC's readings of the pilot's high and low level."""
        shares = ((volts + _SUPPLY_V) / (2 * _SUPPLY_V) for volts in self.double.levels_v())
        return struct.pack("<HH", *(round(_FULL_SCALE * share) for share in shares))

    def from_board(self, sent: bytes) -> bool:
        for pin, value in _SIGNAL.iter_unpack(sent):
            (self.double.duty_u16 if pin == b"D" else self.double.value)(value)
        return False

    def lose_board(self) -> None:
        self.double.value(False)
        self.double.duty_u16(_FULL_SCALE)

    def play(self, event: EquipmentState | MeterGlitch | ControllerRestart) -> None:
        if isinstance(event, EquipmentState):
            self.double.short(FOREVER_MS * event.pilot_is_shorted)


HARNESSES: dict[str, Any] = {"openevse": OpenEvseHarness, "pilot": PilotHarness}
