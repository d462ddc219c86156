"""A finished plan, and the verdict on it.

The verdict is worked out from the schedules alone, whatever the method believed of them.
"""

from dataclasses import KW_ONLY, dataclass
from datetime import datetime
from typing import Any

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.chargers.planning import BoardFigures, Schedules
from valleyfill.grid.base import Flow, Grid
from valleyfill.grid.fuses import FuseGrid, fuse_records
from valleyfill.inputs.scenario import Scenario
from valleyfill.methods.base import Outcome
from valleyfill.problem.limits import Limit
from valleyfill.problem.power_curve import PowerCurve
from valleyfill.wording import abbreviate, counted

RESULTS_VERSION = 1  # of summary.json, and of the files beside it
_LITTLE = 0.25  # a car that gets less than this share of its need gets "little or nothing"


@dataclass(frozen=True)
class Violation:
    """One limit that is broken, at its worst."""

    limit: Limit
    value: float  # in the limit's unit
    time: datetime
    slots: int  # the number of slots in which it is broken
    by_baseline: bool  # it is broken there with no car charging, and the cars make it no worse
    duration_s: float | None = None  # in a run, the longest time for which it is broken without a break

    def __str__(self) -> str:
        state = self.limit.describe_violation(self.value)
        others = f" (broken in {self.slots} slots)" if self.slots > 1 else ""
        if self.duration_s is not None:
            others = f" (for {format_duration(self.duration_s)} at a stretch)"
        cause = "; the baseline load alone does this" if self.by_baseline else ""
        return f"{self.limit.name} {state}, at {self.time:%Y-%m-%d %H:%M}{others}{cause}"


@dataclass(frozen=True)
class Shortfall:
    """A charger that gets less than its stays would allow."""

    id: str
    kwh: float  # from the grid
    need_kwh: float
    reason: str


@dataclass(frozen=True)
class Unmet:
    """A charger whose drivers get less than they ask for, whether or not anything could have been done."""

    id: str
    kwh: float  # from the grid
    request_kwh: float
    causes: tuple[str, ...]  # the weightiest first


