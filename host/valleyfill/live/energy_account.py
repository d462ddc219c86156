"""Sets what each driver asked for against what the car drew, and names the causes of the difference."""

from dataclasses import dataclass, replace

import numpy as np

from valleyfill.arrays import Bools, Floats
from valleyfill.assessment.energy import FULL, Loss, time_losses
from valleyfill.live.clock import poll_interval_s
from valleyfill.live.drawn_power import NEGLIGIBLE_KWH, DrawnPower
from valleyfill.live.judged_stays import JudgedStays
from valleyfill.live.period_record import PeriodRecord
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon

_START_S = 25  # from the poll that finds a real car until it draws
_AMP_KW = 0.23  # one step of current on one phase, at the most


@dataclass(frozen=True)
class EnergyAccount:
    # A stay that another period judges asks for nothing here, and one that was filled for what it took.
    requests: Fleet
    need_kwh: Floats  # [stay] the part of its request that the run could and should have delivered
    drawn_kwh: Floats  # [stay]
    short_kwh: Floats  # [charger] what is missing of the needs
    other_losses: list[Loss]  # the rest of what is missing of the requests


def _reachable_kw(stays: JudgedStays, night: Horizon, drawn_kwh: Floats) -> Floats:
    """[stay] The highest mean power, with the time that a start takes, and the charger's step of current."""
    fleet = stays.fleet
    offered_kw = np.array([stay.offered_kw or np.inf for stay in stays.seen])
    on_step = fleet.max_kw - offered_kw < _AMP_KW * fleet.phases[fleet.charger]
    late_s = poll_interval_s(len(fleet.ids), night) + _START_S
    hours = fleet.plugged(stays.served)[:, 0] * stays.served.slot_hours
    most_kwh = np.where(on_step, np.minimum(offered_kw, fleet.max_kw), fleet.max_kw) * (hours - late_s / 3600)
    # A car that has come this close has had all that it could, and all that it lacks is down to the time.
    most_kwh = np.where(most_kwh - drawn_kwh <= NEGLIGIBLE_KWH, np.minimum(most_kwh, drawn_kwh), most_kwh)
    return np.where(most_kwh > 0, most_kwh / hours.clip(min=1e-9), fleet.max_kw)


def _drawn_by_stay(
    stays: JudgedStays, night: Horizon, drawn: DrawnPower, wanted: Bools
) -> tuple[Floats, ...]:
    """[stay] What it drew before the slots, what it drew in them, and all the energy of the slots that it
    shares; and [charger] all the energy of the slots of the `wanted` stays.
    """
    fleet, edges_s = stays.fleet, np.append(-np.inf, night.edges_s)  # column 0 is the time before the slots
    charger_kwh = np.column_stack([drawn.outside_kwh, drawn.kw * night.slot_hours])
    weights, total, usable = [], np.zeros_like(charger_kwh), np.zeros(charger_kwh.shape, dtype=bool)
    for stay, charger in enumerate(fleet.charger.tolist()):
        from_s, to_s = fleet.arrival_s[stay], max(stays.until_s[stay], fleet.arrival_s[stay])
        first = int(np.searchsorted(edges_s, from_s, side="right")) - 1
        own_edges_s = edges_s[first : np.searchsorted(edges_s, to_s) + 1].clip(from_s, to_s)
        # Stays that share a slot share its energy as the power curve does, or else by their time in it.
        weight = 1e-12 * np.diff(own_edges_s) + np.diff(drawn.curves[charger].kwh_until(own_edges_s))
        columns = np.arange(first, first + len(weight))[weight > 0]
        weights.append((charger, columns, weight[weight > 0]))
        total[charger, columns] += weight[weight > 0]
        usable[charger, columns] |= wanted[stay]
    sums = np.zeros((3, len(weights)))
    for stay, (charger, columns, weight) in enumerate(weights):
        kwh, in_slots = charger_kwh[charger, columns], columns > 0
        own_kwh = kwh * weight / total[charger, columns]
        sums[:, stay] = own_kwh @ ~in_slots, own_kwh @ in_slots, kwh @ in_slots
    return *sums, (charger_kwh * usable)[:, 1:].sum(axis=1)


def account_for(
    stays: JudgedStays,
    counted: Bools,
    record: PeriodRecord,
    drawn: DrawnPower,
    later_kwh: Floats,
    real_output: bool,
) -> EnergyAccount:
    """Only the `counted` stays are judged. `record` and `drawn` must reach back to their arrivals.

    `later_kwh` [stay] is what a car that is still plugged in can get after the run's end.
    """
    fleet, night, served = stays.fleet, record.horizon, stays.served
    # A stay that the run did not see to its end may yet be served.
    left_s = np.array([stay.departure_s or np.inf for stay in stays.seen])
    over = record.progress.closed | (np.minimum(left_s, fleet.departure_s) <= record.known_until_s)
    judged = counted & over & ~stays.full
    before_kwh, within_kwh, shared_kwh, usable_kwh = _drawn_by_stay(stays, night, drawn, judged)
    drawn_kwh, filled = before_kwh + within_kwh, stays.full & stays.until_full
    request_kwh = np.where(filled, drawn_kwh, fleet.request_kwh) * counted
    requests = replace(fleet, energy_kwh=request_kwh, efficiency=np.ones(len(filled)))
    rest_kwh = (request_kwh - before_kwh).clip(min=0)
    reach = replace(requests, max_kw=_reachable_kw(stays, night, within_kwh)) if real_output else requests
    need_kwh = replace(reach, energy_kwh=(rest_kwh - later_kwh).clip(min=0)).need_kwh(served) * judged
    # Only an exact curve tells well enough how much of a shared slot each stay has had. Otherwise either
    # stay may have had all of it, but it is counted once.
    had_kwh = np.where(drawn.exact[fleet.charger], within_kwh, shared_kwh)
    short_kwh = np.maximum(
        fleet.by_charger((need_kwh - had_kwh).clip(min=0)), fleet.by_charger(need_kwh) - usable_kwh
    )

    missing_kwh = (request_kwh - drawn_kwh).clip(min=0)
    lost_kwh = (np.minimum(rest_kwh - need_kwh, missing_kwh) - later_kwh).clip(min=0) * judged
    losses = time_losses(reach, served, lost_kwh * (lost_kwh > NEGLIGIBLE_KWH))
    for stay in np.flatnonzero(stays.full & (missing_kwh > NEGLIGIBLE_KWH)).tolist():
        losses.append(Loss(fleet.ids[fleet.charger[stay]], float(missing_kwh[stay]), (FULL,)))
    return EnergyAccount(requests, need_kwh, drawn_kwh, short_kwh * (short_kwh > NEGLIGIBLE_KWH), losses)
