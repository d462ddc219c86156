"""What a rehearsal can make happen at a charger that has a simulated car."""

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


@dataclass(frozen=True)
class PowerCut:
    """The charger loses power, and with it the time and all that it has not stored. Its car pauses."""

    for_s: float = 0.0


EVENT_KINDS: dict[str, type] = {
    "reset": Reset,
    "plug": Plug,
    "unplug": Unplug,
    "car_behaviour": CarBehaviour,
    "power_cut": PowerCut,
}
ChargerEvent = Annotated[Reset | Plug | Unplug | CarBehaviour | PowerCut, one_of(**EVENT_KINDS)]
