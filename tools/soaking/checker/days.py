"""Checks that the days' files tile the time, and add up to the whole."""

from collections.abc import Iterator
from pathlib import Path

from .night import Night
from .results import Failure, Results

_ROUNDING_KWH = 0.003  # for each day


def check_folders(out: Path, night: Night) -> Iterator[Failure]:
    found = sorted(path.parent.name for path in out.glob("nights/*/summary.json"))
    if found != (due := list(night.days) * (len(night.days) > 1)):
        yield Failure("days", f"nights/ has {found}, and should have {due}")


def check_days(night: Night, results: Results) -> Iterator[Failure]:
    for report in results.reports:
        from_s, to_s = report.span_s
        if not {time_s for time_s, _, _ in report.schedule} <= set(night.edges_s(from_s, to_s)[:-1]):
            yield Failure("days", f"schedule.csv of {report.name} has a row that is not one of its slots")
        for name, changes in report.power.changes.items():
            if changes and not (from_s <= changes[0][0] <= changes[-1][0] <= to_s and changes[-1][1] == 0):
                yield Failure("days", f"power.csv of {report.name} has {name} drawing outside its time")

    out = results.out
    for time_s in sorted(out.power.times_s | results.power.times_s):
        if time_s >= out.span_s[0] and out.power.kw_at(time_s) != results.power.kw_at(time_s):
            yield Failure("days", f"power.csv differs from that of the day at {night.clock(time_s)}")
            break
    days = [day for day in results.days if day.span_s[0] >= out.span_s[0]]
    for key in "delivered_kwh", "shortfall_kwh", "unmet_kwh":
        total_kwh = sum(day.summary[key] for day in days)
        if abs(out.summary[key] - total_kwh) > _ROUNDING_KWH * len(days):
            yield Failure("days", f"{key} is {out.summary[key]}, and the days add up to {total_kwh:.4f}")
