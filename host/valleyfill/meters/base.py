"""What a run sees of a meter or of a limit signal, whatever carries it."""

import math
from dataclasses import dataclass
from typing import Protocol

# A limit signal says that no limit is in force with `Reading.kw == (NO_LIMIT,)`. That is a reading.
NO_LIMIT = math.inf


@dataclass(frozen=True)
class Reading:
    """A meter's numbers are finite, and import is positive. A limit is one number from 0 to NO_LIMIT."""

    kw: tuple[float, ...]  # one total, or one for each of the three phases
    # Since it was received, which is at most the source's `max_age_s`. A limit that is sent only on change
    # has the age 0 for as long as a change would reach us.
    age_s: float
    amps: tuple[float, ...] = ()  # for each phase and without sign, if the source gives them


@dataclass(frozen=True)
class NoReading:
    """The source has nothing that is fresh and can be true. This is never the same as zero."""

    reason: str  # completes "the meter ...", such as "has sent nothing for 75 s"


class ReadingSource(Protocol):
    def latest(self) -> Reading | NoReading:
        """Returns at once, from any thread. It never raises."""
