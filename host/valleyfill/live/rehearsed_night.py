"""What a rehearsal knows of a night, and a real run cannot. Only the results read it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple


class PowerChange(NamedTuple):
    time_s: float  # since the epoch
    kw: float  # it holds until the charger's next change


@dataclass(frozen=True)
class RehearsedNight:
    output: str  # the kind that the boards drove: "simulated", "openevse" or "pilot"
    faults: Sequence[str]  # a line of plain words for each fault that was played
    # What each charger's cars truly drew since the night began, in order; before its first change, nothing.
    # A charger that cannot tell, such as a board with firmware 0.1.0, is left out.
    power: Mapping[str, Sequence[PowerChange]]
    full: Collection[tuple[str, float]]  # the charger's id and the time, for each battery that became full
