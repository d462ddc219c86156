"""Checks the verdict in summary.json against the true load, and against what the cars really got."""

from collections.abc import Iterator
from typing import NamedTuple

from .cars import IGNORED_KWH, cabin_kwh, reachable_kwh
from .limits import Overloads
from .night import Night, Stay
from .promises import REDUCTION_S
from .results import Failure, Power, Report

_ROUNDING_KWH = 0.003
_LOST_SHARE = 0.01  # it is a problem if the run's end costs more than this of all requests
_DOUBT = 0.02  # this close to the tolerance of a limit, as a share of it, either verdict is right


class Range(NamedTuple):
    """The files cannot always tell whether a battery was full, so a right answer is one in a range."""

    low: float
    high: float


class Missing(NamedTuple):
    short_kwh: Range  # of the need
    unmet_kwh: Range  # of the request


def check_verdict(night: Night, power: Power, report: Report, overloads: Overloads) -> Iterator[Failure]:
    """A report must judge exactly the stays that end in its time, each by all that `power` has of it."""
    summary, live, (from_s, to_s) = report.summary, report.summary["live"], report.span_s
    stays = {
        name: [stay for stay in night.stays if stay.id == name and from_s < stay.departure_s <= to_s]
        for name in sorted(night.chargers)
    }
    if (live["complete"], live["simulated"], live["output"]) != (True, True, night.output):
        yield Failure("verdict", f"the results are not those of a whole rehearsal on {night.output}")

    surely, perhaps = (overloads.longest(1 + doubt, report.span_s) for doubt in (_DOUBT, -_DOUBT))
    if summary["limits_hold"] and surely.length_s > REDUCTION_S:
        yield Failure("limits_hold", f"it is true, but {overloads.describe(surely)}")
    if not summary["limits_hold"] and perhaps.length_s <= REDUCTION_S:
        yield Failure("limits_hold", f"it is false, but the longest overload is {perhaps.length_s:.1f} s")
    if summary["limits_hold"] == bool(summary["violations"]):
        yield Failure("limits_hold", "it disagrees with the list of violations")

    missing = {name: _missing_at(night, power, own) for name, own in stays.items()}
    yield from _check_list(report, "short", "shortfall_kwh", {n: m.short_kwh for n, m in missing.items()})
    yield from _check_list(report, "unmet", "unmet_kwh", {n: m.unmet_kwh for n, m in missing.items()})
    yield from _check_little_or_nothing(night, power, report, stays)
    for car in summary["unmet"]:
        request_kwh = sum(stay.request_kwh for stay in stays.get(car["id"], ()))
        if abs(car["request_kwh"] - request_kwh) > _ROUNDING_KWH and not night.faults_at(
            car["id"], "until_full"
        ):
            text = f"{car['id']} is said to ask for {car['request_kwh']} kWh"
            yield Failure("judged stays", f"{text}, and the stays that end here ask for {request_kwh:.3f}")
    if not all([car["reason"] for car in summary["short"]] + [car["causes"] for car in summary["unmet"]]):
        yield Failure("verdict", "a car gets too little, and no cause is given")

    least_kwh, most_kwh = (max(car.short_kwh[end] for car in missing.values()) for end in (0, 1))
    judged = [stay for own in stays.values() for stay in own]
    cut = [stay for stay in judged if stay.after_the_run_s]
    may_lose = any(reachable_kwh(night, stay) < stay.request_kwh for stay in cut)
    lost_kwh = sum(min(stay.request_kwh - stay.need_kwh, _after_the_run_kwh(stay)) for stay in cut)
    if not summary["problems"]:
        if lost_kwh > _LOST_SHARE * sum(stay.request_kwh for stay in judged) + IGNORED_KWH:
            yield Failure("falsely good", f"the run's end costs {lost_kwh:.2f} kWh, and there is no problem")
        if surely.length_s > REDUCTION_S or least_kwh > IGNORED_KWH + _ROUNDING_KWH:
            yield Failure("falsely good", "a car is short or a limit is broken, and there is no problem")
    elif perhaps.length_s <= REDUCTION_S and most_kwh < IGNORED_KWH - _ROUNDING_KWH and not may_lose:
        yield Failure("falsely bad", f"no car is short and no limit is broken, but: {summary['problems'][0]}")


def _after_the_run_kwh(stay: Stay) -> float:
    return stay.max_kw * stay.after_the_run_s / 3600