@dataclass(frozen=True)
class Plan:
    """One night's schedules, checked against the grid."""

    scenario: Scenario
    grid: Grid
    method: str
    outcome: Outcome
    schedules: Schedules  # in the order of the fleet's ids
    flow: Flow  # AC, whichever model the scenario names
    headroom: Floats  # [limit, slot] in the scenario's model; see Grid
    violations: tuple[Violation, ...]  # in the scenario's model, worst first
    ac_violations: tuple[Violation, ...]  # under "lindistflow", those of the AC power flow: only warnings
    shortfalls: tuple[Shortfall, ...]  # largest first
    boards: BoardFigures | None
    solve_s: float
    _: KW_ONLY
    unmet: tuple[Unmet, ...] = ()  # largest first; it includes the shortfalls
    other_problems: tuple[str, ...] = ()  # sentences, for what the other fields do not show
    notes: tuple[str, ...] = ()  # sentences that qualify the verdict, and do not fail it
    power: tuple[PowerCurve, ...] | None = None  # [charger] what was drawn at each moment; only of a run

    @property
    def total_kw(self) -> Floats:
        """[slot] The feeder's load with the cars."""
        total: Floats = self.grid.baseline_kw + self.schedules.kw.sum(axis=0)
        return total

    @property
    def uncontrolled_total_kw(self) -> Floats:
        """[slot] The same if every car charged at full rate from its arrival."""
        total: Floats = self.grid.baseline_kw + self.schedules.uncontrolled_kw.sum(axis=0)
        return total

    @property
    def min_voltage_pu(self) -> float | None:
        """The lowest in the AC power flow. None for a tree of fuses, where no voltage is computed."""
        return float(self.flow.voltage_pu.min()) if self.flow.voltage_pu.size else None

    @property
    def cars(self) -> int:
        """The number of chargers that have a stay. A car that comes twice is counted once."""
        return len(np.unique(self.scenario.fleet.charger))

    @property
    def unmet_kwh(self) -> float:
        return float(sum(car.kwh for car in self.unmet))

    @property
    def little_or_nothing(self) -> list[str]:
        """The ids of the cars that get less than a quarter of their need, those with the least first."""
        by_share = sorted(self.shortfalls, key=lambda short: -round(short.kwh / short.need_kwh, 3))
        return [short.id for short in by_share if short.kwh > (1 - _LITTLE) * short.need_kwh]

    @property
    def problems(self) -> tuple[str, ...]:
        """Why the plan cannot be used as it is, in sentences. Empty for a good plan."""
        found = []
        if self.violations:
            found.append(f"A limit is broken: {self.violations[0]}{_and_more(self.violations, 'limit')}.")
        if self.outcome.stopped:
            found.append(f"The plan has not converged: {self.outcome.stopped}.")
        if self.outcome.trimmed:
            found.append("Energy was given up to bring the unfinished plan within the limits.")
        if self.outcome.relaxed:
            found.append(f"The method {self.method} ignores the chargers' minimum rates; exact keeps them.")
        if self.shortfalls:
            worst, count = self.shortfalls[0], len(self.shortfalls)
            found.append(
                f"{counted(count, 'car')} {'is' if count == 1 else 'are'} short, by "
                f"{self._shortfall_kwh:,.2f} kWh in all. The worst is {worst.id}, by {worst.kwh:.2f} of "
                f"{worst.need_kwh:.2f} kWh: {worst.reason}."
            )
        if names := self.little_or_nothing:
            found.append(
                f"{counted(len(names), 'car')} {'gets' if len(names) == 1 else 'get'} little or nothing, "
                f"under a quarter of the need: {abbreviate(names, 10)}."
            )
        if silent := self.schedules.silent:
            found.append(
                f"Board {silent[0]}{_and_more(silent, 'board')} stopped answering;"
                " the last schedule that it sent stays reserved."
            )
        return (*found, *self.other_problems)

    @property
    def ok(self) -> bool:
        """Whether it converged, holds every limit, and charges every car as far as its stay allows."""
        return not self.problems

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        # If no board answers, no schedule moves, and the method takes that for convergence.
        all_silent = 0 < len(self.schedules.silent) == len(self.schedules.ids)
        summary = {
            "version": RESULTS_VERSION,
            "method": self.method,
            "rounds": len(self.outcome.history),
            "converged": self.outcome.stopped is None and not all_silent,
            "gap": self.outcome.gap,
            "peak_kw": round(float(self.total_kw.max()), 4),
            "uncontrolled_peak_kw": round(float(self.uncontrolled_total_kw.max()), 4),
            "min_voltage_pu": None if self.min_voltage_pu is None else round(self.min_voltage_pu, 6),
            "limits_hold": not self.violations,
            "delivered_kwh": round(float(self.schedules.kw.sum()) * self.scenario.horizon.slot_hours, 4),
            "shortfall_kwh": round(self._shortfall_kwh, 4),
            "unmet_kwh": round(self.unmet_kwh, 4),
            "problems": list(self.problems),
            "notes": list(self.notes),
            "violations": [
                {
                    "limit": violation.limit.name,
                    "bound": violation.limit.bound,
                    "value": round(violation.value, 6),
                    "unit": violation.limit.unit,
                    "time": violation.time.isoformat(),
                    "slots": violation.slots,
                    "by_baseline": violation.by_baseline,
                }
                | ({} if violation.duration_s is None else {"duration_s": violation.duration_s})
                for violation in self.violations
            ],
            "short": [
                {"id": short.id, "shortfall_kwh": round(short.kwh, 4), "reason": short.reason}
                for short in self.shortfalls
            ],
            "little_or_nothing": self.little_or_nothing,
            "unmet": [
                {
                    "id": car.id,
                    "unmet_kwh": round(car.kwh, 4),
                    "request_kwh": round(car.request_kwh, 4),
                    "causes": list(car.causes),
                }
                for car in self.unmet
            ],
        }
        if isinstance(self.grid, FuseGrid):
            summary["fuses"] = fuse_records(self.grid.peaks(self.flow))
        return summary | ({"boards": dict(vars(self.boards))} if self.boards else {})

    @property
    def _shortfall_kwh(self) -> float:
        return float(sum(short.kwh for short in self.shortfalls))


def format_duration(seconds: float) -> str:
    if seconds < 600:
        return f"{seconds:.3g} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _and_more(things: tuple[object, ...], noun: str) -> str:
    return f", and {counted(len(things) - 1, f'more {noun}')}" if len(things) > 1 else ""
