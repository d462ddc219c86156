"""Says which limits the coordinator must hold at each moment, and beside which other load.

That is the true load wherever it can know that. docs/rehearsals.md lists what remains where it cannot.
"""

import math
from collections.abc import Iterator
from enum import Flag, auto
from typing import NamedTuple

from .night import Fault, Load, Night
from .power_flow import other_load_kw

REDUCTION_S = 20
METER_FAULTS = "silent_meter", "frozen_meter", "wrong_meter"
SILENCES = "cut_link", "cut_power"
_TAKE_LESS = "slow_car", "weak_car", "limited_car", "full_car", "until_full", "preheat"  # than their offer
MAX_AGE_S = 60  # a source counts as silent after this long
GLITCH_S = 10  # and a meter as wrong
CLEAR_KW = 1.0  # the coordinator puts a smaller contradiction down to its instruments
_FROZEN_S = 20 + 10  # a frozen meter shows this long after a car has changed, with the lag of the polls
_SETTLING_S = 10  # a reading shows in full only after the polls around it


class Limits(Flag):
    HEAD = auto()  # the fuse or the rating that carries the whole feeder, if one does
    BEHIND_HEAD = auto()  # all other fuses, ratings and voltages
    OPERATOR = auto()
    FEEDER = HEAD | BEHIND_HEAD


class Promise(NamedTuple):
    name: str  # the kind of failure if it is broken
    limits: Limits
    load: Load
    uncut: frozenset[str] = frozenset()  # chargers that cannot be reached, and so count as other load
    within_s: float = REDUCTION_S
    slack_kw: float = 0  # that each charger may draw beyond what fits
    operators_kw: float = math.inf


def changes_s(night: Night) -> set[float]:
    """The moments at which a promise can change."""
    delays_s = 0, GLITCH_S, MAX_AGE_S
    of_faults = {fault[key] + s for fault in night.faults for key in ("at_s", "to_s") for s in delays_s}
    of_stays = {time_s for stay in night.stays for time_s in (stay.arrival_s, stay.departure_s + _SETTLING_S)}
    return {*night.forecast.times_s, *night.truth.times_s, *of_faults, *of_stays}


def promises_at(night: Night, time_s: float) -> Iterator[Promise]:
    silent = frozenset(name for f in night.faults_during(time_s, time_s, *SILENCES) for name in f["ids"])
    blind = night.faults_during(time_s, time_s, "stop_coordinator", *METER_FAULTS) if night.actual else []
    load, forecast = night.truth.at(time_s), night.forecast.at(time_s)
    if not (blind and night.caps_feeder):
        limit_kw = _heard_limit_kw(night, time_s)
        stopped = night.faults_during(time_s, time_s, "stop_coordinator")
        since_s = min([time_s, *(fault["at_s"] - _SETTLING_S for fault in stopped)])
        unheard = frozenset(n for f in night.faults_during(since_s, time_s, *SILENCES) for n in f["ids"])
        yield Promise("operator's limit", Limits.OPERATOR, load, unheard, operators_kw=limit_kw)
    if not night.actual:
        yield Promise("overload", Limits.FEEDER, load)
        return
    if night.has_baseline or night.on_fuses:  # a low reading gives room only at the head
        yield Promise("beyond the forecast", Limits.BEHIND_HEAD, forecast)
    if not blind:
        yield Promise("overload", _seen_limits(night, time_s), load, silent)
    elif len(blind) == 1 and blind[0]["kind"] in METER_FAULTS:
        yield from _with_failed_meter(night, blind[0], time_s, silent)


def shows_by_itself(night: Night, fault: Fault) -> bool:
    """Whether the manual says that this fault of the meter is noticed, whatever the cars do."""
    if fault["kind"] != "wrong_meter":
        return bool(fault["kind"] == "silent_meter")
    least_kw = min(other_load_kw(night, load) for load in night.truth.loads)
    return bool(fault["scale"] < 0.01 and least_kw > CLEAR_KW)


def overstates_draw(night: Night, time_s: float) -> bool:
    """Whether a charger may report more than its car draws. An OpenEVSE measures only one phase."""
    kinds = {"simulated": (), "openevse": ("single_phase_car",), "pilot": ("single_phase_car", *_TAKE_LESS)}
    return any(
        fault["at_s"] <= time_s
        for stay in night.stays
        if stay.arrival_s <= time_s < stay.departure_s + _SETTLING_S
        for fault in night.faults_at(stay.id, *kinds[night.output])
    )


def noticed_s(fault: Fault) -> float:
    return float(fault["at_s"] + (MAX_AGE_S if fault["kind"] == "silent_meter" else GLITCH_S))


def _with_failed_meter(
    night: Night, fault: Fault, time_s: float, silent: frozenset[str]
) -> Iterator[Promise]:
    """The cars get no more than the last good reading allowed, and once it is noticed, than the forecast."""
    before_s = fault["at_s"] - _SETTLING_S
    others = night.faults_during(before_s, time_s, "stop_coordinator", *METER_FAULTS, *SILENCES)
    last = night.truth.at(before_s)
    has_last = before_s >= 0 and others == [fault] and last == night.truth.at(fault["at_s"])
    limits = Limits.FEEDER if _seen_limits(night, before_s) == Limits.FEEDER else Limits(0)
    if fault["kind"] == "frozen_meter":
        if has_last:
            yield Promise("frozen reading", limits, last, silent, REDUCTION_S + _FROZEN_S, CLEAR_KW)
    elif shows_by_itself(night, fault):
        if time_s >= noticed_s(fault):
            yield Promise("failed meter", Limits.FEEDER, night.forecast.at(time_s), silent)
            if has_last:
                yield Promise("last reading", limits, last, silent)
    elif fault["scale"] > 1 and has_last:  # it is believed, or else the last reading stands in for it
        lesser = min(night.truth.at(time_s), last)
        yield Promise(
            "high reading",
            limits,
            lesser._replace(phases_kw=tuple((n, 0) for n, _ in last.phases_kw)),
            silent,
        )


def _seen_limits(night: Night, time_s: float) -> Limits:
    """Load can hide in what a silent board might be drawing, and in a draw that is overstated."""
    hides = night.faults_during(time_s, time_s, *SILENCES) or overstates_draw(night, time_s)
    return Limits.HEAD if hides else Limits.FEEDER


def _heard_limit_kw(night: Night, time_s: float) -> float:
    """While nobody hears the signal, only a limit that has stood since before that is promised."""
    since_s = time_s
    while deaf := night.faults_during(since_s, since_s, "stop_coordinator", "silent_limit"):
        since_s = min(fault["at_s"] for fault in deaf) - _SETTLING_S
    ends_s = [f["to_s"] for f in night.faults_during(since_s, time_s, "grid_limit") if f["to_s"] <= time_s]
    return max(night.operators_limit_kw(at_s) for at_s in (since_s, *ends_s, time_s))
