"""Who is at each charger, as the polls tell it: kept in the record, and told in the log."""

import logging
from dataclasses import replace
from datetime import datetime

import numpy as np

from valleyfill.arrays import Bools
from valleyfill.chargers.live.base import Status
from valleyfill.live.record import ObservedStay, Record
from valleyfill.live.site import Site
from valleyfill.problem.horizon import Horizon
from valleyfill.wording import abbreviate

_log = logging.getLogger(__name__)

UNSEEN = "it came while its board and the coordinator were out of touch"


def tell(level: int, night: Horizon, now_s: float, text: str) -> None:
    """Log a line under the night's own clock, which in a simulation is not the computer's."""
    _log.log(level, "%s %s", f"{datetime.fromtimestamp(now_s, night.zone):%Y-%m-%d %H:%M:%S}", text)


def _troubles(status: Status) -> dict[tuple[str, str], Bools]:
    """Each as the cause of a shortfall, and with what the log adds."""
    return {
        ("the board did not answer", "; its capacity stays reserved"): ~status.heard,
        ("the board restarted", ""): status.restarted,
        ("the charger reported a fault", ""): status.fault,
        ("the car drew less than it was offered", ""): status.draws_less,
        ("the car did not wake", "; plug it in again"): status.asleep,
    }


class Roster:
    def __init__(self, site: Site, record: Record, routine_level: int) -> None:
        """Cars that come and go are logged at `routine_level`."""
        self._site, self._record, self._routine_level = site, record, routine_level
        self._occupied = record.occupied
        self._ever_heard = np.zeros(len(site.ids), dtype=bool)
        self._before: Status | None = None

    def update(self, status: Status, now_s: float) -> None:
        # A board that has just been switched on does not know the time either.
        status = replace(status, restarted=status.restarted & self._ever_heard)
        self._ever_heard |= status.heard
        record, before = self._record, self._before
        self._before = status
        came = status.plugged & ~self._occupied
        left = status.heard & ~status.plugged & self._occupied
        self._occupied = (self._occupied | came) & ~left
        self._tell(self._routine_level, now_s, came, "plugged in")
        self._tell(self._routine_level, now_s, left, "unplugged")
        unseen = np.full(len(came), now_s > record.night.start_s) if before is None else ~before.heard
        stays = {
            int(i): ObservedStay(now_s, trouble=UNSEEN if unseen[i] else "") for i in np.flatnonzero(came)
        }
        coming_kw = record.allowances.scheduled_kw[:, record.night.edges_s[:-1] >= now_s]
        for i in np.flatnonzero(left).tolist():
            stays[i] = replace(record.stays[i][-1], departure_s=now_s)
            if coming_kw[i].any() and not stays[i].trouble:
                stays[i] = replace(stays[i], trouble="it left before its schedule ended")

        if before is not None:
            self._tell(logging.INFO, now_s, status.heard & ~before.heard, "the board answers again")
        known = {} if before is None else _troubles(before)
        for (trouble, remedy), flags in _troubles(status).items():
            new = flags & ~known.get((trouble, remedy), np.False_)
            self._tell(logging.WARNING, now_s, new, trouble + remedy)
            for i in np.flatnonzero(new & self._occupied).tolist():
                stays[i] = replace(stays.get(i) or record.stays[i][-1], trouble=trouble)
        record.note(stays)

    def _tell(self, level: int, now_s: float, chargers: Bools, text: str) -> None:
        if chargers.any():
            names = abbreviate(self._site.names(np.flatnonzero(chargers)))
            tell(level, self._record.night, now_s, f"{names}: {text}")
