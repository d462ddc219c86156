"""The timeline of a rehearsal: what happens at which charger, and when."""

from dataclasses import dataclass
from typing import Annotated

from valleyfill.chargers.encoding import one_of
from valleyfill.chargers.simulated_events import EVENT_KINDS, ChargerEvent, Plug, Unplug
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon


@dataclass(frozen=True)
class LinkChange:
    """The charger's link to the coordinator is cut, or restored."""

    up: bool = True


@dataclass(frozen=True)
class Event:
    at_s: float  # seconds since the epoch
    charger: int  # index into the fleet's ids
    what: Annotated[ChargerEvent | LinkChange, one_of(**EVENT_KINDS, link=LinkChange)]


def driver_events(fleet: Fleet, span: Horizon) -> list[Event]:
    """The fleet's arrivals and departures, in order. A stay is cut to the span, as it is in a plan."""
    events: list[Event] = []
    needs_kwh = fleet.need_kwh(span)
    for stay, charger in enumerate(fleet.charger.tolist()):
        arrival_s = max(float(fleet.arrival_s[stay]), span.start_s)
        departure_s = min(float(fleet.departure_s[stay]), span.end_s)
        max_kw, min_kw = float(fleet.max_kw[stay]), float(fleet.min_kw[stay])
        plug = Plug(departure_s - arrival_s, float(needs_kwh[stay]), max_kw, min_kw)
        events += [Event(arrival_s, charger, plug), Event(departure_s, charger, Unplug())]
    return sorted(events, key=lambda event: event.at_s)