def _check_list(report: Report, key: str, kwh_key: str, true_kwh: dict[str, Range]) -> Iterator[Failure]:
    said_kwh = {car["id"]: car[kwh_key] for car in report.summary[key]}
    if len(said_kwh) < len(report.summary[key]) or not said_kwh.keys() <= true_kwh.keys():
        yield Failure(kwh_key, f"{key} names a car twice, or one that does not exist")
    if abs(report.summary[kwh_key] - sum(said_kwh.values())) > _ROUNDING_KWH:
        yield Failure(kwh_key, f"it is {report.summary[kwh_key]}, which is not the sum over its cars")
    for name, (low, high) in true_kwh.items():
        if not low - _ROUNDING_KWH <= (kwh := said_kwh.get(name, 0)) <= high + _ROUNDING_KWH:
            yield Failure(
                kwh_key, f"{name} is said to miss {kwh:.3f} kWh, and misses {low:.3f} to {high:.3f}"
            )


def _check_little_or_nothing(
    night: Night, power: Power, report: Report, judged: dict[str, list[Stay]]
) -> Iterator[Failure]:
    short_kwh = {car["id"]: car["shortfall_kwh"] for car in report.summary["short"]}
    real_output = night.output != "simulated"
    for name, stays in judged.items():
        need_kwh = sum(_final_need_kwh(night, power, stay) for stay in stays)
        served_kwh = need_kwh - short_kwh.get(name, 0)
        named = name in report.summary["little_or_nothing"]
        # On a real output, the need may leave out what the output has no time for.
        doubt_kwh = (
            IGNORED_KWH + sum(stay.need_kwh - reachable_kwh(night, stay) for stay in stays) * real_output
        )
        if abs(served_kwh - need_kwh / 4) > doubt_kwh and named != (served_kwh < need_kwh / 4):
            text = f"{name} is {'' if named else 'not '}named, and is short of {short_kwh.get(name, 0):.2f}"
            yield Failure("little_or_nothing", f"{text} of its {need_kwh:.2f} kWh")


def _final_need_kwh(night: Night, power: Power, stay: Stay) -> float:
    """A driver who asks for a full battery only guesses the need. Once it is full, that is what it took."""
    drawn_kwh = power.drawn_kwh(stay.id, stay.arrival_s, stay.departure_s)
    filled = any(drawn_kwh >= battery["kwh"] - 1e-4 for battery in night.faults_at(stay.id, "until_full"))
    return drawn_kwh if filled else stay.need_kwh


def _missing_at(night: Night, power: Power, own: list[Stay]) -> Missing:
    stays = [_missing_in(night, power, stay) for stay in own]

    def total(ranges: list[Range]) -> Range:
        return Range(sum(kwh.low for kwh in ranges), sum(kwh.high for kwh in ranges))

    return Missing(total([stay.short_kwh for stay in stays]), total([stay.unmet_kwh for stay in stays]))


def _missing_in(night: Night, power: Power, stay: Stay) -> Missing:
    drawn_kwh = power.drawn_kwh(stay.id, stay.arrival_s, stay.departure_s)
    short_kwh = max(stay.need_kwh - drawn_kwh, 0)
    beyond_need_kwh = max(stay.request_kwh - max(stay.need_kwh, drawn_kwh), 0)
    # Each case is a shortfall and the rest of the unmet energy.
    cases = [(short_kwh, beyond_need_kwh)]
    if night.output != "simulated":  # what a real output has no time for is unmet, and no shortfall
        reachable_short_kwh = max(reachable_kwh(night, stay) - drawn_kwh, 0)
        cases.append((reachable_short_kwh, short_kwh + beyond_need_kwh - reachable_short_kwh))
    for battery in night.faults_at(stay.id, "full_car", "until_full"):
        full = (0.0, 0.0 if battery["kind"] == "until_full" else short_kwh + beyond_need_kwh)
        if drawn_kwh - cabin_kwh(night, stay) >= battery["kwh"] - 1e-4:
            cases = [full]
        elif drawn_kwh >= battery["kwh"] - max(0.01 * battery["kwh"], 0.05):  # a car may decline this rest
            cases.append(full)

    def least(kwh: float) -> float:
        return kwh if kwh > IGNORED_KWH + _ROUNDING_KWH else 0

    return Missing(
        Range(min(least(short) for short, _ in cases), max(short for short, _ in cases)),
        Range(min(least(short) + least(rest) for short, rest in cases), max(map(sum, cases))),
    )
