"""What truly happens at a rehearsed site, other than at its chargers: its load, and its operator's limits."""

import logging
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.errors import InputError
from valleyfill.inputs.load import load_actual
from valleyfill.inputs.scenario import Scenario
from valleyfill.live.forecast import Forecast, as_baseline, as_curves
from valleyfill.live.metering.load_steps import LoadSteps
from valleyfill.live.metering.operator_limit import LimitChange
from valleyfill.live.nights import Day, days_of, nth_night, number_at
from valleyfill.meters.base import NO_LIMIT
from valleyfill.problem.horizon import Horizon
from valleyfill.simulation.fault_file import FaultScript
from valleyfill.simulation.faults import SiteFault, draw_site_faults

_log = logging.getLogger(__name__)

_MOST_VALUES = 2_000_000  # that are read at once: a second's load at each bus that has a curve


class RehearsedSite:
    """A `SiteTruth`. Control sees it only through the simulated meter and limit signal."""

    def __init__(self, scenario: Scenario, forecast: Forecast, script: FaultScript) -> None:
        """Raises InputError if `[baseline] actual` does not cover the scenario's own horizon."""
        self._scenario, self._own, self._forecast, self._script = scenario, scenario.horizon, forecast, script
        self._buses = tuple(scenario.baseline.bus_kw)
        if scenario.actual:
            self._buses = tuple(scenario.baseline.bus_kw | load_actual(scenario, self._own).bus_kw)
        self._steps_of, self._warned = lru_cache(maxsize=3)(self._read_day), False
        self.has_meter = bool(scenario.actual or scenario.meter)
        kinds = {fault.kind for fault in script.fault}
        self.has_limit = bool(scenario.grid_limit or kinds & {"grid_limit", "silent_limit"})

    def load(self, horizon: Horizon) -> LoadSteps | None:
        if not self._scenario.actual:
            return None
        table = np.hstack([self._steps_of(day) for day in days_of(self._own, horizon)])
        return LoadSteps(table[0], as_baseline(self._buses, table[1:]))

    def load_or_forecast(self, horizon: Horizon) -> LoadSteps:
        return self.load(horizon) or LoadSteps(horizon.edges_s[:-1], self._forecast.over(horizon))

    def faults(self, horizon: Horizon) -> list[SiteFault]:
        numbers = range(number_at(self._own, horizon.start_s), number_at(self._own, horizon.end_s - 1e-3) + 1)
        return [
            fault for n in numbers for fault in draw_site_faults(self._script, nth_night(self._own, n), n)
        ]

    def limits(self, horizon: Horizon) -> list[LimitChange]:
        faults = [fault for fault in self.faults(horizon) if fault.kind == "grid_limit"]
        caps_feeder = bool(self._scenario.grid_limit and self._scenario.grid_limit.caps == "feeder")
        return [
            LimitChange(at_s, min((f.value for f in faults if f.holds(at_s)), default=NO_LIMIT), caps_feeder)
            for at_s in sorted({at_s for fault in faults for at_s in (fault.from_s, fault.to_s)})
        ]

    def _read_day(self, day: Day) -> Floats:
        """[2 + bus, step] The time, the factor and the buses' kW."""
        later_s = nth_night(self._own, day.night).start_s - self._own.start_s
        spans_s = (day.begin_s, day.part.start_s), (day.part.start_s, day.end_s)
        return np.hstack([self._read(from_s, to_s, later_s) for from_s, to_s in spans_s if from_s < to_s])

    def _read(self, from_s: float, to_s: float, later_s: float) -> Floats:
        """Hours that the file lacks take those of `later_s` before, or else the forecast."""
        for shift_s in dict.fromkeys([0.0, later_s]):
            with suppress(InputError):
                table = self._read_seconds(from_s - shift_s, to_s - shift_s)
                table[0] += shift_s
                if shift_s and not self._warned:
                    self._warned = True
                    _log.warning("[baseline] actual does not cover every night. The others repeat the first")
                return table
        slots = replace(
            self._own, start_s=from_s, slots=int(np.ceil((to_s - from_s) / self._own.slot_s - 1e-6))
        )
        return np.vstack(
            [slots.edges_s[:-1], self._forecast.with_buses(self._forecast.over(slots), self._buses)]
        )

    def _read_seconds(self, from_s: float, to_s: float) -> Floats:
        tables, most_s = [], max(_MOST_VALUES // (1 + len(self._buses)), 1)
        for start_s in np.arange(from_s, to_s, most_s).tolist():
            seconds = Horizon(start_s, self._own.zone, max(int(min(to_s - start_s, most_s)), 1), 1.0)
            actual = load_actual(self._scenario, seconds, warn=False)
            changes = np.append(True, np.diff(as_curves(actual).round(9)).any(axis=0))
            curves = self._forecast.with_buses(actual, self._buses)
            tables.append(np.vstack([seconds.edges_s[:-1], curves])[:, changes])
        return np.hstack(tables)
