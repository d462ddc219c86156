"""The whole description of one charging problem."""

from dataclasses import dataclass, field
from typing import Literal

from valleyfill.problem.feeder import Baseline, Feeder
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon
from valleyfill.problem.limits import OperatingLimits
from valleyfill.problem.objective import FlatLoad, Objective


@dataclass(frozen=True, kw_only=True)
class Problem(OperatingLimits):
    """Give the fleet its energy within the horizon and the operating limits, and minimize the objective."""

    horizon: Horizon
    feeder: Feeder
    baseline: Baseline
    fleet: Fleet
    model: Literal["ac", "lindistflow"]  # the model of the grid in which the limits must hold
    objective: Objective = field(default_factory=FlatLoad)
