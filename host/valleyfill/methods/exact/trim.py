"""The last resort of a plan that is stopped early: give up the energy that breaks a limit."""

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.methods.exact.rounds import Rounds
from valleyfill.methods.exact.watch import HELD

_AIMED_CUTS = 8  # then cuts fall on every charger alike, which is sure to end within the limits
_MOST_CUTS = 24


def trim_to_limits(rounds: Rounds) -> None:
    """Cut the schedules until the limits hold. Only chargers that are silent can keep that from happening."""
    for attempt in range(_MOST_CUTS):
        if rounds.standing.overstep <= HELD:
            return
        rounds.widen_watch()
        rows, kw = rounds.watch.rows, rounds.sums.kw
        # Planners at their minimum rate ignore a small cut, so each further one is deeper.
        excess = rounds.watch.excess(rounds.headroom, margin=1.0).clip(min=0) * 2.0**attempt
        if attempt < _AIMED_CUTS:
            rounds.trim(np.zeros(kw.shape[1]), _aimed_cut(rows, kw, excess))
        else:
            rounds.trim(excess.any(axis=0) * min(1.0, 0.01 * 2.0 ** (attempt - _AIMED_CUTS)), 0 * excess)


def _aimed_cut(rows: Floats, kw: Floats, excess: Floats) -> Floats:
    """[row, slot] Weights on the rows, so that each charger is cut by how much it loads the broken limits."""
    weights = np.zeros_like(excess)
    for _ in range(3):  # again, for the points that are already cut to nothing
        for row in np.argsort(-excess.max(axis=1)):
            cut = (rows.T @ weights).clip(0, 1)
            left = excess[row] - rows[row] @ (kw * cut)
            effect = rows[row].clip(min=0) ** 2 @ (kw * (cut < 1))
            weights[row] += np.divide(left.clip(min=0), effect, out=np.zeros_like(left), where=effect > 1e-12)
    return weights
