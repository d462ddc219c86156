"""Keeps the grids that the coordinator works from in step with the meter and the grid operator's limit."""

import logging
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.grid.base import Grid
from valleyfill.grid.build import build_grid
from valleyfill.inputs.scenario import Scenario
from valleyfill.live.event_log import log_event
from valleyfill.live.journal import Journal
from valleyfill.live.metering.adjusted_grid import AdjustedGrid
from valleyfill.live.metering.head import FeederHead
from valleyfill.live.metering.meter_monitor import Basis, MeterMonitor, nearest_slot
from valleyfill.live.metering.operator_limit import OperatorLimit
from valleyfill.live.site import Statuses
from valleyfill.meters.base import NO_LIMIT, ReadingSource
from valleyfill.problem.feeder import Baseline
from valleyfill.wording import counted

# Shares of the feeder's size:
_PASSED = 1e-3  # the load has passed what was assumed; this is half of what a moment of a run may be over
_RISE_MARGIN = 0.01  # is then assumed beyond the load, so that a slow rise does not bring a cut at each poll
_WORST_STEP = 0.01  # the worst known load is rounded up to this, so that the fallbacks change seldom
_WORTH_A_PLAN, _WORTH_A_PLAN_IF_SHORT = 0.02, 0.005


class Sources(NamedTuple):
    meter: ReadingSource | None = None
    grid_limit: ReadingSource | None = None


@dataclass(frozen=True)
class _Outlook:
    """What a pair of grids was built from."""

    other_kw: Floats  # [phase, slot]
    basis: Basis | None  # None without a meter
    limit_kw: float  # the operator's
    chargers_kw: Floats  # [slot] what that leaves for all chargers together; infinite without a limit


