"""The grid that a problem describes."""

import copy

from valleyfill.grid.balanced import BalancedGrid
from valleyfill.grid.base import Grid
from valleyfill.grid.unbalanced.grid import UnbalancedGrid
from valleyfill.problem.base import Problem
from valleyfill.problem.opendss_feeder import DssFeeder


def build_grid(problem: Problem) -> Grid:
    """The problem's feeder under its baseline, with a connection point at each bus that has a charger."""
    grid: Grid
    if isinstance(problem.feeder, DssFeeder):
        grid = UnbalancedGrid(problem.feeder, problem.baseline, problem.fleet.buses, rules=problem)
    else:
        grid = BalancedGrid(problem.feeder, problem.baseline, problem.fleet.buses, rules=problem)
    return linearized(grid) if problem.model == "lindistflow" else grid


def linearized(grid: Grid) -> Grid:
    """The same points, limits, rows and flow, with a `headroom` that is exactly `b - A p`."""
    linear = copy.copy(grid)
    linear.linear = True
    return linear
