"""Finds how long each limit was passed, moment by moment."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from .night import Load, Night, Span
from .power_flow import fuse_currents_a, line_loads_kw, other_load_kw, voltages_pu
from .promises import Limits, Promise, changes_s, promises_at
from .results import Failure, Power

_RATING_TOLERANCE, _VOLTAGE_TOLERANCE_PU = 0.002, 0.0005
_LEAST_OPERATORS_KW = 10  # the tolerance of a lower limit is that of this one
_HEARTBEAT_S = 30 + 5  # a controller drops to 6 A after 30 s, and its car has 5 s to follow


class Limit(NamedTuple):
    name: str
    place: Limits


Excess = dict[Limit, float]  # by how much each limit is passed, as a multiple of its tolerance
Series = list[tuple[Span, Excess]]


class Spell(NamedTuple):
    length_s: float
    from_s: float
    limit: str


class Overloads:
    """The longest spells over a limit: by the true load, and by each promise of the manual."""

    def __init__(self, night: Night, power: Power) -> None:
        self._night, self._feeder_excess = night, cache(lambda load, kw: _excess(night, load, dict(kw)))
        times_s = {*power.times_s, *changes_s(night), *(s for span in night.days.values() for s in span)}
        times_s.update(s for name in night.chargers for span in _heartbeat_spans_s(night, name) for s in span)

        self._all: Series = []
        by_cars: Series = []
        promised = defaultdict[tuple[str, float], Series](list)
        for span in pairwise(sorted(s for s in times_s if 0 <= s <= night.end_s)):
            cars_kw, from_s = power.kw_at(span[0]), span[0]
            truth = Promise(
                "", ~Limits(0), night.truth.at(from_s), operators_kw=night.operators_limit_kw(from_s)
            )
            self._all.append((span, self._excess(truth, cars_kw)))
            by_cars.append((span, self._added(truth, cars_kw)))
            for promise in promises_at(night, from_s):
                live_kw = {
                    name: max(kw - _dead_board_kw(night, name, from_s) - promise.slack_kw, 0)
                    for name, kw in cars_kw.items()
                }
                promised[promise.name, promise.within_s].append((span, self._added(promise, live_kw)))
        self.by_cars = _longest(by_cars, 1)
        self._promised = {key: _longest(series, 1) for key, series in promised.items()}

    @property
    def unexcused_s(self) -> float:
        """The longest spell over a limit that the coordinator knew of, beside a load that it knew."""
        known = "overload", "operator's limit"
        return max((s.length_s for (name, _), s in self._promised.items() if name in known), default=0.0)

    def longest(self, tolerances: float, within: Span) -> Spell:
        """With no excuses."""
        return _longest([each for each in self._all if within[0] <= each[0][0] < within[1]], tolerances)

    def describe(self, spell: Spell) -> str:
        return f"{spell.limit} is passed for {spell.length_s:.1f} s from {self._night.clock(spell.from_s)}"

    def failures(self) -> Iterator[Failure]:
        for (name, within_s), spell in self._promised.items():
            if spell.length_s > within_s:
                yield Failure(name, self.describe(spell))

    def _excess(self, promise: Promise, cars_kw: Mapping[str, float]) -> Excess:
        excess, night = Excess(), self._night
        if promise.limits & Limits.FEEDER:
            excess |= self._feeder_excess(promise.load, tuple(item for item in cars_kw.items() if item[1]))
        if math.isfinite(limit_kw := promise.operators_kw):
            kw = sum(cars_kw.values()) + other_load_kw(night, promise.load) * night.caps_feeder
            tolerance_kw = _RATING_TOLERANCE * max(limit_kw, _LEAST_OPERATORS_KW)
            excess[Limit("the operator's limit", Limits.OPERATOR)] = (kw - limit_kw) / tolerance_kw
        return {limit: value for limit, value in excess.items() if limit.place in promise.limits}

    def _added(self, promise: Promise, cars_kw: Mapping[str, float]) -> Excess:
        """Where what cannot be cut passes a limit by itself, the cars answer only for what they add."""
        given = self._excess(promise, {name: cars_kw[name] for name in sorted(promise.uncut)})
        return {key: value - max(given[key], 0) for key, value in self._excess(promise, cars_kw).items()}


def has_ample_room(night: Night) -> bool:
    """Whether all chargers can run at their ratings together at every moment."""
    cars_kw = {name: 1.01 * charger.max_kw for name, charger in night.chargers.items()}
    factor = max(load.factor for load in night.forecast.loads + night.truth.loads)
    if night.actual:  # an error is carried forward, and each board may be given its own load again
        factor = 2 * factor + 1
    balanced = not night.truth.loads[0].phases_kw
    return balanced and max(_excess(night, Load(factor), cars_kw).values()) < -1


def _longest(series: Series, tolerances: float) -> Spell:
    longest, since_s, last_s = Spell(0.0, 0.0, ""), dict[Limit, float](), -math.inf
    for (from_s, to_s), excess in series:
        begun_s, last_s = since_s if from_s == last_s else {}, to_s
        since_s = {limit: begun_s.get(limit, from_s) for limit in excess if excess[limit] > tolerances}
        longest = max([longest, *(Spell(round(to_s - s, 3), s, limit.name) for limit, s in since_s.items())])
    return longest


def _excess(night: Night, load: Load, cars_kw: Mapping[str, float]) -> Excess:
    fed = {line.to_bus: line for line in night.lines}
    mains = [line.to_bus for line in night.lines if line.from_bus not in fed]

    def rating(name: str, bus: str, value: float) -> tuple[Limit, float]:
        place = Limits.HEAD if mains == [bus] else Limits.BEHIND_HEAD
        return Limit(name, place), (value / fed[bus].limit - 1) / _RATING_TOLERANCE

    if night.on_fuses:
        currents_a = fuse_currents_a(night, load, cars_kw).items()
        return dict(rating(f"fuse {bus} on L{phase}", bus, amps) for (bus, phase), amps in currents_a)
    loads_kw = line_loads_kw(night, load, cars_kw).items()
    return dict(rating(f"the rating of {fed[bus].from_bus}-{bus}", bus, kw) for bus, kw in loads_kw) | {
        Limit(f"the voltage limit at {bus}", Limits.BEHIND_HEAD): (night.min_voltage_pu - pu)
        / _VOLTAGE_TOLERANCE_PU
        for bus, pu in voltages_pu(night, load, cars_kw, night.model).items()
    }


def _heartbeat_spans_s(night: Night, charger: str) -> list[tuple[float, float]]:
    """When a controller without its board has not yet missed the heartbeat. A restart begins that anew."""
    restarts_s = [fault["at_s"] for fault in night.faults_at(charger, "restart_controller")]
    return [
        (at_s, at_s + _HEARTBEAT_S)
        for from_s, to_s in night.dead_spans_s(charger)
        for at_s in [from_s, *restarts_s]
        if from_s <= at_s < to_s
    ]


def _dead_board_kw(night: Night, charger: str, time_s: float) -> float:
    """The most of a charger's draw that its dead board can explain."""
    if not any(from_s <= time_s < to_s for from_s, to_s in night.dead_spans_s(charger)):
        return 0
    if any(from_s <= time_s < to_s for from_s, to_s in _heartbeat_spans_s(night, charger)):
        return night.chargers[charger].max_kw
    return night.chargers[charger].six_amps_kw
