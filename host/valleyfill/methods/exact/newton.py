"""The price step: a damped Newton step on the dual problem. docs/methods.md derives its formulas.

A charger is free in a slot if its power there is strictly between its bounds. When the price in such a slot
rises, it lowers its power by its step size times the rise, and moves that energy to its other free slots. The
step picks the prices at which, by this response, the signal equals the marginal cost and every limit holds.
"""

from dataclasses import dataclass, replace

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints
from valleyfill.methods.exact.nonnegative import minimize

_RIDGE = 1e-6  # keeps the step bounded where rows are parallel or no charger can move
_MAX_JOINT_PRICES = 1500  # past this, slots are solved one by one: more rounds, but each is quick
_IDLE_DAMPING = 0.05  # the factor on the damping where all chargers are off and the price rises
_SAME_DIRECTION = 0.9  # the cosine above which two prediction errors point in the same direction
_MAX_BIAS = 0.9  # the largest fraction of an error that is corrected for; below 1, so that it dies away


@dataclass(frozen=True)
class PriceResponse:
    """How the chargers at each point are expected to respond to a change of price."""

    free: Floats  # [point, slot] the sum of the step sizes of the chargers that are free to move
    damping: Floats  # [point, slot] added to that, for chargers that may leave a bound
    shortfall_slope: Floats  # [point] the energy that a price of 1 in every slot makes the chargers give up
    idle: Bools  # [point, slot] no charger is on

    def expected_move(self, move: Floats) -> Floats:
        """[point, slot] The part of their last `move` that the chargers will repeat at the same prices."""
        move = np.where(self.free > 0, move, 0)
        return move - self.free * self._per_free_step(move)

    def with_less_damping(self, rise: Floats) -> "PriceResponse | None":
        """Damps less where a `rise` of price [point, slot] keeps idle chargers off; None if nowhere."""
        kept_off = self.idle & (rise > self._per_free_step(self.free * rise))
        if not kept_off.any():
            return None
        return replace(self, damping=np.where(kept_off, _IDLE_DAMPING, 1) * self.damping)

    def matrix(self, rows: Floats, row: Ints, slot: Ints, *, joint: bool) -> Floats:
        """[price, price] How far each excess falls when each price rises."""
        own = rows[row]
        matrix: Floats = (own * (self.free + self.damping).T[slot]) @ own.T
        matrix *= slot[:, None] == slot
        ridge = _RIDGE * max(float(matrix.diagonal().max()), 1e-6)
        if joint:
            # Energy that leaves one slot enters the others. Treating a point's chargers as one understates
            # this, which only shortens the step. Some of the damping is left out here, so that an equal rise
            # in all slots stays bounded. Less need be left out when `shortfall_slope` bounds such a rise too.
            moving = self.free + (0.98 if self.shortfall_slope.any() else 0.8) * self.damping
            scaled = moving / np.sqrt(moving.sum(axis=1) + self.shortfall_slope + 1e-30)[:, None]
            shifted = scaled.T[slot] * own
            matrix -= shifted @ shifted.T
        matrix[np.diag_indices_from(matrix)] += ridge
        return matrix

    def _per_free_step(self, values: Floats) -> Floats:
        share: Floats = values.sum(axis=1) / (self.free.sum(axis=1) + self.shortfall_slope + 1e-30)
        return share[:, None]


class BiasCorrection:
    """If the predicted excess is off in the same direction for three rounds, corrects the next prediction.

    `PriceResponse` treats a point's chargers as one, so it expects energy to move between slots that no car
    has in common. Where the limits leave little room, that error would make the prices converge slowly.
    """

    def __init__(self) -> None:
        self.expected: Floats | float = 0.0  # [row, slot] the error that is expected in the next round
        self._error, self._repeats = np.zeros(0), 0

    def learn(self, error: Floats) -> None:
        """`error` [row, slot] is the last round's excess less the one that was predicted."""
        last, self._error = self._error, error
        overlap = np.vdot(last, error) if last.shape == error.shape else 0.0
        alike = overlap > _SAME_DIRECTION * np.linalg.norm(last) * np.linalg.norm(error)
        self._repeats = self._repeats + 1 if alike else 0
        self.expected = error * min(overlap / np.vdot(last, last), _MAX_BIAS) if self._repeats > 1 else 0.0


def price_step(
    response: PriceResponse, rows: Floats, prices: Floats, excess: Floats, *, signal: bool
) -> tuple[Floats, Floats]:
    """The next prices, and how far each priced excess is expected to fall under them; both [row, slot].

    rows     [row, point]  with `signal`, row 0 is all ones and prices the load itself
    prices   [row, slot]   the last ones
    excess   [row, slot]   what is expected at unchanged prices; with `signal`, row 0 is the marginal cost
    """
    any_sign = np.zeros(prices.shape, dtype=bool)
    any_sign[:1] = signal
    step = _solve(response, rows, prices, excess, any_sign, guess=prices > 0)
    if less_damped := response.with_less_damping(rows.T @ (step[0] - prices)):
        step = _solve(less_damped, rows, prices, excess, any_sign, guess=step[0] > 0)
    return step


def _solve(
    response: PriceResponse, rows: Floats, prices: Floats, excess: Floats, any_sign: Bools, guess: Bools
) -> tuple[Floats, Floats]:
    # Limits that are far from binding keep a price of zero, and stay out of the system.
    priced = any_sign | (prices > 0) | (excess > -3 * excess[~any_sign].max(initial=0))
    slots = np.arange(prices.shape[1])
    joint = bool(priced.sum() <= _MAX_JOINT_PRICES)
    if not joint and any_sign.any():
        # A constant added to the signal moves no charger. One slot cannot show that, so set the level here.
        prices = prices + any_sign * (excess[0] - prices[0]).mean()
    result, fall = np.zeros_like(prices), np.zeros_like(prices)
    for part in [slots] if joint else slots[:, None]:
        slot, row = np.nonzero(priced[:, part].T)
        slot = part[slot]
        if not len(row):
            continue
        matrix = response.matrix(rows, row, slot, joint=joint)
        last, is_signal = prices[row, slot], any_sign[row, slot]
        target = excess[row, slot] + matrix @ last
        new = minimize(matrix + np.diag(is_signal * 1.0), target, is_signal, guess[row, slot])
        result[row, slot], fall[row, slot] = new, matrix @ (new - last)
    return result, fall
