"""Finds how long each limit was passed, moment by moment."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from .files import Failure, Night, Results
from .power_flow import line_loads_kw, voltages_pu

REDUCTION_S = 20
_RATING_TOLERANCE, _VOLTAGE_TOLERANCE_PU = 0.002, 0.0005
_HEARTBEAT_S = 30 + 5  # a controller drops to 6 A after 30 s, and its car has 5 s to follow

Excess = dict[str, float]  # by how much each limit is passed, as a multiple of its tolerance


class Spell(NamedTuple):
    length_s: float
    from_s: float
    limit: str


class Overloads:
    """The longest spells over a limit, with and without the excuses that the manual allows."""

    def __init__(self, night: Night, results: Results) -> None:
        self._night = night
        times_s = {*night.edges_s, *(time_s for changes in results.power.values() for time_s, _ in changes)}
        for name in night.chargers:
            for span in [*night.dead_spans_s(name), *_heartbeat_spans_s(night, name)]:
                times_s.update(span)
        self._spans_s = list(pairwise(sorted(s for s in times_s if 0 <= s <= night.edges_s[-1])))

        baseline = [_excess(night, slot, {}) for slot in range(len(night.factors))]
        self._all: list[Excess] = []
        by_cars, unexcused = list[Excess](), list[Excess]()
        for from_s, to_s in self._spans_s:
            slot = int(from_s // night.slot_s)
            cars_kw = {name: kw for name in results.power for _, _, kw in results.draws(name, from_s, to_s)}
            live_kw = {name: max(kw - _dead_board_kw(night, name, from_s), 0) for name, kw in cars_kw.items()}
            self._all.append(excess := _excess(night, slot, cars_kw))
            by_cars.append(_added(excess, baseline[slot]))
            live = excess if live_kw == cars_kw else _excess(night, slot, live_kw)
            unexcused.append(_added(live, baseline[slot]))
        self.by_cars, self.unexcused = self._longest(by_cars, 1), self._longest(unexcused, 1)

    def longest(self, tolerances: float) -> Spell:
        """With no excuses."""
        return self._longest(self._all, tolerances)

    def describe(self, spell: Spell) -> str:
        return f"{spell.limit} is passed for {spell.length_s:.1f} s from {self._night.clock(spell.from_s)}"

    def failures(self) -> Iterator[Failure]:
        if self.unexcused.length_s > REDUCTION_S:
            yield Failure("overload", self.describe(self.unexcused))

    def _longest(self, excesses: Sequence[Excess], tolerances: float) -> Spell:
        longest, since_s = Spell(0.0, 0.0, ""), dict[str, float]()
        for (from_s, to_s), excess in zip(self._spans_s, excesses, strict=True):
            since_s = {limit: since_s.get(limit, from_s) for limit in excess if excess[limit] > tolerances}
            longest = max([longest, *(Spell(round(to_s - s, 3), s, limit) for limit, s in since_s.items())])
        return longest


def has_ample_room(night: Night) -> bool:
    """Whether all chargers can run at their ratings together in every slot."""
    cars_kw = {name: 1.01 * charger.max_kw for name, charger in night.chargers.items()}
    return all(max(_excess(night, slot, cars_kw).values()) < -1 for slot in range(len(night.factors)))


def _excess(night: Night, slot: int, cars_kw: Mapping[str, float]) -> Excess:
    excess = {
        f"the voltage limit at {bus}": (night.min_voltage_pu - pu) / _VOLTAGE_TOLERANCE_PU
        for bus, pu in voltages_pu(night, slot, cars_kw, night.model).items()
    }
    loads_kw = line_loads_kw(night, slot, cars_kw)
    for line in night.lines:
        over = loads_kw[line.to_bus] / line.limit_kw - 1
        excess[f"the rating of {line.from_bus}-{line.to_bus}"] = over / _RATING_TOLERANCE
    return excess


def _added(excess: Excess, baseline: Excess) -> Excess:
    """Where the baseline alone passes a limit, the cars answer only for what they add."""
    return {limit: value - max(baseline[limit], 0) for limit, value in excess.items()}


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
