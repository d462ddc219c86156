"""Whether a limit held a short car back, and which one."""

from typing import NamedTuple

import numpy as np

from valleyfill.arrays import Floats, Ints
from valleyfill.assessment.energy import mean_kw
from valleyfill.assessment.limits import BINDING
from valleyfill.grid.base import Grid
from valleyfill.methods.base import Outcome, tolerances
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon

_FULL_RATE = 1 - 5e-5  # the fraction of a charger's rating that counts as all of it, after rounding on links
_STEP = 0.1  # of its rating: less room than this, about an amp, may be of no use to a charger
_MAX_CANDIDATES = 256  # the tightest limits, which are examined as the cause of a shortfall


class Cause(NamedTuple):
    text: str
    kwh: float  # how much of a shortfall it can explain


def unexplained(outcome: Outcome) -> str:
    """The reason for a shortfall that no limit explains."""
    return (
        "the plan stopped early"
        if outcome.stopped
        else "it was given too little, though the limits left room"
    )


def limit_causes(
    fleet: Fleet, horizon: Horizon, grid: Grid, headroom: Floats, kw: Floats, short_kwh: Floats, short: Ints
) -> list[Cause]:
    """For each of the `short` chargers, the limit that holds it back most. `kw` is [charger, slot].

    The limits explain what would still be missing if the car alone took all the room that is left. They also
    explain what it could not draw since it last had room, because from then on it had no way to catch up.
    """
    if not len(short):
        return []
    fleet, kw = fleet.select(short), kw[short]
    cap_kw, point = mean_kw(fleet, horizon, fleet.arrival_s, fleet.departure_s), fleet.points_of(grid.points)
    tolerance = tolerances(grid)[:, None]
    left = headroom / tolerance
    # Neighbouring voltages bind together, so a limit counts for more the less headroom it has.
    binds = (left < BINDING) / (1 + (left - left.min(axis=0)).clip(0, BINDING) / BINDING)
    candidates = np.lexsort((left.min(axis=1), -binds.sum(axis=1)))[:_MAX_CANDIDATES]
    rows = grid.rows(candidates)
    room_kw, tightest = _room(rows, (headroom - BINDING * tolerance)[candidates], point)

    rise_kw = np.where(kw < _FULL_RATE * cap_kw, cap_kw - kw, 0)
    max_kw, min_kw = fleet.highest(fleet.max_kw)[:, None], fleet.highest(fleet.min_kw)[:, None]
    blocked = room_kw < np.minimum(np.maximum(_STEP * max_kw, min_kw - kw), rise_kw)
    free_kw = np.minimum(room_kw, rise_kw) * ~blocked
    had_room = free_kw >= _STEP * max_kw
    had_room &= cap_kw >= _FULL_RATE * cap_kw.max(axis=1, keepdims=True)  # for the whole of a slot
    since_room = had_room[:, ::-1].cumsum(axis=1)[:, ::-1] == 0
    denied_kw = rise_kw - free_kw
    explained_kwh = np.maximum(
        np.minimum(short_kwh[short] / horizon.slot_hours - free_kw.sum(axis=1), denied_kw.sum(axis=1)),
        (denied_kw * since_room).sum(axis=1),
    ).clip(min=0)

    # It is the one that binds in most of the slots where the car could draw more, weighted by how strongly
    # the car loads it. If none quite binds, it is the one that leaves least room where most is denied.
    influence = rows / rows.max(axis=1, keepdims=True).clip(min=1e-30)
    score = ((rise_kw > 0) @ binds[candidates].T) * influence.T[point]
    nearest = tightest[np.arange(len(short)), denied_kw.argmax(axis=1)]
    limits = [
        grid.limits[row] for row in candidates[np.where(score.max(axis=1) > 0, score.argmax(1), nearest)]
    ]
    return [
        Cause(f"held back by the {limit.label} {limit.name}", float(kwh * horizon.slot_hours))
        for limit, kwh in zip(limits, explained_kwh, strict=True)
    ]


def _room(rows: Floats, headroom: Floats, point: Ints) -> tuple[Floats, Ints]:
    """[car, slot] How much more each car could draw, and which of the `rows` stops it there."""
    points, of_car = np.unique(point, return_inverse=True)
    room_kw = np.full((len(points), headroom.shape[1]), np.inf)
    tightest = np.zeros(room_kw.shape, dtype=np.intp)
    for number, (row, left) in enumerate(zip(rows[:, points, None], headroom.clip(min=0), strict=True)):
        own_kw = np.where(row > 0, left / row.clip(min=1e-30), np.inf)
        tightest[own_kw < room_kw] = number
        np.minimum(room_kw, own_kw, out=room_kw)
    return room_kw[of_car], tightest[of_car]
