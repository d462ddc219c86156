"""The chargers, and the stays of the cars at them.

A stay is one car's time at a charger, and its need is the energy that it draws from the grid. Of the methods,
only `central` may import this module: the others see sums over the chargers.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from valleyfill.arrays import Floats, Ints, sum_by
from valleyfill.problem.horizon import Horizon

_MAX_SINGLE_PHASE_KW = 7.4  # 32 A at 230 V


class Stay(NamedTuple):
    """One car's time at a charger, as that charger is told of it."""

    arrival_ms: int  # since the Unix epoch
    departure_ms: int
    need_kwh: float  # from the grid
    max_kw: float
    min_kw: float


@dataclass(frozen=True)
class Fleet:
    """Stays are sorted by charger, then by arrival, and those at one charger never overlap."""

    ids: tuple[str, ...]  # [charger]
    buses: tuple[str, ...]  # [charger] in the feeder's own spelling, see Feeder.find_bus
    charger: Ints  # [stay] index into ids
    arrival_s: Floats  # [stay] seconds since the epoch; may lie before the horizon
    departure_s: Floats  # [stay] may lie after the horizon
    energy_kwh: Floats  # [stay] as requested, into the battery
    efficiency: Floats  # [stay] the grid supplies energy_kwh / efficiency
    max_kw: Floats  # [stay]
    min_kw: Floats  # [stay] 0 where any rate will do
    stated_phases: Mapping[str, int] = field(default_factory=dict)  # by id, where the input gives them

    @property
    def phases(self) -> Ints:
        """[charger] 1 or 3. Where they are not stated, they follow from the charger's rating."""
        usual = np.where(self.highest(self.max_kw) > _MAX_SINGLE_PHASE_KW, 3, 1).tolist()
        return np.array(
            [self.stated_phases.get(*pair) for pair in zip(self.ids, usual, strict=True)], np.intp
        )

    @property
    def request_kwh(self) -> Floats:
        """[stay] What the driver asks for, counted at the grid."""
        return self.energy_kwh / self.efficiency

    def plugged(self, horizon: Horizon) -> Floats:
        """[stay, slot] The part of each slot for which the car is plugged in."""
        edges = horizon.edges_s
        overlap_s = np.minimum(edges[1:], self.departure_s[:, None])
        overlap_s -= np.maximum(edges[:-1], self.arrival_s[:, None])
        part: Floats = overlap_s.clip(min=0) / horizon.slot_s
        return part

    def cap_kw(self, horizon: Horizon) -> Floats:
        """[stay, slot] The most that the car may draw: its rating, for the part that it is plugged in."""
        return self.plugged(horizon) * self.max_kw[:, None]

    def by_charger(self, values: Floats) -> Floats:
        """[charger, ...] The sum of `values` [stay, ...] over each charger's stays."""
        return sum_by(self.charger, values, len(self.ids))

    def highest(self, values: Floats) -> Floats:
        """[charger] The highest of `values` [stay] over each charger's stays, or zero if it has none."""
        highest = np.zeros(len(self.ids))
        np.maximum.at(highest, self.charger, values)
        return highest

    def need_kwh(self, horizon: Horizon) -> Floats:
        """[stay] What the grid is to supply: the whole request, capped at what the stay allows."""
        stay_s = np.minimum(self.departure_s, horizon.end_s) - np.maximum(self.arrival_s, horizon.start_s)
        most_kwh: Floats = self.max_kw * stay_s.clip(min=0) / 3600
        return np.minimum(self.request_kwh, most_kwh)

    def points_of(self, points: Sequence[str]) -> Ints:
        """[charger] The index of each charger's bus among a grid's connection points."""
        index = {bus: i for i, bus in enumerate(points)}
        return np.array([index[bus] for bus in self.buses], dtype=np.intp)

    def select(self, chargers: Ints) -> "Fleet":
        """The fleet of these chargers alone, in the order of `ids`."""
        kept = np.unique(chargers)
        stays = np.isin(self.charger, kept)
        return Fleet(
            ids=tuple(self.ids[i] for i in kept),
            buses=tuple(self.buses[i] for i in kept),
            charger=np.searchsorted(kept, self.charger[stays]),
            arrival_s=self.arrival_s[stays],
            departure_s=self.departure_s[stays],
            energy_kwh=self.energy_kwh[stays],
            efficiency=self.efficiency[stays],
            max_kw=self.max_kw[stays],
            min_kw=self.min_kw[stays],
            stated_phases=self.stated_phases,
        )


def stays_by_charger(fleet: Fleet) -> dict[str, list[Stay]]:
    stays: dict[str, list[Stay]] = {name: [] for name in fleet.ids}
    for row, charger in enumerate(fleet.charger):
        stays[fleet.ids[charger]].append(
            Stay(
                arrival_ms=round(1000 * float(fleet.arrival_s[row])),
                departure_ms=round(1000 * float(fleet.departure_s[row])),
                need_kwh=float(fleet.energy_kwh[row] / fleet.efficiency[row]),
                max_kw=float(fleet.max_kw[row]),
                min_kw=float(fleet.min_kw[row]),
            )
        )
    return stays


def fleet_from_stays(stays: Mapping[str, Sequence[Stay]], buses: Sequence[str] = ()) -> Fleet:
    """The inverse of `stays_by_charger`. `buses` [charger] may be left out where nothing is planned."""
    flat = [stay for own in stays.values() for stay in own]
    return Fleet(
        ids=tuple(stays),
        buses=tuple(buses) or ("",) * len(stays),
        charger=np.array([row for row, own in enumerate(stays.values()) for _ in own], dtype=np.intp),
        arrival_s=np.array([stay.arrival_ms / 1000 for stay in flat]),
        departure_s=np.array([stay.departure_ms / 1000 for stay in flat]),
        energy_kwh=np.array([stay.need_kwh for stay in flat], dtype=float),
        efficiency=np.ones(len(flat)),
        max_kw=np.array([stay.max_kw for stay in flat], dtype=float),
        min_kw=np.array([stay.min_kw for stay in flat], dtype=float),
    )
