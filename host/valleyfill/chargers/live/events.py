"""What can happen in a simulated night, and the interface that makes it happen."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon


@dataclass(frozen=True)
class Event:
    at_s: float  # seconds since the epoch
    charger: int  # index into ids


@dataclass(frozen=True)
class Plug(Event):
    """A car is plugged in, and its driver tells the board what is needed."""

    departure_s: float
    need_kwh: float  # from the grid
    max_kw: float
    min_kw: float = 0.0


@dataclass(frozen=True)
class Unplug(Event):
    pass


@dataclass(frozen=True)
class Quirks(Event):
    """How every car at this charger behaves from now on. The defaults are a car with no quirks."""

    delay_s: float = 0.0  # it is this slow to follow an increase
    share: float = 1.0  # it draws this part of what it is offered
    limit_kw: float | None = None  # and no more than this, whatever its driver said
    wakes_after: int = 0  # after a pause it ignores this many offers; 255 never wakes


@dataclass(frozen=True)
class Link(Event):
    """The board's link is cut, or mended."""

    up: bool


@dataclass(frozen=True)
class PowerCut(Event):
    """The board loses power, and with it the time and all that it has not stored. Its car pauses."""

    for_s: float = 0.0


class Simulation(Protocol):
    """The world around simulated chargers. It outlives the coordinator, as real boards would."""

    @property
    def now_s(self) -> float:
        """How far the world has come, also in runs that were killed; minus infinity at first."""

    def advance(self, until_s: float, events: Sequence[Event] = ()) -> None:
        """Let time pass, with each event at its moment, or at once if that is past. All of it or none."""


def stay_events(fleet: Fleet, night: Horizon) -> list[Event]:
    """The fleet's drivers as events, in order. A stay is cut to the night, as it is in a plan."""
    events: list[Event] = []
    needs_kwh = fleet.need_kwh(night)
    for stay, charger in enumerate(fleet.charger.tolist()):
        arrival_s = max(float(fleet.arrival_s[stay]), night.start_s)
        departure_s = min(float(fleet.departure_s[stay]), night.end_s)
        rates_kw = float(fleet.max_kw[stay]), float(fleet.min_kw[stay])
        events.append(Plug(arrival_s, charger, departure_s, float(needs_kwh[stay]), *rates_kw))
        events.append(Unplug(departure_s, charger))
    return sorted(events, key=lambda event: event.at_s)
