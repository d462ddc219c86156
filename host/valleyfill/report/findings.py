"""Facts about a plan that the report needs, and that `Plan` does not hold itself."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.assessment import BINDING, SHORT_KWH
from valleyfill.grid.base import Flow
from valleyfill.methods.base import tolerances
from valleyfill.problem.limits import Limit
from valleyfill.result import Plan, Shortfall


@dataclass(frozen=True)
class BindingLimit:
    """A limit that the plan reaches, but does not break."""

    limit: Limit
    slots: int  # the number of slots in which it binds


def is_voltage(limit: Limit) -> bool:
    """Whether it limits a bus's voltage. The report treats every other limit as a rating."""
    return limit.kind == "voltage"


def live_summary(plan: Plan) -> dict[str, Any] | None:
    """The `live` entry of summary.json. Only the result of `run` has one."""
    return plan.summary.get("live")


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


def lowest_voltage_pu(flow: Flow) -> Floats:
    """[slot] The lowest voltage on the feeder, or NaN where the power flow has no solution."""
    lowest = flow.voltage_pu.min(axis=0)
    return np.where(lowest > 0, lowest, np.nan)
