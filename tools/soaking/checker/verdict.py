"""Checks the verdict in summary.json against what the cars really got."""

from collections.abc import Iterator
from typing import NamedTuple

from .cars import IGNORED_KWH, cabin_kwh, reachable_kwh
from .files import Failure, Night, Results, Stay
from .limits import REDUCTION_S, Overloads

_ROUNDING_KWH = 0.003
_DOUBT = 0.02  # this close to the tolerance of a limit, as a share of it, either verdict is right


class Range(NamedTuple):
    """The files cannot always tell whether a battery was full, so a right answer is one in a range."""

    low: float
    high: float


class Missing(NamedTuple):
    short_kwh: Range  # of the need
    unmet_kwh: Range  # of the request


def check_verdict(night: Night, results: Results, overloads: Overloads) -> Iterator[Failure]:
    summary, live = results.summary, results.summary["live"]
    if (live["complete"], live["simulated"], live["output"]) != (True, True, night.output):
        yield Failure("verdict", f"the results are not those of a whole rehearsal on {night.output}")

    surely, perhaps = overloads.longest(1 + _DOUBT), overloads.longest(1 - _DOUBT)
    if summary["limits_hold"] and surely.length_s > REDUCTION_S:
        yield Failure("limits_hold", f"it is true, but {overloads.describe(surely)}")
    if not summary["limits_hold"] and perhaps.length_s <= REDUCTION_S:
        yield Failure("limits_hold", f"it is false, but the longest overload is {perhaps.length_s:.1f} s")
    if summary["limits_hold"] == bool(summary["violations"]):
        yield Failure("limits_hold", "it disagrees with the list of violations")

    missing = {name: _missing_at(night, results, name) for name in sorted(night.chargers)}
    yield from _check_list(results, "short", "shortfall_kwh", {n: m.short_kwh for n, m in missing.items()})
    yield from _check_list(results, "unmet", "unmet_kwh", {n: m.unmet_kwh for n, m in missing.items()})
    yield from _check_little_or_nothing(night, results)
    if not all([car["reason"] for car in summary["short"]] + [car["causes"] for car in summary["unmet"]]):
        yield Failure("verdict", "a car gets too little, and no cause is given")

    least_kwh, most_kwh = (max(car.short_kwh[end] for car in missing.values()) for end in (0, 1))
    if not summary["problems"]:
        if surely.length_s > REDUCTION_S or least_kwh > IGNORED_KWH + _ROUNDING_KWH:
            yield Failure("falsely good", "a car is short or a limit is broken, and there is no problem")
    elif perhaps.length_s <= REDUCTION_S and most_kwh < IGNORED_KWH - _ROUNDING_KWH:
        yield Failure("falsely bad", f"no car is short and no limit is broken, but: {summary['problems'][0]}")


def _check_list(results: Results, key: str, kwh_key: str, true_kwh: dict[str, Range]) -> Iterator[Failure]:
    said_kwh = {car["id"]: car[kwh_key] for car in results.summary[key]}
    if len(said_kwh) < len(results.summary[key]) or not said_kwh.keys() <= true_kwh.keys():
        yield Failure(kwh_key, f"{key} names a car twice, or one that does not exist")
    if abs(results.summary[kwh_key] - sum(said_kwh.values())) > _ROUNDING_KWH:
        yield Failure(kwh_key, f"it is {results.summary[kwh_key]}, which is not the sum over its cars")
    for name, (low, high) in true_kwh.items():
        if not low - _ROUNDING_KWH <= (kwh := said_kwh.get(name, 0)) <= high + _ROUNDING_KWH:
            yield Failure(
                kwh_key, f"{name} is said to miss {kwh:.3f} kWh, and misses {low:.3f} to {high:.3f}"
            )


def _check_little_or_nothing(night: Night, results: Results) -> Iterator[Failure]:
    short_kwh = {car["id"]: car["shortfall_kwh"] for car in results.summary["short"]}
    real_output = night.output != "simulated"
    for name in sorted(night.chargers):
        stays = [stay for stay in night.stays if stay.id == name]
        need_kwh = sum(stay.need_kwh for stay in stays)
        served_kwh = need_kwh - short_kwh.get(name, 0)
        named = name in results.summary["little_or_nothing"]
        # On a real output, the need may leave out what the output has no time for.
        doubt_kwh = IGNORED_KWH + (need_kwh - sum(reachable_kwh(night, stay) for stay in stays)) * real_output
        if abs(served_kwh - need_kwh / 4) > doubt_kwh and named != (served_kwh < need_kwh / 4):
            text = f"{name} is {'' if named else 'not '}named, and is short of {short_kwh.get(name, 0):.2f}"
            yield Failure("little_or_nothing", f"{text} of its {need_kwh:.2f} kWh")


def _missing_at(night: Night, results: Results, charger: str) -> Missing:
    stays = [_missing_in(night, results, stay) for stay in night.stays if stay.id == charger]

    def total(ranges: list[Range]) -> Range:
        return Range(sum(kwh.low for kwh in ranges), sum(kwh.high for kwh in ranges))

    return Missing(total([stay.short_kwh for stay in stays]), total([stay.unmet_kwh for stay in stays]))


def _missing_in(night: Night, results: Results, stay: Stay) -> Missing:
    drawn_kwh = results.drawn_kwh(stay.id, stay.arrival_s, stay.departure_s)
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
