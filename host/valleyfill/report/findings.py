"""Facts about a plan that the report needs, and that `Plan` does not hold itself."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.assessment import BINDING, SHORT_KWH
from valleyfill.grid.base import Flow
from valleyfill.methods.base import tolerances
from valleyfill.problem.limits import Limit, VoltageLimit
from valleyfill.result import Plan, Shortfall


@dataclass(frozen=True)
class BindingLimit:
    """A limit that the plan reaches, but does not break."""

    limit: Limit
    slots: int  # the number of slots in which it binds


def binding_limits(plan: Plan) -> list[BindingLimit]:
    """The limits that bind in the scenario's model. Those that bind in the most slots come first."""
    slots = (plan.headroom < BINDING * tolerances(plan.grid)[:, None]).sum(axis=1)
    order = np.lexsort((plan.headroom.min(axis=1), -slots))[: np.count_nonzero(slots)]
    limits, broken = plan.grid.limits, {violation.limit for violation in plan.violations}
    return [BindingLimit(limits[i], int(slots[i])) for i in order if limits[i] not in broken]


def too_short_stays(plan: Plan) -> list[Shortfall]:
    """The stays that request more than the car could draw even at full rate. No plan can meet them."""
    fleet = plan.scenario.fleet
    request_kwh = fleet.energy_kwh / fleet.efficiency
    missing_kwh = request_kwh - fleet.need_kwh(plan.scenario.horizon)
    order = np.argsort(-missing_kwh, kind="stable")[: np.count_nonzero(missing_kwh > SHORT_KWH)]
    reason = "it is not plugged in long enough to draw its request"
    return [Shortfall(fleet.ids[fleet.charger[i]], missing_kwh[i], request_kwh[i], reason) for i in order]


def extreme_voltages_pu(plan: Plan, flow: Flow) -> dict[str, Floats]:
    """[slot] The lowest voltage, and the highest if that has a limit too. NaN where there is no solution."""
    voltage_pu = np.where(flow.voltage_pu > 0, flow.voltage_pu, np.nan)
    extremes = {"Lowest": voltage_pu.min(axis=0), "Highest": voltage_pu.max(axis=0)}
    return {side: extremes[side] for side in voltage_rows(plan)}


def voltage_rows(plan: Plan) -> dict[str, list[int]]:
    """Which of the grid's limits bound the "Lowest" voltage, and which, if any, the "Highest"."""
    rows = defaultdict(list)
    for row, limit in enumerate(plan.grid.limits):
        if isinstance(limit, VoltageLimit):
            rows["Highest" if limit.needs_load else "Lowest"].append(row)
    return rows
