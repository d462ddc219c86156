"""The load that the expected cars add to each slot, if they and the real cars fill the valley together.

A plan for only the cars that are here would put their charging off, and later arrivals would then find the
valley full. So the boards plan with this load added to the baseline. It uses up no limit.
"""

import numpy as np

from valleyfill.arrays import Floats, sum_by
from valleyfill.live.needs import Needs

_GROUPS, _SWEEPS = 12, 4  # cars with similar stays are taken together, since the result is only a guess


def share_valley(baseline_kw: Floats, real: Needs, expected: Needs) -> tuple[Floats, Floats]:
    """[slot] The real cars' part of the flattest load, and the expected cars' part.

    Of all the ways to divide it, this serves the real cars first. That costs no flatness, leaves the limits
    most room for later, and keeps the plan right for longest.
    """
    groups = [*_grouped(real), *_grouped(expected)]
    kw, total_kw = np.zeros((len(groups), len(baseline_kw))), baseline_kw.copy()
    for _ in range(_SWEEPS):
        for own_kw, (energy, cap_kw) in zip(kw, groups, strict=True):
            total_kw -= own_kw
            own_kw[:] = _fill_valley(total_kw, energy, cap_kw)
            total_kw += own_kw
    cars_kw = total_kw - baseline_kw
    left = cars_kw.cumsum() - real.earliest.sum(axis=0)
    least = np.maximum.accumulate(np.maximum(left, expected.due.sum(axis=0)))
    # To have drawn that much in time, the expected cars may have to begin some slots earlier.
    most = np.minimum(cars_kw, expected.cap_kw.sum(axis=0)).cumsum()
    drawn = most + np.maximum.accumulate((least - most)[::-1])[::-1].clip(max=0)
    expected_kw = np.diff(drawn.clip(min=0), prepend=0).clip(min=0)
    return (cars_kw - expected_kw).clip(min=0), expected_kw


def _grouped(needs: Needs) -> list[tuple[float, Floats]]:
    """The energy and the caps [slot] of each group. Those that leave first come first."""
    there = needs.cap_kw > 0
    order = np.lexsort((there.argmax(axis=1), -there[:, ::-1].argmax(axis=1)))
    order = order[needs.energy[order] > 0]
    count = min(len(order), _GROUPS)
    group = np.arange(len(order)) * count // max(len(order), 1)
    energy, cap_kw = sum_by(group, needs.energy[order], count), sum_by(group, needs.cap_kw[order], count)
    return list(zip(energy.tolist(), cap_kw, strict=True))


def _fill_valley(load_kw: Floats, energy: float, cap_kw: Floats) -> Floats:
    """[slot] The powers that add `energy` to the lowest slots of `load_kw`, up to one level."""
    levels = np.concatenate([load_kw, load_kw + cap_kw])
    order = np.argsort(levels, kind="stable")
    filling = np.where(order < len(load_kw), 1, -1).cumsum()  # the slots that rise from each level on
    held = np.append(0, (filling[:-1] * np.diff(levels[order])).cumsum())
    kw: Floats = np.clip(np.interp(energy, held, levels[order]) - load_kw, 0, cap_kw)
    return kw
