"""Algorithm 1 of the paper. Duals are in its units, watts and volts squared; the chargers work in kW."""

from dataclasses import dataclass

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.chargers.planning import InitialState, Planners, Prices, Slices, Step
from valleyfill.errors import InputError
from valleyfill.grid.balanced import BalancedGrid
from valleyfill.grid.base import Grid
from valleyfill.inputs.settings import SpmdsSettings
from valleyfill.methods.base import Outcome, Round, SolveOptions, describe_round, payload_bytes
from valleyfill.methods.paper.grouping import Grouping

DEFAULT_ROUNDS = 200
_DUAL_GAIN = 3.0  # alpha * beta * |D_d|^2; with fresh uploads in the dual step, under 4 is stable
_STILL = 1e-4  # the root mean square change of the normalized rates that counts as converged
_MARGIN_PU = 3e-5  # the rounds near the limit from below, so they aim a little above it


@dataclass(frozen=True)
class _Steps:
    alpha: float
    beta: float
    tolerance: float  # epsilon_0


def solve(
    grid: Grid, chargers: Planners, control: SolveOptions, grouping: Grouping, settings: SpmdsSettings
) -> Outcome:
    assert isinstance(grid, BalancedGrid)  # or there would be no grouping
    opening = chargers.begin(empty=True)
    width = grouping.n - grouping.d
    if width > opening.slice_rows:
        raise InputError(
            f"this method needs a slice of {width:,} rows on this feeder, and the chargers hold "
            f"{opening.slice_rows}. The method exact fits any slice"
        )
    feeder = grid.feeder
    volts_squared = 2 * grid.min_voltage_pu * (1000 * feeder.kv[feeder.nodes]) ** 2  # in one pu of headroom
    drop = grid.rows(np.arange(grouping.n)) * volts_squared  # [node, point] for each kW: 2R
    subsets = np.array([group.voltages for group in grouping.groups])  # [group, row]
    group = grouping.point_group
    own = drop[subsets[group], np.arange(len(group))[:, None]]  # [point, row] D_d, for each kW
    member = group == np.arange(len(subsets))[:, None]  # [group, point]

    steps = _derive_steps(opening, own, len(grid.baseline_kw), settings)
    step = Step(size=steps.alpha * 1e6, exponent=2, shrink=settings.tau_primal)
    # All groups hear the same lambda_e. One factor of 1,000 is for watts in `own`, and one in the signal.
    chargers.set_slices(Slices(np.zeros_like(group), own / 1e6))

    duals = np.zeros((*subsets.shape, len(grid.baseline_kw)))  # [group, row, slot] lambda_s
    omega = np.ones_like(duals)
    total_kw, history = grid.baseline_kw, list[Round]()
    while (stopped := _must_stop(control, len(history))) is None:
        prices = (Prices(total_kw - total_kw.mean(), (omega * duals).sum(axis=0)),)
        sums = chargers.update(step, prices)

        headroom = grid.headroom(sums.kw)
        impact = np.stack([own[cars].T @ sums.kw[cars] for cars in member])
        whole = impact.sum(axis=0)
        omega = np.divide(impact, whole, out=np.ones_like(impact), where=whole > 0)
        y_b = (_MARGIN_PU - headroom[: grouping.n]) * volts_squared - drop @ sums.kw
        duals = _shrunken_ascent(duals, omega * y_b[subsets] + impact, steps.beta, settings.tau_dual)

        before_kw, total_kw = total_kw, grid.baseline_kw + sums.kw.sum(axis=0)
        sent = payload_bytes(step, prices)
        history.append(describe_round(grid, len(history) + 1, before_kw, total_kw, headroom, None, sent))
        control.on_round(history[-1])
        if np.sqrt(sums.change) <= steps.tolerance:
            break
    return Outcome(tuple(history), stopped, grouping=grouping, relaxed=bool(opening.min_rate_buckets))


def _derive_steps(opening: InitialState, own: Floats, slots: int, settings: SpmdsSettings) -> _Steps:
    """Steps that the scenario does not set. Alpha is stable below 2 / sum(P^2), and is half of that."""
    squares_kw2 = max(float(opening.rating_squared.sum()), 1e-12)
    alpha = settings.alpha or 1 / (1e6 * squares_kw2)
    gram = (own.T * opening.rating_squared) @ own  # the sum of D_{d,i} D_{d,i}^T
    beta = settings.beta or _DUAL_GAIN / (alpha * max(float(np.linalg.eigvalsh(gram)[-1]), 1e-12))
    cars = float(opening.rating_kw.sum()) ** 2 / squares_kw2  # exact if their ratings are equal
    return _Steps(alpha, beta, settings.tolerance or _STILL * float(np.sqrt(cars * slots)))


def _shrunken_ascent(duals: Floats, gradient: Floats, beta: float, tau: float) -> Floats:
    """The multi-dual update, with the duals' set taken as lambda >= 0, which makes one projection enough."""
    return np.maximum(tau * duals + beta * gradient, 0) / tau


def _must_stop(control: SolveOptions, rounds: int) -> str | None:
    if rounds >= (control.max_rounds or DEFAULT_ROUNDS):
        return f"it reached {rounds} rounds"
    return control.told_to_stop() if rounds else None
