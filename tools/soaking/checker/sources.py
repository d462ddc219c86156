"""Checks what the results say of the site's meter, and of the operator's limit and its signal."""

from collections.abc import Iterator
from itertools import pairwise

from .night import Fault, Night, Span, seconds
from .promises import CLEAR_KW, MAX_AGE_S, METER_FAULTS, SILENCES, noticed_s, overstates_draw, shows_by_itself
from .results import Failure, Power, Report

_LAG_S = 15  # a failure may be dated this far off, by the polls around a reading
_DISTRUST_S = 3600  # a meter that has read too low may not be believed for this long
_FROZEN_SHOWS_S = 120  # the clock of a rehearsal looks at a frozen meter once a minute
_FAULTS_OF = {"meter": METER_FAULTS, "limit signal": ("silent_limit",)}


def check_sources(night: Night, power: Power, report: Report) -> Iterator[Failure]:
    said, (from_s, to_s) = report.summary["live"].get("meter") or {}, report.span_s
    for source, kinds in _FAULTS_OF.items():
        failed_s = [
            (at_s := seconds(failure["from"], night.start), at_s + failure["seconds"])
            for failure in said.get("failures", ())
            if failure["source"] == source
        ]
        for fault in night.faults_during(from_s, to_s, *kinds):
            for begin_s, end_s in _plain_spans_s(night, power, fault):
                begin_s, end_s = max(begin_s, from_s), min(end_s, to_s)
                covered = any(a - _LAG_S <= begin_s and end_s <= b + _LAG_S for a, b in failed_s)
                if end_s - begin_s > _LAG_S and not covered:
                    text = (
                        f"from {night.clock(begin_s)} to {night.clock(end_s)}, and the results do not say so"
                    )
                    yield Failure("hidden failure", f"the {source} had failed {text}")
        for begin_s, end_s in failed_s:
            misled = source == "meter" and overstates_draw(night, begin_s)
            if not (misled or _is_explained(night, kinds, begin_s, end_s)):
                text = f"from {night.clock(begin_s)} to {night.clock(end_s)}, and it worked"
                yield Failure("invented failure", f"the {source} is said to have failed {text}")
        if failed_s and not any(f"The {source} could not be used" in n for n in report.summary["notes"]):
            yield Failure("hidden failure", f"no note says that the {source} failed")

    limits = night.faults_during(from_s, to_s, "grid_limit")
    edges_s = sorted({min(max(fault[key], from_s), to_s) for fault in limits for key in ("at_s", "to_s")})
    limited_s = sum(b - a for a, b in pairwise(edges_s) if night.faults_during(a, a, "grid_limit"))
    if abs(said.get("limited_s", 0) - limited_s) > 1:
        yield Failure("files", f"limited_s is {said.get('limited_s')}, and should be {limited_s:.0f}")


def _plain_spans_s(night: Night, power: Power, fault: Fault) -> list[Span]:
    """When a coordinator that runs must know of this fault."""
    at_s, to_s = fault["at_s"], fault["to_s"]
    kinds = _FAULTS_OF["meter"] if fault["kind"] in METER_FAULTS else ()
    if [other for other in night.faults_during(at_s, to_s, "stop_coordinator", *kinds) if other != fault]:
        return []
    if fault["kind"] == "silent_limit":
        return [(at_s + MAX_AGE_S, to_s)]
    if shows_by_itself(night, fault):
        return [(noticed_s(fault), to_s)]
    # The coordinator goes by the draw that the boards report, which a pilot output only estimates.
    if (
        fault["kind"] != "frozen_meter"
        or night.output == "pilot"
        or night.faults_during(at_s, to_s, *SILENCES)
    ):
        return []
    times_s = [at_s, *sorted(s for s in power.times_s if at_s < s < to_s), to_s]
    steady = [(a, sum(power.kw_at(a).values())) for a, b in pairwise(times_s) if b - a > _FROZEN_SHOWS_S]
    changed_s = [time_s for time_s, kw in steady if abs(kw - steady[0][1]) > 2 * CLEAR_KW]
    return [(time_s + _FROZEN_SHOWS_S, to_s) for time_s in changed_s[:1]]


def _is_explained(night: Night, kinds: tuple[str, ...], from_s: float, to_s: float) -> bool:
    """Whether faults cover this time. A stopped coordinator cannot find that one is over."""
    spans_s = [
        (
            fault["at_s"],
            fault["to_s"] + _DISTRUST_S * (fault.get("scale", 1) < 1 or fault["kind"] == "frozen_meter"),
        )
        for fault in night.faults_during(-1, to_s + _LAG_S, "stop_coordinator", *kinds)
    ]
    for begin_s, end_s in sorted(spans_s):
        if begin_s - _LAG_S <= from_s:
            from_s = max(from_s, end_s + _LAG_S)
    return from_s >= to_s and bool(night.faults_during(-1, to_s + _LAG_S, *kinds))
