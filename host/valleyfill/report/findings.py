"""Facts about a plan that the report needs, and that `Plan` does not hold itself."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from valleyfill.arrays import Floats, sum_by
from valleyfill.assessment.limits import BINDING
from valleyfill.grid.base import Flow
from valleyfill.grid.fuses import FuseCurrent, FuseGrid
from valleyfill.methods.base import tolerances
from valleyfill.problem.horizon import Horizon
from valleyfill.problem.limits import Limit, VoltageLimit
from valleyfill.problem.power_curve import PowerCurve
from valleyfill.result import Plan


@dataclass(frozen=True)
class BindingLimit:
    """A limit that the plan reaches, but does not break."""

    limit: Limit
    slots: int  # the number of slots in which it binds


@dataclass(frozen=True)
class FuseRow:
    peak: FuseCurrent
    uncontrolled_peak: FuseCurrent
    fed_from: str


def binding_limits(plan: Plan) -> list[BindingLimit]:
    """The limits that bind in the scenario's model. Those that bind in the most slots come first."""
    slots = (plan.headroom < BINDING * tolerances(plan.grid)[:, None]).sum(axis=1)
    order = np.lexsort((plan.headroom.min(axis=1), -slots))[: np.count_nonzero(slots)]
    limits, broken = plan.grid.limits, {violation.limit for violation in plan.violations}
    return [BindingLimit(limits[i], int(slots[i])) for i in order if limits[i] not in broken]


def fullest_fuse(plan: Plan) -> FuseCurrent | None:
    """The fuse whose mean current in some slot comes nearest to its limit. None on any other feeder."""
    return plan.grid.fullest(plan.flow) if isinstance(plan.grid, FuseGrid) else None


def fuse_rows(plan: Plan) -> list[FuseRow]:
    """In the order of the tree. Empty on any other feeder."""
    if not isinstance(grid := plan.grid, FuseGrid):
        return []
    parents = [grid.tree.buses[bus] for bus in grid.tree.parent[1:]]
    return list(map(FuseRow, grid.peaks(plan.flow), grid.peaks(uncontrolled_flow(plan)), parents))


def uncontrolled_flow(plan: Plan) -> Flow:
    point = plan.scenario.fleet.points_of(plan.grid.points)
    return plan.grid.flow(sum_by(point, plan.schedules.uncontrolled_kw, len(plan.grid.points)))


def momentary_load(
    horizon: Horizon, curves: Sequence[PowerCurve], weights: Floats, baseline: Floats
) -> tuple[Floats, Floats]:
    """[moment] The times at which a load may change, with each slot's start, and its value from then on.

    The load is `baseline` [slot] plus the sum of the chargers' curves times their `weights`.
    """
    weighted = [(own, weight) for own, weight in zip(curves, weights, strict=True) if weight]
    changes_s = np.concatenate([[], *(own.time_s for own, _ in weighted)])
    steps = np.concatenate([[], *(weight * np.diff(own.kw, prepend=0) for own, weight in weighted)])
    order = np.argsort(changes_s)
    times_s = np.union1d(changes_s, horizon.edges_s)
    times_s = times_s[(times_s >= horizon.start_s) & (times_s < horizon.end_s)]
    cars = np.append(0, steps[order].cumsum())[np.searchsorted(changes_s[order], times_s, side="right")]
    return times_s, cars + baseline[np.searchsorted(horizon.edges_s, times_s, side="right") - 1]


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
