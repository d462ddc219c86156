"""A small dense quadratic program whose variables, or most of them, may not be negative."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular

from valleyfill.arrays import Bools, Floats

_MAX_PIVOTS = 12


def minimize(matrix: Floats, target: Floats, any_sign: Bools, guess: Bools) -> Floats:
    """The y that minimizes y' matrix y / 2 - target' y, with y >= 0 except where `any_sign` is true.

    Block pivoting starts from `guess`, the entries that are expected to be positive.
    """
    positive = guess | any_sign
    noise = 1e-12 * np.abs(target).max()
    for _ in range(_MAX_PIVOTS):
        y = np.zeros_like(target)
        if positive.any():
            factor = cho_factor(matrix[np.ix_(positive, positive)], check_finite=False)
            y[positive] = cho_solve(factor, target[positive], check_finite=False)
        pivoted = any_sign | np.where(positive, y > 0, target - matrix @ y > noise)
        if (pivoted == positive).all():
            return y
        positive = pivoted
    return _minimize_by_nnls(matrix, target, any_sign)


def _minimize_by_nnls(matrix: Floats, target: Floats, any_sign: Bools) -> Floats:
    """The same by non-negative least squares, for the rare system on which block pivoting cycles."""
    from scipy.optimize import nnls

    order = np.argsort(~any_sign, kind="stable")
    count = int(any_sign.sum())
    upper = cholesky(matrix[np.ix_(order, order)])
    right = solve_triangular(upper, target[order], trans="T")
    y = np.zeros_like(target)
    y[order[count:]] = signed = nnls(upper[count:, count:], right[count:], maxiter=50 * len(target))[0]
    if count:
        y[order[:count]] = solve_triangular(
            upper[:count, :count], right[:count] - upper[:count, count:] @ signed
        )
    return y