class LoadGuard:
    """It outlasts the windows. `set_forecast` must be called for each, and then `observe` and `revise`."""

    def __init__(
        self, scenario: Scenario, grid: Grid, journal: Journal, sources: Sources, now_s: float
    ) -> None:
        """`grid` is the scenario's own."""
        self._head, self._journal = FeederHead(scenario, grid), journal
        self._is_guess = scenario.curve is None
        self._meter = self._limit = None
        if sources.meter:
            exports = bool(scenario.meter and scenario.meter.exports)
            self._meter = MeterMonitor(
                sources.meter, self._head, journal, now_s, exports=exports, is_guess=self._is_guess
            )
        if sources.grid_limit:
            settings = scenario.grid_limit
            caps_feeder, failsafe_kw = (
                (settings.caps == "feeder", settings.failsafe_kw) if settings else (False, None)
            )
            self._limit = OperatorLimit(
                sources.grid_limit, journal, now_s, caps_feeder=caps_feeder, failsafe_kw=failsafe_kw
            )
        self._crowded: set[str] = set()  # the limits that the other load alone fills

    def set_forecast(self, scenario: Scenario, whole_day: Baseline) -> None:
        """`scenario` has the window and its baseline. The fallbacks must fit in every slot of `whole_day`."""
        self._scenario, self._window, self._whole_day = scenario, scenario.horizon, whole_day
        self._forecast_kw, self._day_kw = map(self._head.phase_kw, (scenario.baseline, whole_day))
        if self._meter:
            self._meter.set_forecast(self._window, self._forecast_kw)
        self._outlook: _Outlook | None = None
        self._planned: _Outlook | None = None  # when the last plan was made
        self._worst: tuple[bytes, Grid] | None = None  # the last grid for the fallbacks, with its inputs

    def observe(self, status: Statuses, allowed_kw: Floats, now_s: float) -> None:
        """Call after each poll, with the allowances [charger] of the present slot."""
        if self._meter:
            self._meter.observe(status, allowed_kw, now_s)
        if self._limit:
            self._limit.observe(self._window, now_s)

    def note_allowances(self, allowed_kw: Floats) -> None:
        """Call when the coordinator has acted on the poll."""
        if self._meter:
            self._meter.note_allowances(allowed_kw)

    def is_overtaken(self, now_s: float) -> bool:
        """Whether the grids cannot be relied on for the present moment."""
        if (outlook := self._outlook) is None or outlook.basis != (self._meter and self._meter.basis):
            return True
        return bool(self._limit and self._limit.held_kw < outlook.limit_kw) or self._load_has_risen(now_s)

    def revise(self, now_s: float) -> tuple[Grid, Grid] | None:
        """The grids of the window and of the fallbacks, or None if the last ones still serve."""
        old, new, worst = self._outlook, self._look_ahead(now_s), self._worst
        whole_day, self._outlook = self._grid_for_fallbacks(), new
        if old and self._worst is worst and not self._differ(old, new, _PASSED / 10, now_s):
            self._outlook = replace(old, basis=new.basis, limit_kw=new.limit_kw)
            return None
        return self._build(self._scenario.baseline, new.other_kw, new.chargers_kw), whole_day

    def note_plan(self) -> None:
        self._planned = self._outlook

    def is_worth_a_plan(self, now_s: float, *, cars_are_short: bool) -> bool:
        """Whether the outlook has moved far from that of the last plan."""
        if self._planned is None or self._outlook is None:
            return False
        share = _WORTH_A_PLAN_IF_SHORT if cars_are_short else _WORTH_A_PLAN
        return self._differ(self._planned, self._outlook, share, now_s + self._window.slot_s - 1e-3)

    def unforeseen_kw(self, chargers_kw: Floats, now_s: float) -> float:
        """By how much the newest readings pass what was assumed, beside `chargers_kw` [charger].

        It is infinite if a new limit of the operator is passed. This changes nothing, and asks no charger.
        """
        if self._outlook is None:
            return 0.0
        other_kw = self._outlook.other_kw[:, nearest_slot(self._window, now_s)]
        if limit := self._limit:
            capped_kw = chargers_kw.sum() + other_kw.sum() * limit.caps_feeder
            if limit.latest_kw() < min(self._outlook.limit_kw, capped_kw):
                return math.inf
        if self._meter and (beyond_kw := self._meter.beyond_kw(chargers_kw)) is not None:
            excess_kw = ((beyond_kw - other_kw) / self._head.load_share).max()
            return float(excess_kw) if excess_kw > _PASSED * self._head.size_kw else 0.0
        return 0.0

    def note_cut(self, chargers: int, stopped: int, cut_kw: float, now_s: float) -> None:
        """So many chargers were cut in the present slot, by `cut_kw` in all, and so many cars stopped."""
        self._journal.write("cuts", [(now_s, chargers, stopped)], wait=False)
        if stopped and self._meter:
            self._meter.note_stops(self._assumed_before_kw, now_s)
        present = self._meter and self._meter.present
        load = f", with the other load at {present.kw.sum():,.1f} kW" if present else ""
        stops = f", and stopped {counted(stopped, 'car')}" if stopped else ""
        text = f"cut {counted(chargers, 'charger')} by {cut_kw:,.1f} kW{stops}{load}"
        log_event(logging.INFO, self._window, now_s, text)

    def note_crowded(self, names: list[str], now_s: float) -> None:
        """The other load alone passes these limits."""
        if self._meter and self._meter.present and (new := [n for n in names if n not in self._crowded]):
            more = f" and {counted(len(new) - 1, 'more limit')}" * (len(new) > 1)
            text = f"the other load alone leaves no room for cars at the {new[0]}{more}"
            log_event(logging.WARNING, self._window, now_s, text)
        self._crowded = set(names)

    def due_s(self, now_s: float) -> float:
        return self._meter.due_s(now_s) if self._meter else math.inf

    def flush(self, now_s: float) -> None:
        """Brings the journal up to this moment."""
        if self._meter:
            self._meter.flush(now_s)

    def _load_has_risen(self, now_s: float) -> bool:
        if not (self._meter and self._outlook and (present := self._meter.present)):
            return False
        slot = nearest_slot(self._window, now_s)
        if present.time_s < self._window.edges_s[slot]:
            return False
        return bool((present.kw - self._outlook.other_kw[:, slot]).max() > _PASSED * self._head.size_kw / 3)

    def _look_ahead(self, now_s: float) -> _Outlook:
        meter, slot, other_kw = self._meter, nearest_slot(self._window, now_s), self._forecast_kw
        if meter:
            old, other_kw = self._outlook, meter.outlook_kw(self._worst_kw(), now_s)
            self._assumed_before_kw = (old.other_kw if old else other_kw)[:, slot]
            if self._load_has_risen(now_s):
                # Cars that are changing may hide as much again, which a second cut would remove too late.
                kw = other_kw[:, slot]
                hidden_kw = (meter.naive_kw - kw).clip(0, max((kw - self._assumed_before_kw).max(), 0))
                other_kw[:, slot] += hidden_kw + _RISE_MARGIN * self._head.size_kw / 3
            elif old and old.basis == meter.basis and now_s > self._window.edges_s[slot]:
                # The assumed load has held so far, and a margin is no cause for a cut.
                other_kw[:, slot] = old.other_kw[:, slot]
        limit_kw = self._limit.held_kw if self._limit else NO_LIMIT
        return _Outlook(
            other_kw, meter.basis if meter else None, limit_kw, self._chargers_kw(limit_kw, other_kw)
        )

    def _chargers_kw(self, limit_kw: float, other_kw: Floats) -> Floats:
        """[slot] Where nothing at all is known of the other load, it leaves them nothing."""
        if self._meter and self._meter.knows_nothing:
            limit_kw = 0
        kw: Floats = limit_kw - other_kw.sum(axis=0) * bool(self._limit and self._limit.caps_feeder)
        return kw

    def _worst_kw(self) -> Floats:
        """[phase] The highest other load that is forecast, or was measured."""
        worst_kw: Floats = self._day_kw.max(axis=1)
        if self._meter:
            step_kw, present = _WORST_STEP * self._head.size_kw / 3, self._meter.present
            for kw in self._meter.peak_kw, present and present.kw:
                if kw is not None:
                    worst_kw = worst_kw + step_kw * np.ceil((kw - worst_kw) / step_kw - 0.01).clip(min=0)
        return worst_kw

    def _grid_for_fallbacks(self) -> Grid:
        """The whole day's forecast, and one more slot: its peak, raised to the worst load that is known."""
        day, other_kw = self._whole_day, np.column_stack([self._day_kw, self._worst_kw()])
        chargers_kw = self._chargers_kw(self._limit.fallback_kw if self._limit else NO_LIMIT, other_kw)
        inputs = other_kw.tobytes() + chargers_kw.tobytes()
        if self._worst is None or self._worst[0] != inputs:
            slots = np.append(np.arange(len(day.factor)), self._day_kw.sum(axis=0).argmax())
            baseline = Baseline(day.factor[slots], {bus: kw[slots] for bus, kw in day.bus_kw.items()})
            self._worst = inputs, self._build(baseline, other_kw, chargers_kw)
        return self._worst[1]

    def _build(self, forecast: Baseline, other_kw: Floats, chargers_kw: Floats) -> Grid:
        baseline = self._head.safest(forecast, other_kw, is_guess=self._is_guess) if self._meter else forecast
        horizon = replace(self._window, slots=len(baseline.factor))
        grid = build_grid(replace(self._scenario, horizon=horizon, baseline=baseline))
        baseline_kw, capped = other_kw.sum(axis=0) - self._head.fixed_kw, bool(np.isfinite(chargers_kw).all())
        if capped or not np.allclose(grid.baseline_kw, baseline_kw):
            return AdjustedGrid(grid, baseline_kw, chargers_kw if capped else None)
        return grid

    def _differ(self, one: _Outlook, other: _Outlook, share: float, from_s: float) -> bool:
        """Whether they differ by over this share of the feeder's size, from the slot of `from_s` on."""
        first, most_kw = nearest_slot(self._window, from_s), share * self._head.size_kw
        if 3 * np.abs(one.other_kw - other.other_kw)[:, first:].max() > most_kw:
            return True
        return not np.allclose(one.chargers_kw[first:], other.chargers_kw[first:], rtol=share, atol=0)
