"""What each charger drew in a night: the truth in a rehearsal, and else what the polls and meters show."""

from dataclasses import dataclass

import numpy as np

from valleyfill.arrays import Bools, Floats
from valleyfill.live.clock import poll_interval_s
from valleyfill.live.period_record import PeriodRecord
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon
from valleyfill.problem.power_curve import PowerCurve, Source

NEGLIGIBLE_KWH = 0.02  # a board starts no car for less than 10 Wh, and counts in whole watts
_DISAGREEMENT = 0.05  # an ammeter and a meter may differ by this share without either being wrong


@dataclass(frozen=True)
class DrawnPower:
    curves: tuple[PowerCurve, ...]  # [charger] they may begin before the night
    kw: Floats  # [charger, slot] the mean
    outside_kwh: Floats  # [charger] before or after the slots
    exact: Bools  # [charger] whether these are a rehearsal's truth


def drawn_power(record: PeriodRecord, fleet: Fleet) -> DrawnPower:
    night, truth = record.horizon, record.rehearsed.power if record.rehearsed else {}
    end_s, interval_s = record.known_until_s, poll_interval_s(len(fleet.ids), night)
    kw, outside_kwh, curves = record.drawn_kw.copy(), record.outside_kwh.copy(), []
    # An allowance bounds what can have been drawn unseen. One that was lowered later does not show that.
    most_kw = np.maximum(np.minimum(record.allowances.kw, fleet.highest(fleet.max_kw)[:, None]), kw)
    for charger, (name, polled) in enumerate(zip(fleet.ids, record.read_draws(), strict=True)):
        if name in truth:
            time_s, true_kw = np.reshape(truth[name], (-1, 2)).T
            curve = PowerCurve.until(end_s, time_s, true_kw, Source.EXACT)
            kw[charger] = _slot_means(curve, night)
            outside_kwh[charger] = curve.kwh_until(night.start_s)
        else:
            curve = _filled(polled, night, end_s, interval_s, kw[charger], most_kw[charger])
            # A meter's record lacks what the polls saw if its board then went silent for good, or was wiped.
            polled_kw = _slot_means(curve, night)
            lost = differ(polled_kw * night.slot_hours, kw[charger] * night.slot_hours)
            kw[charger] = np.where(lost, np.maximum(polled_kw, kw[charger]), kw[charger])
        curves.append(curve)
    return DrawnPower(tuple(curves), kw, outside_kwh, np.array([name in truth for name in fleet.ids], bool))


def differ(kwh: Floats, other_kwh: Floats) -> Bools:
    """Whether two counts of the same energy are further apart than their instruments explain."""
    apart: Bools = np.abs(kwh - other_kwh) > NEGLIGIBLE_KWH + _DISAGREEMENT * np.minimum(kwh, other_kwh)
    return apart


def _slot_means(curve: PowerCurve, night: Horizon) -> Floats:
    return np.diff(curve.kwh_until(night.edges_s)) / night.slot_hours


def _filled(
    polled: Floats, night: Horizon, end_s: float, interval_s: float, metered_kw: Floats, most_kw: Floats
) -> PowerCurve:
    """`polled` [change, 2] has times and powers, with NaN from where no poll saw the charger.

    In each slot, the metered energy that the polls do not account for is spread over the unseen time.
    """
    cuts_s = np.union1d(polled[:, 0], night.edges_s)
    cuts_s = cuts_s[cuts_s < end_s]
    kw = np.append(np.nan, polled[:, 1])[np.searchsorted(polled[:, 0], cuts_s, side="right")]
    unseen, lasts_s = np.isnan(kw), np.diff(cuts_s, append=end_s)
    column = np.searchsorted(night.edges_s, cuts_s, side="right")  # 0 before the night, and else slot + 1

    def by_column(values: Floats) -> Floats:
        return np.bincount(column, np.nan_to_num(values), night.slots + 1).astype(np.float64)

    # The polls date a rise late and a fall early, each by half their interval on average.
    seen_kj = by_column(kw * lasts_s) + by_column(np.abs(np.diff(kw, prepend=np.nan))) * interval_s / 2
    left_kj = (np.append(0, metered_kw) * night.slot_s - seen_kj).clip(min=0)
    fill_kw = np.minimum(left_kj / by_column(unseen * lasts_s).clip(min=1e-3), np.append(0, most_kw))
    source = np.where(unseen, Source.METERED, Source.POLLED)
    return PowerCurve.until(end_s, cuts_s, np.where(unseen, fill_kw[column], kw), source)
