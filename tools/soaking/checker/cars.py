"""Checks what each car drew against its stay, its request and its rates."""

import math
from collections.abc import Iterator
from itertools import pairwise

from .night import Night, Stay
from .results import Failure, Power

IGNORED_KWH = 0.02
_ROUNDING_KW = 0.002
_STOP_S = 10  # a real car draws for up to this long after its board has decided to stop it
_START_S = 30  # to notice a car and plan for it, and for the 15 s by which a real output delays an increase
_RESEAT_S = 180  # a plug that is out for longer begins a new stay, which has the default request
_PREHEAT_S = 1800  # for this long before it leaves, a charged car is offered its lowest power again
_MAX_STARTS = 4


def check_draws(night: Night, power: Power) -> Iterator[Failure]:
    """What must hold on every night."""
    outside_kwh = {name: power.drawn_kwh(name) for name in night.chargers}
    for stay in night.stays:
        unplugs_s = [fault["at_s"] for fault in night.faults_at(stay.id, "unplug")]
        left_s = min([stay.departure_s, *(at_s for at_s in unplugs_s if at_s > stay.arrival_s)])
        outside_kwh[stay.id] -= (drawn_kwh := power.drawn_kwh(stay.id, stay.arrival_s, left_s))
        highest_kw = max((kw for _, _, kw in power.draws(stay.id, stay.arrival_s, left_s)), default=0)
        if highest_kw > stay.max_kw + _ROUNDING_KW:
            yield Failure("impossible draw", f"{_name(night, stay)} drew {highest_kw} kW of {stay.max_kw}")
        if drawn_kwh > stay.request_kwh + _allowed_surplus_kwh(night, power, stay):
            text = f"{_name(night, stay)} drew {drawn_kwh:.3f} kWh, and asked for {stay.request_kwh:.3f}"
            yield Failure("overcharged", text)
    for name, kwh in outside_kwh.items():
        if kwh > 1e-4:
            yield Failure("impossible draw", f"{name} drew {kwh:.4f} kWh with no car")


def check_service(night: Night, power: Power) -> Iterator[Failure]:
    """What must hold on a night with no faults and ample room."""
    for stay in night.stays:
        name, during = _name(night, stay), (stay.id, stay.arrival_s, stay.departure_s)
        due_kwh = reachable_kwh(night, stay)
        if (drawn_kwh := power.drawn_kwh(*during)) < due_kwh - IGNORED_KWH:
            yield Failure("not served", f"{name} got {drawn_kwh:.3f} kWh, and could have had {due_kwh:.3f}")
        powers_kw, min_kw = [kw for _, _, kw in power.draws(*during)], _lowest_kw(night, stay)
        starts = sum(not before and after > 0 for before, after in pairwise([0, *powers_kw]))
        if min_kw and starts > _MAX_STARTS:  # the manual sets no such limit for a car without a minimum
            yield Failure("starts", f"{name} started {starts} times")
        if low_kw := [kw for kw in powers_kw if 0 < kw < min_kw - _ROUNDING_KW]:
            yield Failure("under minimum", f"{name} drew {min(low_kw)} kW, and its minimum is {min_kw:g}")


def reachable_kwh(night: Night, stay: Stay) -> float:
    """As much of its request as the highest step of current delivers, less the time to start."""
    hours = max(stay.departure_s - stay.arrival_s - _START_S, 0) / 3600
    return min(stay.request_kwh, _highest_kw(night, stay) * hours)


def cabin_kwh(night: Night, stay: Stay) -> float:
    """The most that preheating can have taken in this stay."""
    kwh = 0.0
    for fault in night.faults_at(stay.id, "preheat"):
        length_s = 60 * fault["minutes"]
        from_s = fault["at_s"] if "at" in fault else stay.departure_s - length_s
        overlap_s = min(from_s + length_s, stay.departure_s) - max(from_s, stay.arrival_s)
        kwh += fault["kw"] * max(overlap_s, 0) / 3600
    return kwh


def _allowed_surplus_kwh(night: Night, power: Power, stay: Stay) -> float:
    replugged = any(fault["seconds"] >= _RESEAT_S for fault in night.faults_at(stay.id, "reseat_plug"))
    if replugged or night.faults_at(stay.id, "until_full"):
        return math.inf
    kwh = IGNORED_KWH
    if night.output != "simulated":
        last_draws = power.draws(
            stay.id, max(stay.departure_s - _PREHEAT_S, stay.arrival_s), stay.departure_s
        )
        offer_kw = _lowest_kw(night, stay) + stay.six_amps_kw / 6  # which is rounded up to a step of current
        kwh += sum(min(kw, offer_kw) * (to_s - from_s) for from_s, to_s, kw in last_draws) / 3600
        kwh += stay.max_kw * _STOP_S / 3600
    for from_s, to_s in night.dead_spans_s(stay.id):
        kwh += power.drawn_kwh(stay.id, max(from_s, stay.arrival_s), min(to_s, stay.departure_s))
    return kwh


def _lowest_kw(night: Night, stay: Stay) -> float:
    return stay.min_kw if night.output == "simulated" else max(stay.min_kw, stay.six_amps_kw)


def _highest_kw(night: Night, stay: Stay) -> float:
    """A real output sets steps of current. Whole amps may exceed the car's rating by 1%."""
    if night.output == "simulated":
        return stay.max_kw
    amp_kw = stay.six_amps_kw / 6
    amps = stay.max_kw / amp_kw
    step_a = math.floor(10 * amps + 1e-6) / 10 if night.output == "pilot" else math.floor(1.01 * amps)
    return min(step_a * amp_kw, stay.max_kw)


def _name(night: Night, stay: Stay) -> str:
    return f"{stay.id} ({night.clock(stay.arrival_s)} to {night.clock(stay.departure_s)})"
