"""Facts about a plan that the report needs, and that `Plan` does not hold itself."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.assessment.limits import BINDING
from valleyfill.grid.base import Flow
from valleyfill.grid.fuses import FuseCurrent, FuseGrid
from valleyfill.methods.base import tolerances
from valleyfill.problem.limits import Limit, VoltageLimit
from valleyfill.result import Plan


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


def fullest_fuse(plan: Plan) -> FuseCurrent | None:
    """The phase of a fuse whose mean in some slot is the largest share of its limit. None without fuses."""
    if not isinstance(plan.grid, FuseGrid):
        return None
    return plan.grid.fullest(plan.flow.loading.max(axis=1))


def rehearsal_sentence(plan: Plan) -> str:
    """Says on which output a night was rehearsed, and with which faults. Empty for anything else."""
    live = plan.summary.get("live")
    if not live or not live["simulated"]:
        return ""
    faults = f"Faults played: {'; '.join(live['faults'])}" if live["faults"] else "No faults were played"
    return f"This was a rehearsal, with simulated cars on the {live['output']} output. {faults}."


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
