"""Turns a faults file into the events of one night, with its random chargers and times."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from valleyfill.chargers import simulated_events as happens
from valleyfill.chargers.simulated_events import (
    CarBehaviour,
    DriverOptions,
    EquipmentState,
    Plug,
    PowerCut,
    Unplug,
)
from valleyfill.problem.horizon import Horizon
from valleyfill.simulation.events import Event, LinkChange
from valleyfill.simulation.fault_file import KINDS, Fault, FaultScript, first_time_s
from valleyfill.wording import abbreviate

_DEFAULT_MINUTES = {"cut_power": 0, "stop_coordinator": 0, "preheat": 20}  # others last to the night's end


class Span(NamedTuple):
    from_s: float  # seconds since the epoch
    to_s: float


class SiteFault(NamedTuple):
    """A fault of the site's meter or limit signal, or a limit of its grid operator."""

    kind: str
    from_s: float
    to_s: float
    value: float  # the `kw` of a grid_limit, and else the `scale`

    def holds(self, time_s: float) -> bool:
        return self.from_s <= time_s < self.to_s


class _Condition(NamedTuple):
    """A fault that lasts. During its span, these fields of a charger's state differ from their defaults."""

    span: Span
    fields: dict[str, Any]


@dataclass(frozen=True)
class NightFaults:
    """The faults of one night. All of them are over by its end, so that every meter can be read."""

    events: list[Event]
    drivers: list[Event]  # the arrivals and departures, as the faults change them
    outages: list[Span]  # of the coordinator
    words: list[tuple[float, str]]  # for each fault, when it first happens and what it is


def draw_faults(
    script: FaultScript, ids: Sequence[str], drivers: Sequence[Event], night: Horizon, number: int
) -> NightFaults:
    """Draws the random chargers and times. The same script, night and `number` always give the same ones."""
    events, outages, words = list[Event](), list[Span](), list[tuple[float, str]]()
    conditions: dict[tuple[int, type], list[_Condition]] = defaultdict(list)
    wishes: list[tuple[float, int, DriverOptions]] = []
    for place, fault in enumerate(script.fault):
        random = np.random.default_rng([script.seed, number, place])
        chargers, spans = _chargers(fault, ids, random), list[Span]()
        if not KINDS[fault.kind].at_chargers:
            spans = [_span(fault, night, random)]
            outages += spans * (fault.kind == "stop_coordinator")
        for charger in chargers:
            own = [_span(fault, night, random)]
            if fault.kind == "preheat" and fault.at is None:
                own = list(_before_departures(fault, charger, drivers))
            for span in own:
                if what := _sudden_event(fault, span):
                    events.append(Event(span.from_s, charger, what))
                if changed := _changed_state(fault):
                    conditions[charger, changed[0]].append(_Condition(span, changed[1]))
                if options := _driver_options(fault):
                    wishes.append((span.from_s, charger, options))
            spans += own
        if spans:
            words.append(
                (min(spans).from_s, _describe(fault, [ids[each] for each in chargers], spans, night))
            )
    for (charger, state), lasting in conditions.items():
        events += _state_changes(charger, state, lasting)
    drivers = _with_wishes(_delay_arrivals(drivers, events), wishes, night.end_s)
    return NightFaults(events, drivers, _merged(outages), words)


def draw_site_faults(script: FaultScript, night: Horizon, number: int) -> Iterator[SiteFault]:
    """At the times that `draw_faults` puts into words."""
    for place, fault in enumerate(script.fault):
        if not KINDS[fault.kind].at_chargers and fault.kind != "stop_coordinator":
            span = _span(fault, night, np.random.default_rng([script.seed, number, place]))
            yield SiteFault(fault.kind, *span, fault.kw if fault.kind == "grid_limit" else fault.scale)


def _sudden_event(fault: Fault, span: Span) -> happens.ChargerEvent | None:
    return {
        "cut_power": PowerCut(span.to_s - span.from_s),
        "unplug": Unplug(),
        "meter_glitch": happens.MeterGlitch(),
        "restart_controller": happens.ControllerRestart(),
    }.get(fault.kind)  # type: ignore[return-value]


def _changed_state(fault: Fault) -> tuple[type, dict[str, Any]] | None:
    """The event that carries a lasting fault, and the fields that the fault sets in it."""
    changes: dict[str, tuple[type, dict[str, Any]]] = {
        "cut_link": (LinkChange, {"up": False}),
        "slow_car": (CarBehaviour, {"delay_s": fault.seconds}),
        "weak_car": (CarBehaviour, {"share": fault.draws}),
        "sleeping_car": (CarBehaviour, {"wakes_after": fault.offers}),
        "limited_car": (CarBehaviour, {"limit_kw": fault.kw}),
        "full_car": (CarBehaviour, {"battery_kwh": fault.kwh}),
        "until_full": (CarBehaviour, {"battery_kwh": fault.kwh}),
        "timer_car": (CarBehaviour, {"waits_for_timer": True}),
        "single_phase_car": (CarBehaviour, {"phases": 1}),
        "preheat": (CarBehaviour, {"preheat_kw": fault.kw}),
        "reseat_plug": (EquipmentState, {"plug_is_out": True}),
        "short_pilot": (EquipmentState, {"pilot_is_shorted": True}),
        "stop_button": (EquipmentState, {"stopped_by_button": True}),
        "capped_controller": (EquipmentState, {"cap_a": fault.amps}),
    }
    return changes.get(fault.kind)


