"""What a run sees of a meter or of a limit signal, whatever carries it."""

from dataclasses import dataclass
from typing import Protocol


@dataclass(frozen=True)
class Reading:
    """Every number is finite. Import is positive."""

    kw: tuple[float, ...]  # one total, or one for each of the three phases
    age_s: float  # since it was received, which is at most the source's `max_age_s`
    amps: tuple[float, ...] = ()  # for each phase and without sign, if the source gives them


@dataclass(frozen=True)
class NoReading:
    """The source has nothing that is fresh and can be true. This is never the same as zero."""

    reason: str  # completes "the meter ...", such as "has sent nothing for 75 s"


class ReadingSource(Protocol):
    def latest(self) -> Reading | NoReading:
        """Returns at once, from any thread. It never raises."""
