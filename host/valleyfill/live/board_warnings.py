"""Notices the boards that can promise less than the scenario assumes, for the log and the window's record."""

import logging

import numpy as np

from valleyfill.arrays import Bools
from valleyfill.live.event_log import log_event
from valleyfill.live.site import Site, Statuses
from valleyfill.live.window_record import WindowRecord
from valleyfill.problem.fleet import Fleet
from valleyfill.wording import abbreviate

OLD_FIRMWARE = (
    "firmware 0.1.0, on the board or behind a gateway of that version, does not tell a full car from a "
    "sleeping one, retries no sleeping car, forgets a request when the plug is reseated, and believes any "
    "meter reading. Upgrade it"
)


class BoardWarnings:
    """Each board is warned of once in a run."""

    def __init__(self, fleet: Fleet) -> None:
        self._ids = np.array(fleet.ids)
        self._rating_kw = fleet.highest(fleet.max_kw)
        np.minimum.at(self._rating_kw, fleet.charger, fleet.max_kw)  # the lowest of its rows
        self._old, self._weak = np.zeros((2, len(fleet.ids)), dtype=bool)

    def update(self, site: Site, record: WindowRecord, status: Statuses, now_s: float) -> None:
        window, old = record.window, status.heard & ~status.detailed
        if names := self._names(old & ~self._old):
            log_event(logging.WARNING, window, now_s, f"{abbreviate(names)}: {OLD_FIRMWARE}")
        # A charger rounds its rating to whole amps.
        weak = status.detailed & status.plugged & (status.max_kw <= self._rating_kw - site.kw_per_amp)
        if names := self._names(new := weak & ~self._weak):
            first = new.argmax()
            text = (
                f"{abbreviate(names)}: the charger offers at most {status.max_kw[first]:.3g} kW, against "
                f"{self._rating_kw[first]:.3g} kW in the fleet file. Check its highest current, and the car's"
            )
            log_event(logging.WARNING, window, now_s, text)
        self._old, self._weak = self._old | old, self._weak | weak
        record.add_names("undetailed", self._names(old))

    def _names(self, chargers: Bools) -> list[str]:
        names: list[str] = self._ids[chargers].tolist()
        return names
