"""A charger's own arithmetic, for many stays at once. Arrays are [stay, slot] or [stay]."""

import numpy as np

from valleyfill.arrays import Bools, Floats

_MAX_STEPS = 100  # Newton steps end in a handful; this bounds the bisections that guard them
_TOLERANCE = 1e-10


def project(
    target: Floats, low: Floats, high: Floats, need: Floats, softness: Floats, guess: Bools
) -> Floats:
    """The schedules nearest to `target` that lie within their bounds and sum to `need`.

    They are `clip(target + shift)`, with one shift for each stay. Where `softness` is positive, a positive
    shift also forgoes `softness * shift` of the need, which is a quadratic price on falling short. The search
    starts from `guess`, the slots that are expected to end strictly between their bounds.
    """
    least, most = (low - target).min(axis=1), (high - target).max(axis=1)
    least = np.where(softness > 0, np.minimum(least, 0), least)
    expected = np.maximum(guess.sum(axis=1), 1)
    shift = (need - np.where(guess, target, target.clip(low, high)).sum(axis=1)) / expected
    shift = shift.clip(least, most)

    result = np.empty_like(target)
    rows = np.arange(len(target))
    for _ in range(_MAX_STEPS):
        kw = np.minimum(np.maximum(target + shift[:, None], low), high)
        result[rows] = kw
        surplus = kw.sum(axis=1) - need + softness * np.maximum(shift, 0)
        least, most = np.where(surplus < 0, shift, least), np.where(surplus > 0, shift, most)
        slope = ((kw > low) & (kw < high)).sum(axis=1) + softness * (shift >= 0)
        unfinished = (np.abs(surplus) > _TOLERANCE * (1 + need)) & (
            most - least > 1e-14 * (1 + np.abs(shift))
        )
        if not unfinished.any():
            break
        rows, target, low, high, need, softness, shift, least, most, surplus, slope = (
            values[unfinished]
            for values in (rows, target, low, high, need, softness, shift, least, most, surplus, slope)
        )
        newton = shift - surplus / np.maximum(slope, 1e-30)
        shift = np.where((newton > least) & (newton < most), newton, (least + most) / 2)
    return result


def fill_in_order(cap: Floats, need: Floats) -> Floats:
    """Full rate in one slot after another, until the need is met."""
    before = cap.cumsum(axis=1) - cap
    result: Floats = np.minimum((need[:, None] - before).clip(min=0), cap)
    return result
