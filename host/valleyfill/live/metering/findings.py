"""What the results of a period take from the meter and from the grid operator's limit."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from valleyfill.arrays import Floats, Ints
from valleyfill.assessment.moments import MomentVerdict, check_moments
from valleyfill.grid.base import Grid
from valleyfill.grid.build import build_grid
from valleyfill.inputs.scenario import Scenario
from valleyfill.live.journal import Journal
from valleyfill.live.metering.adjusted_grid import AdjustedGrid, OperatorCap, operator_cap
from valleyfill.live.metering.failures import LIMIT_SIGNAL, METER
from valleyfill.live.metering.head import FeederHead
from valleyfill.live.metering.history import Stretch, read_failures, read_slots, read_stretches
from valleyfill.live.metering.load_steps import LoadSteps, edges_with
from valleyfill.live.metering.operator_limit import LimitChange, read_limits, whom
from valleyfill.meters.base import NO_LIMIT
from valleyfill.problem.horizon import Horizon
from valleyfill.problem.power_curve import PowerCurve
from valleyfill.result import Violation, format_duration
from valleyfill.wording import counted

_LAST_READING_S = 90  # where the meter stops, the verdict goes by its last reading for this long
_UNLIMITED_KW = 1e9
_LISTED = 20  # failures in summary.json


class SiteTruth(Protocol):
    """What a rehearsal knows of its site, and a real run can only measure. Only the results read it."""

    def load(self, horizon: Horizon) -> LoadSteps | None:
        """None if the load is as forecast."""

    def limits(self, horizon: Horizon) -> list[LimitChange]:
        """The grid operator's, whether or not the signal carried them."""