def _driver_options(fault: Fault) -> DriverOptions | None:
    return {
        "single_phase_car": DriverOptions(phases=1 if fault.stated else 0),
        "until_full": DriverOptions(until_full=True),
        "charge_now": DriverOptions(charge_now=True),
    }.get(fault.kind)


def _state_changes(charger: int, state: type, conditions: list[_Condition]) -> Iterator[Event]:
    """An event whenever the state changes. Of two faults that set the same field, the later one counts."""
    conditions = sorted(conditions, key=lambda condition: condition.span.from_s)
    last = state()
    for at_s in sorted({moment for condition in conditions for moment in condition.span}):
        holding = [fields for (from_s, to_s), fields in conditions if from_s <= at_s < to_s]
        if (now := state(**{name: value for fields in holding for name, value in fields.items()})) != last:
            yield Event(at_s, charger, last := now)


def _delay_arrivals(drivers: Sequence[Event], faults: Sequence[Event]) -> list[Event]:
    """A driver who finds the charger without power states the need when the power is back."""
    cuts = sorted((e.at_s, e.at_s + e.what.for_s, e.charger) for e in faults if isinstance(e.what, PowerCut))

    def delayed(event: Event, plug: Plug) -> Event:
        at_s, departure_s = event.at_s, event.at_s + plug.stay_s
        for from_s, to_s, charger in cuts:
            if charger == event.charger and from_s <= at_s < to_s:
                at_s = min(to_s, departure_s)
        return Event(at_s, event.charger, replace(plug, stay_s=departure_s - at_s))

    return [delayed(event, event.what) if isinstance(event.what, Plug) else event for event in drivers]


def _with_wishes(
    drivers: Sequence[Event], wishes: Sequence[tuple[float, int, DriverOptions]], end_s: float
) -> list[Event]:
    """From a wish's time until `end_s`, each driver at its charger states it, on arrival if later."""
    events = []
    for event in drivers:
        events.append(event)
        if isinstance(event.what, Plug) and event.at_s < end_s:
            events += [
                Event(max(from_s, event.at_s), charger, options)
                for from_s, charger, options in wishes
                if charger == event.charger and max(from_s, event.at_s) < event.at_s + event.what.stay_s
            ]
    return events


def _chargers(fault: Fault, ids: Sequence[str], random: np.random.Generator) -> list[int]:
    if fault.share is None:
        return [ids.index(name) for name in fault.ids]
    return sorted(random.permutation(len(ids))[: math.ceil(round(fault.share * len(ids), 6))].tolist())


def _span(fault: Fault, night: Horizon, random: np.random.Generator) -> Span:
    if fault.at is not None:
        from_s = min(first_time_s(fault.at, night), night.end_s)
    elif KINDS[fault.kind].all_night:
        from_s = night.start_s
    else:
        from_s = night.start_s + math.floor(random.uniform(0, night.end_s - night.start_s))
    to_s = from_s + _length_s(fault) if fault.until is None else first_time_s(fault.until, night)
    return Span(from_s, min(to_s, night.end_s))


def _length_s(fault: Fault) -> float:
    minutes = _DEFAULT_MINUTES.get(fault.kind, math.inf) if fault.minutes is None else fault.minutes
    return {"reseat_plug": fault.seconds, "short_pilot": fault.ms / 1000}.get(fault.kind, 60 * minutes)


def _before_departures(fault: Fault, charger: int, drivers: Sequence[Event]) -> Iterator[Span]:
    for event in drivers:
        if event.charger == charger and isinstance(event.what, Plug):
            departure_s = event.at_s + event.what.stay_s
            yield Span(max(departure_s - _length_s(fault), event.at_s), departure_s)


def _describe(fault: Fault, names: Sequence[str], spans: Sequence[Span], night: Horizon) -> str:
    """For example, "ev1, ev2: the link is cut at 23:00 for 120 minutes"."""
    text = KINDS[fault.kind].words.format(**dict(fault))
    first, last = (f"{datetime.fromtimestamp(end(spans).from_s, night.zone):%H:%M}" for end in (min, max))
    if not KINDS[fault.kind].all_night or fault.kind == "preheat":
        text += f" at {first}" if first == last else f" between {first} and {last}"
    elif fault.at is not None:
        text += f", from {first} on"
    if "minutes" in KINDS[fault.kind].keys and (length_s := _length_s(fault)):
        text += f" for {length_s / 60:g} minutes" if math.isfinite(length_s) else " until the night ends"
    return f"{abbreviate(names)}: {text}" if names else text


def _merged(spans: list[Span]) -> list[Span]:
    merged: list[Span] = []
    for from_s, to_s in sorted(spans):
        if merged and from_s <= merged[-1].to_s:
            merged[-1] = Span(merged[-1].from_s, max(merged[-1].to_s, to_s))
        else:
            merged.append(Span(from_s, to_s))
    return merged
