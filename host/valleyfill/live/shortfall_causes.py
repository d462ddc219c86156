"""Why a car of a run is short. Each possible cause is weighed by the energy that it can explain."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from valleyfill.assessment.room import Cause
from valleyfill.live.drawn_power import NEGLIGIBLE_KWH, DrawnPower
from valleyfill.live.energy_account import EnergyAccount
from valleyfill.live.judged_stays import JudgedStays
from valleyfill.live.occupancy import ASLEEP, LEFT_EARLY, UNSEEN, WEAK
from valleyfill.live.period_record import PeriodRecord
from valleyfill.live.window_record import Incident

_NOTABLE = 0.25  # a cause is named if it can explain this share of the shortfall
_END_S = 300  # an incident that ends this close to the departure has lasted to the end
_RATING_ROUNDING = 0.99
_OF_A_STAY = "", UNSEEN, LEFT_EARLY
_UNUSED = "it did not draw all that its schedule allowed"


class ShortfallCauses:
    def __init__(
        self, stays: JudgedStays, account: EnergyAccount, record: PeriodRecord, drawn: DrawnPower
    ) -> None:
        self._stays, self._account, self._record, self._drawn = stays, account, record, drawn

    def of(self, charger: int, limit: Cause) -> tuple[str, ...]:
        """The weightiest first. Of those that each explain all, one that lasted to the stay's end comes
        first, then the limit, and then one that the car could otherwise have made up for.
        """
        account, short_kwh = self._account, self._account.short_kwh[charger]
        own = np.flatnonzero(self._stays.fleet.charger == charger)
        lack_kwh = account.need_kwh[own] - account.drawn_kwh[own]
        lasting, passing = Counter[str](), Counter[str]()
        for stay in own[lack_kwh >= min(NEGLIGIBLE_KWH, lack_kwh.max())].tolist():
            for cause, to_the_end in self._causes(charger, stay):
                (lasting if to_the_end else passing).update({cause.text: cause.kwh})
        weights = Counter(lasting) + Counter({limit.text: limit.kwh}) + passing
        ranked = sorted(weights, key=lambda text: -min(weights[text], short_kwh))
        named = [text for text in ranked if weights[text] >= _NOTABLE * short_kwh]
        # A journal of version 1 has no incidents, and only the last event of each stay.
        named = named or [text for stay in own if (text := self._stays.seen[stay].cause) not in _OF_A_STAY]
        # A car that is slow to follow, or to wake, loses a little at a time and is never reported.
        night = self._record.horizon
        unused_kwh = self._allowed_kwh(charger, night.start_s, night.end_s) - account.drawn_kwh[own].sum()
        return tuple(named or [_UNUSED] * bool(unused_kwh >= short_kwh))

    def _causes(self, charger: int, stay: int) -> Iterator[tuple[Cause, bool]]:
        """Each with whether it lasted to the end of the stay."""
        fleet, seen, night = self._stays.fleet, self._stays.seen[stay], self._record.horizon
        from_s, leave_s = max(fleet.arrival_s[stay], night.start_s), min(fleet.departure_s[stay], night.end_s)
        to_s, max_kw = min(seen.departure_s or leave_s, leave_s), fleet.max_kw[stay]
        if seen.cause == LEFT_EARLY and seen.leave_s is None:  # its board did not say when it was to leave
            yield Cause(LEFT_EARLY, np.inf), True
        elif to_s < leave_s:
            text = LEFT_EARLY if seen.cause == LEFT_EARLY else "it left before the stated time"
            yield Cause(text, max_kw * (leave_s - to_s) / 3600), True

        incidents = self._record.incidents[charger]
        if seen.cause == UNSEEN:
            incidents = [Incident(UNSEEN, from_s, seen.arrival_s), *incidents]
        usual_kw = self._account.need_kwh[stay] * 3600 / max(leave_s - from_s, 1)
        for cause, began_s, ended_s in incidents:
            began_s, ended_s = max(began_s, from_s), min(ended_s or to_s, to_s)
            if began_s >= ended_s:
                continue
            to_the_end = ended_s >= to_s - _END_S
            if cause == WEAK:
                could_kwh = self._allowed_kwh(charger, began_s, ended_s)
            elif cause == ASLEEP and to_the_end:  # it slept through its offers before it was called asleep
                could_kwh = np.inf
            else:
                hurried = to_the_end or cause == UNSEEN
                could_kwh = (max_kw if hurried else usual_kw) * (ended_s - began_s) / 3600
            drawn_kwh = np.diff(self._drawn.curves[charger].kwh_until([began_s, ended_s]))[0]
            yield Cause(cause, max(could_kwh - drawn_kwh, 0)), to_the_end

        if seen.offered_kw is not None and seen.offered_kw < _RATING_ROUNDING * max_kw:
            text = f"the charger offers at most {seen.offered_kw:.3g} kW, and is rated {max_kw:.3g} kW"
            usable_kw = seen.offered_kw * (seen.offered_kw >= fleet.min_kw[stay])
            yield Cause(text, self._account.need_kwh[stay] - usable_kw * (leave_s - from_s) / 3600), True
        if self._drawn.exact[charger]:
            counted_kwh = (self._record.drawn_kw[charger] - self._drawn.kw[charger]).sum() * night.slot_hours
            yield Cause("the charger counted more energy than the car drew", counted_kwh), True

    def _allowed_kwh(self, charger: int, from_s: float, to_s: float) -> float:
        lasts_s = np.diff(self._record.horizon.edges_s.clip(from_s, to_s))
        return float(self._record.allowances.scheduled_kw[charger] @ lasts_s) / 3600
