"""Sets what each driver asked for against what the car drew, and names the causes of the difference."""

from dataclasses import dataclass, replace

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.assessment.energy import FULL, Loss, shortfall_kwh, time_losses
from valleyfill.live.clock import poll_interval_s
from valleyfill.live.drawn_power import NEGLIGIBLE_KWH, DrawnPower
from valleyfill.live.judged_stays import JudgedStays
from valleyfill.live.window_record import WindowRecord
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon

_START_S = 25  # from the poll that finds a real car until it draws
_AMP_KW = 0.23  # one step of current on one phase, at the most


@dataclass(frozen=True)
class EnergyAccount:
    requests: Fleet  # the stays, with no request above what a car that was to be filled turned out to take
    need_kwh: Floats  # [stay] the part of its request that the night could and should have delivered
    drawn_kwh: Floats  # [stay]
    short_kwh: Floats  # [charger] what is missing of the needs
    other_losses: list[Loss]  # the rest of what is missing of the requests


def _reachable_kw(stays: JudgedStays, night: Horizon, drawn_kwh: Floats) -> Floats:
    """[stay] The highest mean power, with the time that a start takes, and the charger's step of current."""
    fleet = stays.fleet
    offered_kw = np.array([stay.offered_kw or np.inf for stay in stays.seen])
    on_step = fleet.max_kw - offered_kw < _AMP_KW * fleet.phases[fleet.charger]
    late_s = poll_interval_s(len(fleet.ids), night) + _START_S
    hours = fleet.plugged(night).sum(axis=1) * night.slot_hours
    most_kwh = np.where(on_step, np.minimum(offered_kw, fleet.max_kw), fleet.max_kw) * (hours - late_s / 3600)
    # A car that has come this close has had all that it could, and all that it lacks is down to the time.
    most_kwh = np.where(most_kwh - drawn_kwh <= NEGLIGIBLE_KWH, np.minimum(most_kwh, drawn_kwh), most_kwh)
    return np.where(most_kwh > 0, most_kwh / hours.clip(min=1e-9), fleet.max_kw)


def account_for(
    stays: JudgedStays, record: WindowRecord, drawn: DrawnPower, later_kwh: Floats, real_output: bool
) -> EnergyAccount:
    """`later_kwh` [stay] is what a car that is still plugged in can get after the night's end."""
    fleet, night = stays.fleet, record.window
    edges_s = np.append(-np.inf, night.edges_s)  # the first column is the time before the night
    charger_kwh = np.column_stack([drawn.outside_kwh, drawn.kw * night.slot_hours])
    own_edges_s = edges_s.clip(fleet.arrival_s[:, None], np.maximum(stays.until_s, fleet.arrival_s)[:, None])
    present = np.diff(own_edges_s) > 0
    # Stays that share a slot share its energy as the power curve does, or else by their time in it.
    weight = 1e-12 * np.diff(own_edges_s)
    for stay, charger in enumerate(fleet.charger.tolist()):
        weight[stay] += np.diff(drawn.curves[charger].kwh_until(own_edges_s[stay]))
    stay_kwh = charger_kwh[fleet.charger] * weight / fleet.by_charger(weight)[fleet.charger].clip(min=1e-30)
    drawn_kwh = stay_kwh.sum(axis=1)

    # A stay that the run did not see to its end may yet be served.
    left_s = np.array([stay.departure_s or np.inf for stay in stays.seen])
    over = record.progress.closed | (np.minimum(left_s, fleet.departure_s) <= record.known_until_s)
    judged = over & ~stays.full
    filled = stays.full & stays.until_full
    requests = replace(
        fleet, energy_kwh=np.where(filled, drawn_kwh, fleet.request_kwh), efficiency=np.ones(len(filled))
    )
    rest_kwh = (requests.request_kwh - stay_kwh[:, 0]).clip(min=0)
    reach = requests
    if real_output:
        reach = replace(requests, max_kw=_reachable_kw(stays, night, stay_kwh[:, 1:].sum(axis=1)))
    need_kwh = replace(reach, energy_kwh=(rest_kwh - later_kwh).clip(min=0)).need_kwh(night) * judged
    short_kwh = shortfall_kwh(fleet, need_kwh, present[:, 1:] & judged[:, None], charger_kwh[:, 1:])
    # Only an exact curve tells well enough how much of a shared slot each stay has had.
    own_short_kwh = fleet.by_charger((need_kwh - stay_kwh[:, 1:].sum(axis=1)).clip(min=0))
    short_kwh = np.where(drawn.exact, own_short_kwh, short_kwh)

    missing_kwh = (requests.request_kwh - drawn_kwh).clip(min=0)
    lost_kwh = (np.minimum(rest_kwh - need_kwh, missing_kwh) - later_kwh).clip(min=0) * judged
    losses = time_losses(reach, night, lost_kwh * (lost_kwh > NEGLIGIBLE_KWH))
    for stay in np.flatnonzero(stays.full & (missing_kwh > NEGLIGIBLE_KWH)).tolist():
        losses.append(Loss(fleet.ids[fleet.charger[stay]], float(missing_kwh[stay]), (FULL,)))
    return EnergyAccount(requests, need_kwh, drawn_kwh, short_kwh * (short_kwh > NEGLIGIBLE_KWH), losses)
