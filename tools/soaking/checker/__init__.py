"""Judges a rehearsed night from its files, by the manual's rules. It imports nothing of valleyfill."""

from pathlib import Path
from typing import NamedTuple

from . import cars, days, limits, meters, sources, verdict
from .night import read_night
from .results import Failure, read_results


class Findings(NamedTuple):
    failures: list[Failure]
    good: bool = False  # the run's own verdict, on every day
    ample: bool = False  # there were no faults, and room for all cars at once
    overload_s: float = 0  # the longest that has no excuse
    unpreventable_overload_s: float = 0  # the longest by cars, with those that a fault explains
    meter_error_kwh: float = 0  # the largest at a charger that is not said to have estimated


def check(folder: Path) -> Findings:
    night = read_night(folder)
    if failures := list(days.check_folders(folder / "out", night)):
        return Findings(failures)
    results = read_results(folder / "out", night)
    power = results.power
    overloads = limits.Overloads(night, power)
    ample = not night.faults and limits.has_ample_room(night)
    failures = [
        *overloads.failures(),
        *days.check_days(night, results),
        *meters.check_meters(night, results),
        *cars.check_draws(night, power),
        *(cars.check_service(night, power) if ample else ()),
    ]
    for report in results.reports:
        own = [
            *meters.check_files(night, report),
            *sources.check_sources(night, power, report),
            *verdict.check_verdict(night, power, report, overloads),
        ]
        place = f"in {report.name}/, " * (len(night.days) > 1)
        failures += [Failure(kind, place + text) for kind, text in own]
    return Findings(
        failures,
        good=not any(day.summary["problems"] for day in results.days),
        ample=ample,
        overload_s=overloads.unexcused_s,
        unpreventable_overload_s=overloads.by_cars.length_s,
        meter_error_kwh=max(map(abs, meters.errors_kwh(results).values()), default=0.0),
    )
