"""How a charger with a real output is set up for its row of the fleet file."""

import logging
import math
from dataclasses import dataclass

from valleyfill.problem.fleet import Fleet
from valleyfill.wording import abbreviate

log = logging.getLogger(__name__)

VOLTS = 230
MIN_A, _MAX_A = 6, 80  # the range of a control pilot
_STEPS_PER_AMP = {"openevse": 1, "pilot": 10}
_NAMEPLATE_ROUNDING = 1.01  # a charger of 16 A on three phases is sold as 11 kW, and gives 11.04


@dataclass(frozen=True)
class ChargerRating:
    output: str
    phases: int
    max_kw: float  # as the fleet file gives it

    @property
    def amp_w(self) -> int:
        return VOLTS * self.phases

    @property
    def max_a(self) -> float:
        return min(max(self.amps_within(self.max_kw), MIN_A), _MAX_A)

    def amps_within(self, kw: float) -> float:
        """The highest current that the output can set for a car of this power."""
        amps, steps = 1000 * kw / self.amp_w, _STEPS_PER_AMP[self.output]
        return math.floor(steps * amps * (_NAMEPLATE_ROUNDING if steps == 1 else 1) + 1e-6) / steps

    def settings(self) -> dict[str, object]:
        """The board's setting `output`, without its pins."""
        max_amps = round(self.max_a + 1e-4, 4)  # a board rounds its watts down, and must not lose a step so
        return {"kind": self.output, "volts": VOLTS, "phases": self.phases, "max_amps": max_amps}


def ratings(fleet: Fleet, output: str) -> dict[str, ChargerRating]:
    """By id. Warns of chargers whose power no control pilot can signal."""
    rows = zip(fleet.ids, fleet.phases.tolist(), fleet.highest(fleet.max_kw).tolist(), strict=True)
    rated = {name: ChargerRating(output, phases, max_kw) for name, phases, max_kw in rows}
    amps = {name: rating.amps_within(rating.max_kw) for name, rating in rated.items()}
    if weak := [name for name in amps if amps[name] < MIN_A]:
        log.warning("%s: max_kw is below %d A, so a real output cannot charge there", abbreviate(weak), MIN_A)
    if strong := [name for name in amps if amps[name] > _MAX_A]:
        log.warning(
            "%s: max_kw is above %d A, which is the most of a real output", abbreviate(strong), _MAX_A
        )
    return rated
