"""All that the coordinator is told of the fleet file: the chargers, and nothing of their cars."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from valleyfill.arrays import Floats, Ints
from valleyfill.problem.fleet import Fleet


@dataclass(frozen=True)
class Site:
    ids: tuple[str, ...]  # [charger]
    point: Ints  # [charger] index into the grid's points
    max_kw: Floats  # [charger] the highest that any of its rows gives
    min_kw: Floats  # [charger] likewise

    @classmethod
    def of(cls, fleet: Fleet, points: Sequence[str]) -> "Site":
        max_kw, min_kw = np.zeros((2, len(fleet.ids)))
        np.maximum.at(max_kw, fleet.charger, fleet.max_kw)
        np.maximum.at(min_kw, fleet.charger, fleet.min_kw)
        return cls(fleet.ids, fleet.points_of(points), max_kw, min_kw)

    def names(self, chargers: Ints) -> list[str]:
        return [self.ids[charger] for charger in chargers.tolist()]
