"""How a scenario's cars are grouped: by the paper's reduction, and by `exact` to fit its slices."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from valleyfill.arrays import Ints
from valleyfill.chargers.model.planners import SLICE_ROWS, ModelPlanners
from valleyfill.errors import InputError
from valleyfill.grid.base import Grid
from valleyfill.grid.build import build_grid
from valleyfill.inputs.load import as_scenario
from valleyfill.inputs.scenario import Scenario
from valleyfill.methods import exact
from valleyfill.methods.base import SolveOptions
from valleyfill.methods.paper.grouping import Grouping, group_nodes

_log = logging.getLogger(__name__)


def find_groups(
    path: Path, slice_rows: int | None, *, paper_needed: bool
) -> tuple[Grouping | None, dict[str, Any]]:
    """The paper's grouping, where the feeder has one, and the figures of `groups --json`."""
    scenario = as_scenario(path)
    grid = build_grid(scenario)
    car_point = scenario.fleet.points_of(grid.points)
    try:
        grouping = group_nodes(grid, scenario.spmds.groups)
        figures = _paper_figures(grouping, car_point, scenario.horizon.slots)
    except InputError as error:
        if paper_needed or scenario.spmds.groups:
            raise
        _log.warning("%s", error)
        grouping, figures = None, {"n": scenario.feeder.nodes, "d": None, "groups": [], "flops": None}
    rows = SLICE_ROWS if slice_rows is None else slice_rows
    return grouping, figures | {"exact": _exact_figures(scenario, grid, car_point, rows)}


def _paper_figures(grouping: Grouping, car_point: Ints, slots: int) -> dict[str, Any]:
    cars = np.bincount(grouping.point_group[car_point], minlength=len(grouping.groups)).tolist()
    # The paper's F_pt, F_pr, F_dt and F_dr: the operations saved in each round, with dense matrices.
    n, d = grouping.n, grouping.d
    full_dual = 2 * sum(cars) * n * slots**2
    dual_saved = full_dual - (2 * max(cars) * slots**2 + slots) * (n - d) if full_dual else 0
    return {
        "n": n,
        "d": d,
        "derived": grouping.derived,
        "groups": [
            {
                "nodes": [group.nodes.start + 1, group.nodes.stop],
                "voltages": [group.voltages.start + 1, group.voltages.stop],
                "cars": count,
            }
            for group, count in zip(grouping.groups, cars, strict=True)
        ],
        "flops": {
            "primal_saved": 2 * d * slots**2,
            "primal_ratio": d * slots / ((n + 2) * slots - 1),
            "dual_saved": dual_saved,
            "dual_ratio": dual_saved / max(full_dual, 1),
        },
    }


def _exact_figures(scenario: Scenario, grid: Grid, car_point: Ints, slice_rows: int) -> dict[str, Any]:
    """The active set is known only after the rounds, so this plans the scenario on model chargers."""
    chargers = ModelPlanners(scenario.fleet, scenario.horizon, grid.points, slice_rows=slice_rows)
    outcome = exact.solve(grid, chargers, SolveOptions(objective=scenario.objective))
    assert outcome.prices is not None
    assert outcome.slices is not None
    group, coefficients = outcome.slices.group, outcome.slices.coefficients
    return {
        "slice_rows": slice_rows,
        "watched": [grid.limits[limit].name for limit in outcome.prices.limits],
        "groups": [
            {
                "buses": [grid.points[point] for point in np.flatnonzero(group == number)],
                "cars": int((group[car_point] == number).sum()),
                "rows": int(coefficients[group == number].any(axis=0).sum()),
            }
            for number in np.unique(group)
        ],
    }
