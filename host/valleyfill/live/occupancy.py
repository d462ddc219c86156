"""Follows the cars that come and go, and what goes wrong with them, for the night's record and the log."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from valleyfill.arrays import Bools
from valleyfill.live.event_log import CAR_LOG, LOG, log_event
from valleyfill.live.night_record import NightRecord, ObservedStay
from valleyfill.live.site import Site, Statuses
from valleyfill.wording import abbreviate

# Journals hold this text, and `results.py` looks for it, so it must not be reworded.
UNSEEN = "it came while its board and the coordinator were out of touch"


class _Anomaly(NamedTuple):
    cause: str  # as it is given for a shortfall
    advice: str = ""  # what the log adds


def _anomalies(status: Statuses) -> dict[_Anomaly, Bools]:
    return {
        _Anomaly("the board did not answer", "; its capacity stays reserved"): ~status.heard,
        _Anomaly("the board restarted"): status.restarted,
        _Anomaly("the charger reported a fault"): status.fault,
        _Anomaly("the car drew less than it was offered"): status.draws_less,
        _Anomaly("the car did not wake", "; plug it in again"): status.asleep,
    }


class Occupancy:
    def __init__(self, site: Site, record: NightRecord) -> None:
        self._site, self._record = site, record
        self._occupied = record.occupied
        self._ever_heard = np.zeros(len(site.ids), dtype=bool)
        self._before: Statuses | None = None

    def update(self, status: Statuses, now_s: float) -> None:
        # A board that is heard for the first time does not know the time either, but has not restarted.
        status = replace(status, restarted=status.restarted & self._ever_heard)
        self._ever_heard |= status.heard
        record, before = self._record, self._before
        self._before = status
        came = status.plugged & ~self._occupied
        left = status.heard & ~status.plugged & self._occupied
        self._occupied = (self._occupied | came) & ~left
        self._log(logging.INFO, now_s, came, "plugged in", CAR_LOG)
        self._log(logging.INFO, now_s, left, "unplugged", CAR_LOG)
        unseen = np.full(len(came), now_s > record.night.start_s) if before is None else ~before.heard
        stays = {int(i): ObservedStay(now_s, cause=UNSEEN if unseen[i] else "") for i in np.flatnonzero(came)}
        coming_kw = record.allowances.scheduled_kw[:, record.night.edges_s[:-1] >= now_s]
        for i in np.flatnonzero(left).tolist():
            stays[i] = replace(record.stays[i][-1], departure_s=now_s)
            if coming_kw[i].any() and not stays[i].cause:
                stays[i] = replace(stays[i], cause="it left before its schedule ended")

        if before is not None:
            self._log(logging.INFO, now_s, status.heard & ~before.heard, "the board answers again")
        known = {} if before is None else _anomalies(before)
        for anomaly, flags in _anomalies(status).items():
            new = flags & ~known.get(anomaly, np.False_)
            self._log(logging.WARNING, now_s, new, anomaly.cause + anomaly.advice)
            for i in np.flatnonzero(new & self._occupied).tolist():
                stays[i] = replace(stays.get(i) or record.stays[i][-1], cause=anomaly.cause)
        record.store_stays(stays)

    def _log(self, level: int, now_s: float, chargers: Bools, text: str, log: logging.Logger = LOG) -> None:
        if chargers.any():
            names = abbreviate(self._site.names(np.flatnonzero(chargers)))
            log_event(level, self._record.night, now_s, f"{names}: {text}", log)
