"""The last resort of a plan that is stopped early: give up the energy that breaks a limit."""

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.methods.exact.active_set import FEASIBLE
from valleyfill.methods.exact.iteration import PriceIteration

_TARGETED_CUTS = 8  # after these, every charger is cut alike, which is sure to end within the limits
_MAX_CUTS = 24


def trim_to_limits(iteration: PriceIteration) -> None:
    """Cut the schedules until the limits hold. Only chargers that are silent can keep that from happening."""
    if iteration.active.uses_load and iteration.iterate.violation > FEASIBLE:
        iteration.reread_grid(use_load=False)  # no cut helps a limit that is held by charging more
    for attempt in range(_MAX_CUTS):
        if iteration.iterate.violation <= FEASIBLE:
            return
        iteration.extend_active_set()
        rows, kw = iteration.active.rows, iteration.sums.kw
        # Chargers at their minimum rate ignore a small cut, so each further one is deeper.
        excess = iteration.active.excess(iteration.headroom, margin=1.0).clip(min=0) * 2.0**attempt
        if attempt < _TARGETED_CUTS:
            iteration.trim(np.zeros(kw.shape[1]), _targeted_cut(rows, kw, excess))
        else:
            fraction = min(1.0, 0.01 * 2.0 ** (attempt - _TARGETED_CUTS))
            iteration.trim(excess.any(axis=0) * fraction, 0 * excess)


def _targeted_cut(rows: Floats, kw: Floats, excess: Floats) -> Floats:
    """[row, slot] Weights on the rows, so that each charger is cut by how much it loads the broken limits."""
    weights = np.zeros_like(excess)
    for _ in range(3):  # repeated, to make up for the points that are already cut to nothing
        for row in np.argsort(-excess.max(axis=1)):
            cut = (rows.T @ weights).clip(0, 1)
            left = excess[row] - rows[row] @ (kw * cut)
            effect = rows[row].clip(min=0) ** 2 @ (kw * (cut < 1))
            weights[row] += np.divide(left.clip(min=0), effect, out=np.zeros_like(left), where=effect > 1e-12)
    return weights
