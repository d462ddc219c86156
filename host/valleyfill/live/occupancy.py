"""Follows the cars that come and go, and what goes wrong with them, for the window's record and the log."""

import logging
from dataclasses import replace

import numpy as np

from valleyfill.arrays import Bools
from valleyfill.live.event_log import CAR_LOG, LOG, log_event
from valleyfill.live.site import Site, Statuses
from valleyfill.live.window_record import Incident, ObservedStay, WindowRecord
from valleyfill.wording import abbreviate

# Journals hold these texts, and the results look for them, so they must not be reworded.
UNSEEN = "it came while its board and the coordinator were out of touch"
LEFT_EARLY = "it left before its schedule ended"
SILENT = "the board did not answer"
WEAK = "the car drew less than it was offered"
ASLEEP = "the car did not wake, or came full"

_FAULT = "the charger reported a fault"  # from a board that cannot say which
_ADVICE = {SILENT: "; its capacity stays reserved", ASLEEP: "; it is still being tried"}
_RECURS_S = 60  # an incident that comes back within this time goes on in its old row of the journal


class Occupancy:
    def __init__(self, site: Site, record: WindowRecord) -> None:
        self._site, self._record = site, record
        self._occupied = record.occupied
        self._before = site.last_status  # which is of the last window, if this one has just begun
        self._ever_heard = (
            np.zeros(len(site.ids), bool) if self._before is None else self._before.heard.copy()
        )
        self._lasting = {
            (charger, incident.cause): incident
            for charger, incidents in enumerate(record.incidents)
            for incident in incidents
            if incident.to_s is None
        }
        self._logged = set() if self._before is None else set(self._lasting)

    def update(self, status: Statuses, now_s: float) -> None:
        before, self._before = self._before, status
        if before is not None:
            self._log(logging.INFO, now_s, status.heard & ~before.heard, "the board answers again")
        # A board that is heard for the first time does not know the time either, but has not restarted.
        self._log(logging.WARNING, now_s, status.restarted & self._ever_heard, "the board restarted")
        self._ever_heard |= status.heard
        self._follow_stays(status, before, now_s)
        self._follow_incidents(status, now_s)

    def _follow_stays(self, status: Statuses, before: Statuses | None, now_s: float) -> None:
        record, window = self._record, self._record.window
        begun_late = now_s > window.start_s or record.overlaps_last
        unseen = np.full(len(status.heard), begun_late) if before is None else ~before.heard
        amended = self._occupied & status.plugged & _reports_news(status, before)
        swapped = np.zeros_like(amended)
        for i in np.flatnonzero(amended).tolist():
            swapped[i] = _is_another_car(record.stays[i][-1], status, before, i, now_s)
        left = self._occupied & ((status.heard & ~status.plugged) | swapped)
        came = status.plugged & (~self._occupied | swapped)
        self._occupied = (self._occupied & ~left) | came
        self._log(logging.INFO, now_s, left, "unplugged", CAR_LOG)
        self._log(logging.INFO, now_s, came, "plugged in", CAR_LOG)

        stays = {i: replace(record.stays[i][-1], departure_s=now_s) for i in np.flatnonzero(left).tolist()}
        for i, stay in stays.items():
            if record.allowances.scheduled_kw[i, window.edges_s[:-1] >= now_s].any() and not stay.cause:
                stays[i] = replace(stay, cause=LEFT_EARLY)
        record.store_stays(stays)

        stays = {}
        for i in np.flatnonzero(came | amended).tolist():
            old = None if came[i] else record.stays[i][-1]
            stay = _as_reported(
                old or ObservedStay(now_s, cause=UNSEEN if unseen[i] else ""), status, before, i
            )
            if stay != old:
                stays[i] = stay
        record.store_stays(stays)

    def _follow_incidents(self, status: Statuses, now_s: float) -> None:
        faults = np.where(status.fault_cause == "", _FAULT, status.fault_cause)
        present = {SILENT: ~status.heard, WEAK: status.draws_less, ASLEEP: status.asleep}
        present |= {
            cause: status.fault & (faults == cause) for cause in np.unique(faults[status.fault]).tolist()
        }
        found = {(i, cause) for cause, flags in present.items() for i in np.flatnonzero(flags).tolist()}
        for cause in present:
            new = np.zeros_like(status.heard)
            new[[i for i, own in found - self._logged if own == cause]] = True
            self._log(logging.WARNING, now_s, new, cause + _ADVICE.get(cause, ""))
        self._logged = found

        # What was wrong at a board that has gone silent is taken to go on.
        ended = [key for key in self._lasting if key not in found and status.heard[key[0]]]
        changes = [(key[0], self._lasting.pop(key)._replace(to_s=now_s)) for key in ended]
        for charger, cause in sorted(found - self._lasting.keys()):
            earlier = (old for old in self._record.incidents[charger][-4:] if old.cause == cause)
            from_s = next((old.from_s for old in earlier if now_s - (old.to_s or now_s) < _RECURS_S), now_s)
            self._lasting[charger, cause] = Incident(cause, from_s)
            changes.append((charger, self._lasting[charger, cause]))
        self._record.store_incidents(changes)

    def _log(self, level: int, now_s: float, chargers: Bools, text: str, log: logging.Logger = LOG) -> None:
        if chargers.any():
            names = abbreviate(self._site.names(np.flatnonzero(chargers)))
            log_event(level, self._record.window, now_s, f"{names}: {text}", log)


def _reports_news(status: Statuses, before: Statuses | None) -> Bools:
    """[charger] Whether the details of its stay may differ from the stored ones."""
    if before is None:
        return status.detailed
    names = "need_kwh", "leave_s", "max_kw", "until_full", "full", "stay_number"
    news: Bools = np.any([getattr(status, name) != getattr(before, name) for name in names], axis=0)
    return news & status.detailed


def _is_another_car(
    stay: ObservedStay, status: Statuses, before: Statuses | None, i: int, now_s: float
) -> bool:
    """Whether the car was replaced between two polls, where otherwise its driver has changed the request."""
    if stay.leave_s is None or stay.arrival_s >= now_s:
        return False
    if before is None or not before.heard[i]:
        return bool(stay.leave_s <= now_s and status.leave_s[i] > stay.leave_s + _RECURS_S)
    # A board that was wiped counts its stays from the beginning.
    return bool(status.stay_number[i] != before.stay_number[i] and not status.restarted[i])


def _as_reported(stay: ObservedStay, status: Statuses, before: Statuses | None, i: int) -> ObservedStay:
    if not status.detailed[i]:
        return stay
    request_kwh, leave_s = float(status.need_kwh[i]), float(status.leave_s[i])
    # A board that was wiped comes back with the default request, which is not what the driver asked for.
    unchanged = before is not None and (before.need_kwh[i], before.leave_s[i]) == (request_kwh, leave_s)
    if stay.request_kwh is None:
        stay = replace(stay, earlier_kwh=float(status.earlier_kwh[i]))
    if stay.request_kwh is None or not (unchanged or status.restarted[i]):
        stay = replace(stay, request_kwh=max(request_kwh - stay.earlier_kwh, 0), leave_s=leave_s)
    until_full, full = bool(status.until_full[i]), bool(status.full[i])
    return replace(stay, offered_kw=float(status.max_kw[i]), until_full=until_full, full=full)
