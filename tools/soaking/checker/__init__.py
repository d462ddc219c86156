"""Judges a rehearsed night from its files, by the manual's rules. It imports nothing of valleyfill."""

from pathlib import Path
from typing import NamedTuple

from . import cars, limits, meters, verdict
from .files import Failure, read_night, read_results


class Findings(NamedTuple):
    failures: list[Failure]
    good: bool  # the run's own verdict
    ample: bool  # there were no faults, and room for all cars at once
    overload_s: float  # the longest that has no excuse
    dead_board_overload_s: float  # the longest, with those that a dead board explains
    meter_error_kwh: float  # the largest at a charger that is not said to have estimated


def check(folder: Path) -> Findings:
    night = read_night(folder)
    results = read_results(folder / "out", night)
    overloads = limits.Overloads(night, results)
    ample = not night.faults and limits.has_ample_room(night)
    failures = [
        *overloads.failures(),
        *meters.check_files(night, results),
        *meters.check_meters(night, results),
        *cars.check_draws(night, results),
        *(cars.check_service(night, results) if ample else ()),
        *verdict.check_verdict(night, results, overloads),
    ]
    return Findings(
        failures,
        good=not results.summary["problems"],
        ample=ample,
        overload_s=overloads.unexcused.length_s,
        dead_board_overload_s=overloads.by_cars.length_s,
        meter_error_kwh=max(map(abs, meters.errors_kwh(results).values()), default=0.0),
    )
