"""The one interface that every kind of charger implements."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Protocol

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.chargers.hardware import Hardware
from valleyfill.chargers.planning import Planners
from valleyfill.chargers.requests import R, Refused, Request
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon

ANY_SLICE_ROWS = 0xFFFF  # planners state this where no charger limits the size of a slice
SEARCH_EVERY_S = 300  # between calls of `Backend.search`; a bus can do nothing else meanwhile


@dataclass(frozen=True)
class PlanRequest:
    """Which chargers are to plan, where they stand, and over which slots."""

    fleet: Fleet
    horizon: Horizon
    points: Sequence[str]  # the buses that have chargers, in the grid's order
    # If true, the fleet's stays replace those that the chargers hold. Otherwise only its ids and buses count.
    load_stays: bool = True
    warm_kw: Floats | None = None  # [charger, slot] the schedules to start from

    def only(self, ids: Collection[str]) -> "PlanRequest":
        """The same for those of its chargers that are among `ids`."""
        rows = np.flatnonzero([name in ids for name in self.fleet.ids])
        if len(rows) == len(self.fleet.ids):
            return self
        warm_kw = None if self.warm_kw is None else self.warm_kw[rows]
        return replace(self, fleet=self.fleet.select(rows), warm_kw=warm_kw)


class Backend(Protocol):
    """Chargers of one kind. No method raises because a charger is silent."""

    @property
    def ids(self) -> Collection[str]:
        """The chargers that have been found so far, including those that have since fallen silent."""

    def planners(self, request: PlanRequest) -> Planners:
        """The planners of the request's chargers that are among `ids`. Nothing they do reaches a car."""

    def send(self, requests: Mapping[str, Request[R]]) -> dict[str, R | Refused]:
        """Give each charger its request, all of one type: `requests.py` lists them.

        A charger that is silent or unknown is left out of the replies. A silent one may have obeyed.
        """

    def search(self, *, thorough: bool) -> None:
        """Look for chargers that were off. Unless `thorough`, do not hold up others without good reason."""
        return  # most kinds have nothing to look for


class Purpose(Enum):
    PLAN = auto()
    REHEARSAL = auto()  # the chargers need simulated cars
    RUN = auto()  # in real time, with no stand-ins; missing chargers may join later


@dataclass(frozen=True)
class ConnectOptions:
    """What `connect`, and each kind's `open_backend`, is told."""

    hardware: Hardware
    purpose: Purpose
    fleet: Fleet  # the chargers to look for. A gateway gives an empty one, and serves whatever is there
    slots: int = 0  # the most that a plan will have
    interrupted: Callable[[], object] = lambda: False  # once this is true, long waits are cut short
    output: str = "simulated"  # that the stand-ins of a rehearsal drive
