"""The drivers of a rehearsal: the fleet file's stays, night after night. The coordinator never sees them."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from valleyfill.arrays import Bools, Ints
from valleyfill.inputs.scenario import Scenario
from valleyfill.live.nights import nth_night, number_at
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon

_OF_A_STAY = "charger", "arrival_s", "departure_s", "energy_kwh", "efficiency", "max_kw", "min_kw"


class Drivers:
    """A rehearsal plays from the start of its first night to the end of its last, and cuts the stays to that.

    One that has ended can be given more nights, which are then played as another such span.
    """

    def __init__(self, scenario: Scenario, last_nights: Sequence[int]) -> None:
        """`last_nights` has the number of each span's last night, in rising order."""
        self._scenario, self._own, self._last_nights = scenario, scenario.horizon, last_nights

    def span(self, number: int) -> Horizon:
        """The span that has this night, as a single slot."""
        first, last = (nth_night(self._own, each) for each in self._ends(number))
        return replace(first, slots=1, slot_s=last.end_s - first.start_s)

    def of_night(self, number: int) -> Fleet:
        """A stay that would run into its own repetition ends when the charger's next car comes."""
        fleet = self._from_last_night_on(number)
        if number < self._ends(number)[1]:
            following, next_s = self._from_last_night_on(number + 1), np.full(len(fleet.ids), np.inf)
            np.minimum.at(next_s, following.charger, following.arrival_s)
            fleet = replace(fleet, departure_s=np.minimum(fleet.departure_s, next_s[fleet.charger]))
        return only_stays(fleet, fleet.arrival_s < np.minimum(fleet.departure_s, self.span(number).end_s))

    def during(self, horizon: Horizon) -> Fleet:
        """The stays that overlap a horizon within one span."""
        last = number_at(self._own, horizon.end_s - horizon.slot_s)
        first = max(number_at(self._own, horizon.start_s) - 1, self._ends(last)[0])
        fleet = _joined([self.of_night(number) for number in range(first, last + 1)])
        return only_stays(fleet, (fleet.arrival_s < horizon.end_s) & (fleet.departure_s > horizon.start_s))

    def unplayed(self, number: int) -> list[Fleet]:
        """If the span ends with this night, the stays in the hours after it."""
        return [self._moved(self._scenario.later_stays, number)] if number == self._ends(number)[1] else []

    def _ends(self, number: int) -> tuple[int, int]:
        index = min(bisect_left(self._last_nights, number), len(self._last_nights) - 1)
        return self._last_nights[index - 1] + 1 if index else 0, self._last_nights[index]

    def _from_last_night_on(self, number: int) -> Fleet:
        fleet = self._moved(self._scenario.fleet, number)
        if number == self._ends(number)[0]:
            return fleet
        return replace(fleet, arrival_s=fleet.arrival_s.clip(min=nth_night(self._own, number - 1).end_s))

    def _moved(self, fleet: Fleet, number: int) -> Fleet:
        later_s = nth_night(self._own, number).start_s - round(self._own.start_s)
        return replace(fleet, arrival_s=fleet.arrival_s + later_s, departure_s=fleet.departure_s + later_s)


def with_later_stays(scenario: Scenario) -> Scenario:
    """For a run that goes on between its nights. Chargers that have a car only then come last."""
    fleet, later = scenario.fleet, scenario.later_stays
    buses = dict(zip(fleet.ids + later.ids, fleet.buses + later.buses, strict=True))
    index = {name: charger for charger, name in enumerate(buses)}
    later_charger = np.array([index[name] for name in later.ids], dtype=np.intp)[later.charger]
    both = _joined([fleet, replace(later, charger=later_charger)])
    phases = {**later.stated_phases, **fleet.stated_phases}
    return replace(
        scenario, fleet=replace(both, ids=tuple(buses), buses=tuple(buses.values()), stated_phases=phases)
    )


def only_stays(fleet: Fleet, stays: Bools | Ints) -> Fleet:
    """The same chargers, with only these stays."""
    return replace(fleet, **{name: getattr(fleet, name)[stays] for name in _OF_A_STAY})


def _joined(fleets: Sequence[Fleet]) -> Fleet:
    """The first fleet's chargers, with the stays of all."""
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(fleet, name) for fleet in fleets]) for name in _OF_A_STAY
    }
    order = np.lexsort((columns["arrival_s"], columns["charger"]))
    return only_stays(replace(fleets[0], **columns), order)
