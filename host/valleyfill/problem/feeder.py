"""What every feeder reader returns."""

from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from valleyfill.arrays import Floats


class Feeder(Protocol):
    """What the other inputs need to know of a feeder, whichever format it came in."""

    @property
    def path(self) -> Path: ...

    @property
    def nodes(self) -> int:
        """How many buses it has, without the source."""

    @property
    def nominal_kw(self) -> float:
        """The sum of its loads as the file gives them."""

    @property
    def bus_names(self) -> tuple[str, ...]:
        """Every place where a charger may connect, to suggest from."""

    @property
    def load_buses(self) -> tuple[str, ...]:
        """Where the loads are, in a fixed order, each a name that `find_bus` returns."""

    @property
    def notes(self) -> tuple[str, ...]:
        """How the file was understood, in sentences for `check`."""

    def load_kw_at(self, bus: str) -> float:
        """The nominal kW of the loads that `Baseline.bus_kw[bus]` would replace."""

    def find_bus(self, name: str) -> str | None:
        """The feeder's own spelling of a bus that a user typed, or None if it has no such bus.

        Raises InputError, without a file, for a bus that exists but cannot take a charger.
        """


@dataclass(frozen=True)
class Baseline:
    """The load that is not ours to move."""

    factor: Floats  # [slot] times every load of the feeder
    # [slot] for each bus whose real load is given outright. Its own loads then ignore `factor`, and
    # keep their power factor.
    bus_kw: dict[str, Floats]
