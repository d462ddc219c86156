"""What a rehearsal can make happen at a charger that has a simulated car.

The firmware's simulated car plays the first few events, and the first four fields of `CarBehaviour`. The rest
need a real output with doubles behind it. A field that 0.1 lacks defaults to None, which is not sent.
"""

from dataclasses import dataclass
from typing import Annotated

from valleyfill.chargers.encoding import one_of


@dataclass(frozen=True)
class Reset:
    """The charger forgets all that it has stored."""

    hold_clock: bool  # from now on, its time passes only by `Simulate` requests


@dataclass(frozen=True)
class Plug:
    """A car is plugged in, and its driver tells the charger what is needed."""

    stay_s: float
    need_kwh: float  # from the grid
    max_kw: float
    min_kw: float = 0.0


@dataclass(frozen=True)
class Unplug:
    """The car leaves."""


@dataclass(frozen=True)
class CarBehaviour:
    """How every car at this charger behaves from now on. The defaults are a faultless car."""

    delay_s: float = 0.0  # it is this slow to follow an increase
    share: float = 1.0  # it draws this part of what it is offered
    limit_kw: float | None = None  # and no more than this, whatever its driver said
    wakes_after: int = 0  # after a pause it ignores this many offers; 255 never wakes
    battery_kwh: float | None = None  # it tapers, and is full after this much, whatever its driver asked for
    waits_for_timer: bool | None = None  # it does not charge
    phases: int | None = None  # that it uses, if not all of the charger's
    preheat_kw: float | None = None  # it wants this much even if it is full


@dataclass(frozen=True)
class PowerCut:
    """The charger loses power, and with it the time and all that it has not stored. Its car pauses."""

    for_s: float = 0.0


@dataclass(frozen=True)
class DriverOptions:
    """The driver of the car that is there adds to the request. The fields are those of `DriverRequest`."""

    phases: int | None = None
    until_full: bool | None = None
    charge_now: bool | None = None


@dataclass(frozen=True)
class EquipmentState:
    """The state of the cable and of the charge controller from now on. The defaults are faultless."""

    plug_is_out: bool = False  # but the car has not left
    pilot_is_shorted: bool = False
    stopped_by_button: bool = False
    cap_a: int | None = None  # the current that the controller has stored, if not the charger's rating


@dataclass(frozen=True)
class MeterGlitch:
    """The controller's next reading of energy is zero."""


@dataclass(frozen=True)
class ControllerRestart:
    """The charge controller restarts, and the board runs on."""


EVENT_KINDS: dict[str, type] = {
    "reset": Reset,
    "plug": Plug,
    "unplug": Unplug,
    "car_behaviour": CarBehaviour,
    "power_cut": PowerCut,
    "driver_options": DriverOptions,
    "equipment": EquipmentState,
    "meter_glitch": MeterGlitch,
    "controller_restart": ControllerRestart,
}
_OfAnyOutput = Reset | Plug | Unplug | CarBehaviour | PowerCut | DriverOptions
ChargerEvent = Annotated[
    _OfAnyOutput | EquipmentState | MeterGlitch | ControllerRestart, one_of(**EVENT_KINDS)
]
