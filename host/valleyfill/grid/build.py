"""The grid that a problem describes."""

from valleyfill.grid.balanced import BalancedGrid
from valleyfill.grid.base import Grid
from valleyfill.grid.fuses import FuseGrid
from valleyfill.grid.unbalanced.grid import UnbalancedGrid
from valleyfill.problem.base import Problem
from valleyfill.problem.fuse_feeder import FuseFeeder
from valleyfill.problem.opendss_feeder import DssFeeder


def build_grid(problem: Problem) -> Grid:
    """The problem's feeder under its baseline, with a connection point at each bus that has a charger."""
    if isinstance(problem.feeder, FuseFeeder):
        return FuseGrid(problem.feeder, problem.baseline, problem.fleet.buses, problem)
    linear = problem.model == "lindistflow"
    if isinstance(problem.feeder, DssFeeder):
        return UnbalancedGrid(problem.feeder, problem.baseline, problem.fleet.buses, problem, linear)
    return BalancedGrid(problem.feeder, problem.baseline, problem.fleet.buses, problem, linear)
