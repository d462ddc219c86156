"""The meter and the limit signal of a rehearsal, which know the site only up to the present moment."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.grid.build import build_grid
from valleyfill.inputs.meter_settings import DEFAULT_MAX_AGE_S
from valleyfill.inputs.scenario import Scenario
from valleyfill.live.metering.guard import Sources
from valleyfill.live.metering.head import FeederHead
from valleyfill.meters.base import NO_LIMIT, NoReading, Reading
from valleyfill.problem.horizon import Horizon
from valleyfill.simulation.faults import SiteFault
from valleyfill.simulation.simulator import Simulator
from valleyfill.simulation.site_truth import RehearsedSite

_FROZEN_POLL_S = 60


class SimulatedSources:
    """The meter reads each phase at the feeder's head: the other load, and what the cars truly draw.

    `begin` must be called for each window, before its first reading.
    """

    def __init__(self, scenario: Scenario, site: RehearsedSite, simulator: Simulator) -> None:
        self._head, self._site, self._simulator = FeederHead(scenario, build_grid(scenario)), site, simulator
        self._max_age_s = {
            "silent_meter": scenario.meter.max_age_s if scenario.meter else DEFAULT_MAX_AGE_S,
            "silent_limit": scenario.grid_limit.max_age_s if scenario.grid_limit else DEFAULT_MAX_AGE_S,
        }
        self._meter_kw = lru_cache(maxsize=4)(self._measure)  # a frozen reading outlasts its window
        self.sources = Sources(
            _Source(self._read_meter) if site.has_meter else None,
            _Source(self._read_limit) if site.has_limit else None,
        )

    def begin(self, window: Horizon) -> list[float]:
        """Returns the moments at which a reading will change other than by the cars, for the clock alone."""
        steps, self._faults = self._site.load_or_forecast(window), self._site.faults(window)
        self._times_s, self._other_kw = steps.times_s, self._head.phase_kw(steps.baseline)
        changes_s = [at_s for fault in self._faults for at_s in (fault.from_s, fault.to_s)]
        changes_s += [
            f.from_s + self._max_age_s[f.kind] + 1e-3 for f in self._faults if f.kind in self._max_age_s
        ]
        for fault in self._faults:  # a frozen meter shows once any car changes, which a real run would see
            if fault.kind == "frozen_meter":
                changes_s += np.arange(fault.from_s, fault.to_s, _FROZEN_POLL_S).tolist()
        return changes_s + (steps.times_s.tolist() if self._site.has_meter else [])

    def _read_meter(self) -> Reading | NoReading:
        sent_s = self._since_s("silent_meter", self._simulator.now_s)
        return self._aged("silent_meter", self._meter_kw(self._since_s("frozen_meter", sent_s)), sent_s)

    def _measure(self, time_s: float) -> tuple[float, ...]:
        other_kw = self._other_kw[:, max(int(np.searchsorted(self._times_s, time_s + 1e-4)) - 1, 0)]
        kw: Floats = other_kw + self._head.charger_share @ self._simulator.true_kw(time_s)
        scale = math.prod(fault.value for fault in self._holding("wrong_meter", time_s))
        return tuple((scale * kw).round(3).tolist())

    def _read_limit(self) -> Reading | NoReading:
        sent_s = self._since_s("silent_limit", self._simulator.now_s)
        kw = min((fault.value for fault in self._holding("grid_limit", sent_s)), default=NO_LIMIT)
        return self._aged("silent_limit", (kw,), sent_s)

    def _holding(self, kind: str, time_s: float) -> list[SiteFault]:
        return [fault for fault in self._faults if fault.kind == kind and fault.holds(time_s)]

    def _since_s(self, kind: str, time_s: float) -> float:
        """When a fault of this kind began, or else this time."""
        return min((fault.from_s for fault in self._holding(kind, time_s)), default=time_s)

    def _aged(self, kind: str, kw: tuple[float, ...], sent_s: float) -> Reading | NoReading:
        if (age_s := self._simulator.now_s - sent_s) > self._max_age_s[kind]:
            return NoReading(f"has sent nothing for {age_s:,.0f} s")
        return Reading(kw, age_s)


@dataclass(frozen=True)
class _Source:
    read: Callable[[], Reading | NoReading]

    def latest(self) -> Reading | NoReading:
        return self.read()