class MeterFindings:
    """With neither a meter nor a limit there are none, and the period is judged by its forecast."""

    def __init__(self, scenario: Scenario, journal: Journal, truth: SiteTruth | None, until_s: float) -> None:
        """`scenario` has the period and its forecast. The run has come as far as `until_s`."""
        self._scenario, self._journal, self._is_rehearsal = scenario, journal, truth is not None
        self._period = period = scenario.horizon
        self._span_s = span_s = period.start_s, max(min(period.end_s, until_s), period.start_s)
        self._slots, self._failures = read_slots(journal, *span_s), read_failures(journal, *span_s)
        self._cuts = journal.read_between("cuts", *span_s)
        self._limits = truth.limits(period) if truth else read_limits(journal, *span_s)
        if not truth:  # a source that the scenario no longer has may have left a failure or a limit open
            has = {METER: scenario.meter, LIMIT_SIGNAL: scenario.grid_limit}
            self._failures = [failure for failure in self._failures if failure.to_s or has[failure.source]]
            self._limits *= bool(scenario.grid_limit)
        self._steps = truth.load(period) if truth else self._measured_steps()
        # [slot] The mean other load: what it actually was in a rehearsal, and else as far as it was measured.
        self.baseline = self._steps.means(period) if self._steps else scenario.baseline

    @property
    def meter_failed(self) -> bool:
        return any(failure.source == METER for failure in self._failures)

    def check_moments(self, grid: Grid, point: Ints, curves: Sequence[PowerCurve]) -> MomentVerdict:
        """`grid` is that of `baseline`. Both the load and the operator's limit may change within a slot."""
        period, steps = self._period, self._steps
        if steps is None and not self._limited_s:
            return check_moments(grid, period, point, curves)
        steps = steps or LoadSteps(period.edges_s[:-1], self.baseline)
        edges_s = edges_with(period, np.append(steps.times_s, [change.time_s for change in self._limits]))
        pieces = replace(period, slots=len(edges_s) - 1)
        grid = build_grid(replace(self._scenario, horizon=pieces, baseline=steps.at(edges_s[:-1])))
        violations, longest_s = check_moments(
            self._capped(grid, edges_s[:-1]), period, point, curves, edges_s
        )
        return MomentVerdict(tuple(map(self._with_own_limit, violations)), longest_s)

    def with_operators_limit(self, grid: Grid) -> Grid:
        """`grid` is that of `baseline`. Each slot has the limit that held in its middle."""
        return self._capped(grid, self._period.edges_s[:-1] + self._period.slot_s / 2)

    @property
    def summary(self) -> dict[str, Any] | None:
        if not (self._slots or self._failures or self._limited_s or self._scenario.meter):
            return None
        failures = [
            {
                "source": source,
                "from": self._time(from_s).isoformat(),
                "seconds": round(lasts_s),
                "reason": why,
            }
            for source, from_s, lasts_s, why in self._spells()
        ]
        peaks_kw = [float(slot.peak_kw.sum()) for slot in self._slots]
        return {
            "other_peak_kw": round(max(peaks_kw), 4) if peaks_kw else None,
            "cuts": len(self._cuts),
            "cars_stopped": sum(stopped for *_, stopped in self._cuts),
            "failed_s": round(sum(lasts_s for source, _, lasts_s, _ in self._spells() if source == METER)),
            "failures": failures[:_LISTED],
            "limited_s": round(self._limited_s),
            "lowest_limit_kw": min(change.kw for change in self._limits) if self._limited_s else None,
        }

    @property
    def is_measured(self) -> bool:
        """Whether the verdict rests on something other than the forecast."""
        return self._steps is not None

    def notes(self) -> Iterator[str]:
        if self._steps:
            source = "[baseline] actual" if self._is_rehearsal else "what the meter measured"
            yield f"The other load in these results is {source}, and not the forecast."
        if self._cuts:
            stopped = sum(stopped for *_, stopped in self._cuts)
            stops = f", and that stopped a car {counted(stopped, 'time')}" if stopped else ""
            yield f"The chargers were cut {counted(len(self._cuts), 'time')} to hold a limit{stops}."
        for source in dict.fromkeys(spell[0] for spell in self._spells()):
            spells = [spell for spell in self._spells() if spell[0] == source]
            _, from_s, _, reason = max(spells, key=lambda spell: spell[2])
            lasted = format_duration(sum(spell[2] for spell in spells))
            when = f"in {len(spells)} spells, the longest from" if len(spells) > 1 else "from"
            when += f" {self._time(from_s):%H:%M}"
            text = f"The {source} could not be used for {lasted}, {when}: it {reason}."
            unchecked = (
                " For that time the limits are judged by the forecast, and may have been broken unseen."
            )
            yield text + unchecked * (source == METER and not self._is_rehearsal)
        if self._limited_s:
            lowest = min(self._limits, key=lambda change: change.kw)
            yield (
                f"The grid operator limited {whom(lowest.caps_feeder)} for "
                f"{format_duration(self._limited_s)}, to {lowest.kw:,.1f} kW at the lowest."
            )

    @cached_property
    def _limited_s(self) -> float:
        edges_s = np.clip([*(change.time_s for change in self._limits), math.inf], *self._span_s)
        return float(np.diff(edges_s) @ [change.kw < NO_LIMIT for change in self._limits])

    def _spells(self) -> Iterator[tuple[str, float, float, str]]:
        """The source, the start, the length and the reason of each failure, within the period."""
        for from_s, source, to_s, reason in self._failures:
            from_s, to_s = np.clip([from_s, to_s or math.inf], *self._span_s).tolist()
            yield source, from_s, to_s - from_s, reason

    def _measured_steps(self) -> LoadSteps | None:
        """The forecast stands where nothing was measured. Of old slots, only the mean is left."""
        scenario, period = self._scenario, self._period
        stretches = read_stretches(self._journal, *self._span_s)
        first_s = stretches[0].from_s if stretches else math.inf
        stretches[:0] = [
            Stretch(slot.start_s, slot.start_s + slot.watched_s, slot.mean_kw)
            for slot in self._slots
            if slot.start_s + period.slot_s <= first_s and slot.watched_s
        ]
        if not stretches:
            return None
        from_s, to_s, kw = (np.array(column) for column in zip(*stretches, strict=True))
        to_s = np.minimum(to_s + _LAST_READING_S, np.append(from_s[1:], math.inf))
        times_s = edges_with(period, np.append(from_s, to_s))[:-1]
        stretch = np.searchsorted(from_s, times_s + 1e-3) - 1
        measured = (stretch >= 0) & (times_s + 1e-3 < to_s[stretch])
        head = FeederHead(scenario, build_grid(scenario))
        forecast = LoadSteps(period.edges_s[:-1], scenario.baseline).at(times_s)
        return LoadSteps(
            times_s, head.likeliest(forecast, np.where(measured, kw[stretch].T, head.phase_kw(forecast)))
        )

    def _capped(self, grid: Grid, times_s: Floats) -> Grid:
        """`grid` has a column for each of these times."""
        if not self._limited_s:
            return grid
        changes = np.array([(-math.inf, NO_LIMIT, False), *self._limits])
        _, limit_kw, caps_feeder = changes[np.searchsorted(changes[:, 0], times_s + 1e-3) - 1].T
        chargers_kw = np.minimum(limit_kw - caps_feeder * grid.baseline_kw, _UNLIMITED_KW)
        return AdjustedGrid(grid, grid.baseline_kw, chargers_kw)

    def _with_own_limit(self, violation: Violation) -> Violation:
        """The grid has one bound for the operator's limit. This gives a violation that of its own time."""
        if not isinstance(violation.limit, OperatorCap):
            return violation
        begun = [change for change in self._limits if change.time_s < violation.time.timestamp() + 1]
        limit_kw = next(change.kw for change in reversed(begun) if change.kw < NO_LIMIT)
        return replace(
            violation, limit=operator_cap(limit_kw), value=limit_kw + violation.value - violation.limit.bound
        )

    def _time(self, time_s: float) -> datetime:
        return datetime.fromtimestamp(round(time_s), self._period.zone)
