"""Algorithm 1 of the paper. Duals are in its units, watts and volts squared; the chargers work in kW."""

from dataclasses import dataclass

import numpy as np

from valleyfill.chargers.planning import Planners, Prices, Slices, Step
from valleyfill.errors import InputError
from valleyfill.grid.balanced import BalancedGrid
from valleyfill.grid.base import Grid
from valleyfill.methods.base import Outcome, Round, SolveOptions, describe_round, payload_bytes
from valleyfill.methods.paper.grouping import Grouping, NodeGroup

DEFAULT_ROUNDS = 200
_DUAL_GAIN = 3.0  # alpha * beta * |D_d|^2; with fresh uploads in the dual step, under 4 is stable
_CONVERGED_CHANGE = 1e-4  # the root mean square change of the normalized rates that counts as converged
_MARGIN_PU = 3e-5  # the rounds approach the limit from below, so they aim a little above it


@dataclass(frozen=True)
class SpmdsParameters:
    """The paper's parameters, in watts and volts squared. Those that are empty or None are derived."""

    groups: tuple[NodeGroup, ...]
    alpha: float | None  # the primal step
    beta: float | None  # the dual step
    tau_primal: float
    tau_dual: float
    tolerance: float | None  # epsilon_0


def solve(
    grid: Grid, chargers: Planners, options: SolveOptions, grouping: Grouping, parameters: SpmdsParameters
) -> Outcome:
    assert isinstance(grid, BalancedGrid)  # or there would be no grouping
    initial = chargers.begin(empty=True)
    width = grouping.n - grouping.d
    if width > initial.slice_rows:
        raise InputError(
            f"this method needs a slice of {width:,} rows on this feeder, and the chargers hold "
            f"{initial.slice_rows}. The method exact fits any slice"
        )
    feeder = grid.feeder
    lower_voltages = np.flatnonzero([not limit.needs_load for limit in grid.limits])[: grouping.n]  # [node]
    volts_squared = 2 * grid.limits[0].bound * (1000 * feeder.kv[feeder.nodes]) ** 2  # in one pu of headroom
    drop = grid.rows(lower_voltages) * volts_squared  # [node, point] for each kW: 2R
    subsets = np.array([group.voltages for group in grouping.groups])  # [group, row]
    group = grouping.point_group
    slices = drop[subsets[group], np.arange(len(group))[:, None]]  # [point, row] D_d, for each kW
    member = group == np.arange(len(subsets))[:, None]  # [group, point]

    # The primal step is stable if alpha is below 2 / sum(P^2). The default is half of that.
    squares_kw2 = max(float(initial.rating_squared.sum()), 1e-12)
    alpha = parameters.alpha or 1 / (1e6 * squares_kw2)
    gram = (slices.T * initial.rating_squared) @ slices  # the sum of D_{d,i} D_{d,i}^T
    beta = parameters.beta or _DUAL_GAIN / (alpha * max(float(np.linalg.eigvalsh(gram)[-1]), 1e-12))
    car_count = float(initial.rating_kw.sum()) ** 2 / squares_kw2  # exact if their ratings are equal
    tolerance = parameters.tolerance or _CONVERGED_CHANGE * float(np.sqrt(car_count * len(grid.baseline_kw)))
    step = Step(size=alpha * 1e6, exponent=2, shrink=parameters.tau_primal)
    # All groups receive the same lambda_e. The 1e6 converts kW to W twice: in the slices and in the signal.
    chargers.set_slices(Slices(np.zeros_like(group), slices / 1e6))

    duals = np.zeros((*subsets.shape, len(grid.baseline_kw)))  # [group, row, slot] lambda_s
    omega = np.ones_like(duals)
    total_kw, history = grid.baseline_kw, list[Round]()
    while (stopped := _must_stop(options, len(history))) is None:
        signal = options.objective.gradient(total_kw)
        prices = (Prices(signal - signal.mean(), (omega * duals).sum(axis=0)),)
        sums = chargers.update(step, prices)

        headroom = grid.headroom(sums.kw)
        impact = np.stack([slices[cars].T @ sums.kw[cars] for cars in member])
        whole = impact.sum(axis=0)
        omega = np.divide(impact, whole, out=np.ones_like(impact), where=whole > 0)
        y_b = (_MARGIN_PU - headroom[lower_voltages]) * volts_squared - drop @ sums.kw
        # The shrunken dual ascent. The duals' set is taken as lambda >= 0, so one projection is enough.
        gradient = omega * y_b[subsets] + impact
        duals = np.maximum(parameters.tau_dual * duals + beta * gradient, 0) / parameters.tau_dual

        before_kw, total_kw = total_kw, grid.baseline_kw + sums.kw.sum(axis=0)
        sent = payload_bytes(step, prices)
        history.append(describe_round(grid, len(history) + 1, before_kw, total_kw, headroom, sent))
        options.on_round(history[-1])
        if np.sqrt(sums.change) <= tolerance:
            break
    return Outcome(tuple(history), stopped, grouping=grouping, relaxed=bool(initial.min_rate_buckets))


def _must_stop(options: SolveOptions, rounds: int) -> str | None:
    if rounds >= (options.max_rounds or DEFAULT_ROUNDS):
        return f"it reached {rounds} rounds"
    return options.told_to_stop() if rounds else None
