"""The sentences with which a night's results say what they rest on, and what they cannot promise."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from valleyfill.arrays import Bools
from valleyfill.assessment.energy import ENDS_EARLY, FULL, OUTSIDE, Loss
from valleyfill.assessment.moments import REDUCTION_S, MomentVerdict
from valleyfill.live.board_warnings import OLD_FIRMWARE
from valleyfill.live.drawn_power import NEGLIGIBLE_KWH, DrawnPower, differ
from valleyfill.live.judged_stays import JudgedStays
from valleyfill.live.period_record import PeriodRecord
from valleyfill.problem.power_curve import PowerCurve, Source
from valleyfill.result import Unmet
from valleyfill.wording import abbreviate, counted

_LOST_SHARE_OF_CAR, _LOST_SHARE_OF_FLEET = 0.5, 0.01  # of the requests
_UNSEEN_SHARE = 0.01  # of the night's energy; a little is always drawn while a plan holds up the polls


def horizon_remarks(
    losses: Sequence[Loss], unmet: Sequence[Unmet], requested_kwh: float
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The problem, or else the note, that stays go on after the horizon and lose energy by it.

    A large fleet always has a few slow cars that stay into the day, and those alone do not fail its night.
    """
    lost_kwh = Counter[str]()
    for loss in losses:
        if loss.causes[0] in (ENDS_EARLY, OUTSIDE):
            lost_kwh.update({loss.id: loss.kwh})
    if not lost_kwh:
        return (), ()
    total_kwh = sum(lost_kwh.values())
    text = (
        f"The horizon does not cover the stays of {counted(len(lost_kwh), 'car')}, which costs "
        f"{total_kwh:,.2f} kWh: {abbreviate([name for name, _ in lost_kwh.most_common()])}. This run ends "
        "with the horizon, whereas one that goes on serves every hour. Raise [horizon] slots, or --nights."
    )
    ruins_a_car = any(lost_kwh[car.id] > _LOST_SHARE_OF_CAR * car.request_kwh for car in unmet)
    return ((text,), ()) if ruins_a_car or total_kwh > _LOST_SHARE_OF_FLEET * requested_kwh else ((), (text,))


def car_notes(stays: JudgedStays, counted_here: Bools, losses: Sequence[Loss], closed: bool) -> Iterator[str]:
    fleet = stays.fleet

    def names(of: Bools) -> list[str]:
        return [fleet.ids[charger] for charger in np.unique(fleet.charger[of])]

    if full := [loss for loss in losses if FULL in loss.causes]:
        ids = list(dict.fromkeys(loss.id for loss in full))
        yield (
            f"{counted(len(ids), 'car')} became full, with {sum(loss.kwh for loss in full):,.2f} kWh of the "
            f"request not taken: {abbreviate(ids)}."
        )
    ended = np.array([closed or stay.departure_s is not None for stay in stays.seen], dtype=bool)
    if ids := names(stays.until_full & ~stays.full & ended & counted_here):
        yield f"{counted(len(ids), 'car')} asked for a full battery, and did not get it: {abbreviate(ids)}."


def meter_notes(ids: Sequence[str], record: PeriodRecord, drawn: DrawnPower) -> Iterator[str]:
    night, progress = record.horizon, record.progress
    if progress.undetailed:
        yield f"{abbreviate(progress.undetailed)}: {OLD_FIRMWARE}."
    if progress.estimated:
        yield (
            f"{counted(len(progress.estimated), 'charger')} estimated some energy: "
            f"{abbreviate(progress.estimated)}. A charger does that if it has no meter, if a reading cannot "
            "be true, if its board was off with a car there, or if it measures one phase of three and the "
            "car's phases were not stated."
        )
    metered_kwh = record.drawn_kw.sum(axis=1) * night.slot_hours
    curve_kwh = np.array([np.diff(curve.kwh_until(night.edges_s[[0, -1]]))[0] for curve in drawn.curves])
    apart = differ(metered_kwh, curve_kwh) & (record.read_s >= record.known_until_s)
    kinds = {
        "what the cars truly drew. These results have the truth, but a real run would believe the meters": (
            apart & drawn.exact
        ),
        "the draw that the polls saw. These results have the higher count": apart & ~drawn.exact,
    }
    for kind, chargers in kinds.items():
        each = [
            f"{ids[i]} {metered_kwh[i]:.2f} for {curve_kwh[i]:.2f} kWh"
            for i in np.flatnonzero(chargers).tolist()
        ]
        if each:
            yield f"The count of {counted(len(each), 'meter')} ({abbreviate(each, 3)}) differs from {kind}."
    unseen_kwh = sum(_unseen_kwh(curve) for curve in drawn.curves)
    if unseen_kwh > NEGLIGIBLE_KWH + _UNSEEN_SHARE * curve_kwh.sum():
        yield (
            f"No poll saw {unseen_kwh:,.2f} kWh being drawn. It comes from the meters' records, so it was "
            "checked against the limits only as each slot's mean."
        )


def limit_notes(moments: MomentVerdict, unchecked_kwh: float, assumed_hours: float) -> Iterator[str]:
    if moments.longest_s and not moments.violations:
        yield (
            f"A limit was passed for {moments.longest_s:.3g} s at the longest, which is within the "
            f"{REDUCTION_S} s that a reduction may take."
        )
    if assumed_hours:
        yield (
            f"The baseline file has no load for {assumed_hours:.3g} h of this time. Those hours were "
            "planned, and are judged, with the highest load that it does have."
        )
    if unchecked_kwh > NEGLIGIBLE_KWH:
        yield (
            f"{unchecked_kwh:,.2f} kWh is unchecked, and may have broken a limit. It was drawn on fallbacks, "
            "outside any window that the boards held, so they could not record when."
        )


def later_stays_note(stays: JudgedStays, later: Bools) -> Iterator[str]:
    if ids := [stays.fleet.ids[charger] for charger in np.unique(stays.fleet.charger[later])]:
        yield (
            f"{counted(len(ids), 'stay')} {'goes' if len(ids) == 1 else 'go'} on after this time, and will "
            f"be judged whole on the day of the departure: {abbreviate(ids)}."
        )


def _unseen_kwh(curve: PowerCurve) -> float:
    return float((curve.kw * (curve.source == Source.METERED))[:-1] @ np.diff(curve.time_s)) / 3600
