"""The rounds of `exact`: it sends prices, receives the chargers' sums, and bounds the optimum from below."""

from dataclasses import dataclass, replace

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.chargers.planning import HASH_BUCKETS, Action, Planners, Prices, Step, Sums
from valleyfill.chargers.price_rounding import point_prices
from valleyfill.grid.base import Grid
from valleyfill.methods.base import Duals, Outcome, Round, SolveOptions, describe_round, payload_bytes
from valleyfill.methods.exact.active_set import ActiveSet
from valleyfill.methods.exact.newton import BiasCorrection, PriceResponse, price_step
from valleyfill.methods.exact.slicing import cut_slices

# The first and the largest step scale, which has no unit. In flattening, it is the sum of the chargers' step
# sizes. It starts small, while it is unknown which chargers will end at their bounds, and grows. In sharing
# out a shortfall, no slot is preferred, so a large step would only throw the chargers from bound to bound.
# There it grows only until the highest price moves a charger by _MAX_SHARE_MOVE of its rating.
_STEP_SCALES = {Action.FLATTEN: (4.0, 50.0), Action.SHARE: (0.7, 50.0)}
_MAX_SHARE_MOVE = 0.5
_STEP_GROWTH = 1.3
# The damping is the fraction of the chargers that is assumed to leave a bound. It rises after an overshoot.
_FIRST_DAMPING, _MIN_DAMPING, _MAX_DAMPING = 0.3, 0.001, 2.0
_SLIGHT_DAMPING = 0.02  # above this, the damping explains a short step, so no bias is learned from it
_OVERSHOOT = 1.2
# How far 16-bit prices may disturb the load, as a fraction of its mean, and a limit, in tolerances.
_LOAD_NOISE, _LIMIT_NOISE = 5e-5, 0.25


@dataclass(frozen=True)
class Iterate:
    """The chargers' schedules after some round, and how good they are."""

    kw: Floats  # [point, slot]
    violation: float  # the worst of any limit, in tolerances
    shortfall_kwh: float
    objective: float


class PriceIteration:
    """The coordinator's state. `step`, `certify` and `trim` each exchange one message with the chargers."""

    def __init__(self, grid: Grid, chargers: Planners, options: SolveOptions) -> None:
        self._grid, self._chargers, self._options = grid, chargers, options
        self._objective = options.objective
        self.initial = chargers.begin()
        self._rating_kw = max(float(self.initial.rating_kw.sum()), 1e-9)
        self._weight = self.initial.rating_kw / self._rating_kw
        self.active = ActiveSet(grid, self._weight)
        self.slicing = cut_slices(self.active.rows, self.initial.slice_rows)
        self.history: list[Round] = []
        self.relaxed = (0, HASH_BUCKETS)  # the range of hash buckets whose chargers ignore their minimum rate
        self.keep_next = self.accept_next = False  # Step.keep and Step.accept of the next message
        self.lower_bound = 0.0
        self.margin_cost = 0.0  # how much the headroom that the rounds aim for adds to the objective
        self.proved_impossible = False
        # [point, slot] An estimate: the most that was ever free there, and at least 1% of the ratings.
        self._plugged_kw = 0.01 * self.initial.rating_kw[:, None] + np.zeros_like(grid.baseline_kw)
        self._receive(self.initial.sums)
        self.restart(Action.FLATTEN)

    @property
    def total_kw(self) -> Floats:
        total: Floats = self._grid.baseline_kw + self.sums.kw.sum(axis=0)
        return total

    @property
    def iterate(self) -> Iterate:
        objective = self._objective.value(self.total_kw)
        return Iterate(self.sums.kw, self._violation, self.sums.shortfall_kwh, objective)

    @property
    def step_is_growing(self) -> bool:
        """While it is, a small move is no sign of convergence."""
        return self._step_scale * _STEP_GROWTH < self._largest_step_scale()

    def gap(self, objective: float) -> float:
        return max(0.0, 1 - self.lower_bound / objective) if objective > 0 else 0.0

    def restart(self, action: Action) -> None:
        """Reset the prices, and go on from the present schedules with this action."""
        self.action = action
        self._need = self.sums.kw.sum(axis=1)  # [point] the energy, in kW x slots, that sharing starts from
        self._prices = np.zeros((1 + len(self.active.limits), len(self.total_kw)))
        if action == Action.FLATTEN:
            self._prices[0] = self._objective.gradient(self.total_kw).mean()
        self._step_scale, self._damping = _STEP_SCALES[action][0], _FIRST_DAMPING
        self._last_move = np.zeros_like(self.sums.kw)  # [point, slot] for a step scale of 1
        self._bias = BiasCorrection()
        self.proved_impossible = False

    def restore_damping(self) -> None:
        """Keep the next price step short, as is needed while chargers are choosing their slots.

        Where all are at their minimum rate, no price moves them. An undamped step would raise it without
        bound, and the chargers that choose next would then all crowd into the same few other slots.
        """
        self._damping = max(self._damping, _FIRST_DAMPING)

    def resume(self, duals: Duals) -> None:
        """Start from an earlier plan's prices."""
        joined = self.active.include(duals.limits)
        self._reslice()
        self._prices = np.vstack([duals.signal, duals.price[joined] * self.active.length])

    def outcome(self, plan: Iterate) -> Outcome:
        """The outcome if the method has converged on `plan`."""
        signal = self._prices[0] if self.action == Action.FLATTEN else self._objective.gradient(self.total_kw)
        duals = Duals(signal, self.active.limits, self._prices[1:] / self.active.length)
        gap = self.gap(plan.objective)
        return Outcome(tuple(self.history), gap=gap, prices=duals, slices=self.slicing.slices)

    def reread_grid(self, *, use_load: bool) -> None:
        """Measure the same schedules again, after a change to the grid or to what is asked of it."""
        self.active.read_baseline(use_load=use_load)
        self.lower_bound = 0.0
        self._receive(self.sums)

    def step(self, least_margin: float, *, urgent: bool) -> None:
        """One round, which aims to leave `least_margin` tolerances of headroom at every limit.

        Rounds approach a limit from beyond it. An `urgent` one adds the present violation to its margin.
        """
        self.extend_active_set()
        outside = self.active.in_tolerances(self.active.excess(self.headroom, 0).clip(min=0))
        margin = least_margin + urgent * outside
        before, before_kw = self.sums, self.total_kw
        flatten = self.action == Action.FLATTEN
        # In flattening, all chargers act on one total load, so they divide the step among them by rating.
        size = self._step_scale / self._rating_kw if flatten else self._step_scale
        response = PriceResponse(
            free=size * before.free_kw,
            damping=size * self._damping * self._plugged_kw,
            shortfall_slope=np.zeros_like(self._weight) if flatten else self._need,
            idle=before.kw <= 0,
        )
        rows = np.vstack([np.ones(len(self._weight)), self.active.rows])
        expected = self._excess(margin) + rows @ response.expected_move(self._last_move * self._step_scale)

        last, priced = self._prices, slice(0 if flatten else 1, None)
        self._prices, fall = np.zeros_like(last), np.zeros_like(last)
        self._prices[priced], fall[priced] = price_step(
            response, rows[priced], last[priced], (expected + self._bias.expected)[priced], signal=flatten
        )
        self._send_prices(size)
        self.margin_cost = float(np.vdot(self._prices, self._excess(margin) - self._excess(0.0)))

        actual_fall, rise = expected - self._excess(margin), self._prices - last
        self._bias.learn(np.where((fall != 0) & (self._damping < _SLIGHT_DAMPING), fall - actual_fall, 0))
        # The ratio of the chargers' actual response to the predicted one. The damping grows by at least that.
        overshoot = float(np.vdot(rise, actual_fall)) / max(float(np.vdot(rise, fall)), 1e-30)
        growth = max(overshoot, 4) if overshoot > _OVERSHOOT else 0.7
        self._damping = min(max(self._damping * growth, _MIN_DAMPING), _MAX_DAMPING)
        self._last_move = (self.sums.kw - before.kw) / self._step_scale
        self._step_scale = min(self._step_scale * _STEP_GROWTH, self._largest_step_scale())
        gap = self.gap(self.iterate.objective) if flatten else None
        number = len(self.history) + 1
        round_ = describe_round(self._grid, number, before_kw, self.total_kw, self.headroom, self._sent_bytes)
        self.history.append(replace(round_, gap=gap))
        self._options.on_round(self.history[-1])

    def certify(self) -> None:
        """Get a lower bound for the energy that the schedules now have, without moving any charger."""
        self.extend_active_set()
        if self.action != Action.FLATTEN:
            self.restart(Action.FLATTEN)
        self._send_prices(0.0)

    def trim(self, everywhere: Floats, by_row: Floats) -> None:
        """Have each charger give up the fraction `everywhere` [slot] + its slice @ `by_row` [row, slot]."""
        self._send(Step(0.0, action=Action.TRIM, precise=True), self.slicing.group_prices(everywhere, by_row))
        self.lower_bound = 0.0

    def extend_active_set(self) -> None:
        if self.active.extend(self.headroom):
            self._reslice()

    def _reslice(self) -> None:
        self.slicing = cut_slices(self.active.rows, self.initial.slice_rows)
        self._chargers.set_slices(self.slicing.slices)
        self._bias = BiasCorrection()
        self._prices = np.pad(self._prices, ((0, 1 + len(self.active.limits) - len(self._prices)), (0, 0)))

    def _largest_step_scale(self) -> float:
        first, largest = _STEP_SCALES[self.action]
        if self.action == Action.FLATTEN:
            return largest
        highest = (self.active.rows.T @ self._prices[1:]).max(initial=1e-9)
        return float(np.clip(_MAX_SHARE_MOVE / highest, first, largest))

    def _excess(self, margin: Floats | float) -> Floats:
        """[row, slot] The marginal cost of the load, and then the excess of each active limit."""
        return np.vstack([self._objective.gradient(self.total_kw), self.active.excess(self.headroom, margin)])

    def _send_prices(self, size: float) -> None:
        flatten = self.action == Action.FLATTEN
        # A constant added to the signal moves no charger whose energy is fixed, but costs precision.
        signal, duals = self._prices[0] - self._prices[0].mean(), self._prices[1:]
        prices = self.slicing.group_prices(signal, duals)
        intended = signal + self.active.rows.T @ duals
        error = point_prices(self.slicing.slices, prices, precise=False) - intended
        precise = self._is_too_noisy(size * self.sums.free_kw * error)
        if precise:
            error = point_prices(self.slicing.slices, prices, precise=True) - intended
        if self.accept_next:
            self.lower_bound = 0.0
        self._send(Step(size, action=self.action, bound=flatten, precise=precise), prices)
        if flatten:
            self._update_bound(intended + error, error)

    def _is_too_noisy(self, noise_kw: Floats) -> bool:
        """Whether this much power [point, slot] from rounded prices matters beside the remaining error."""
        change = self.history[-1].load_change if self.history else 1.0
        on_load = np.abs(noise_kw.sum(axis=0)).max() / max(np.abs(self.total_kw).mean(), 1e-9)
        on_limits = self.active.in_tolerances(self.active.rows @ noise_kw).max(initial=0)
        allowed_on_limits = max(_LIMIT_NOISE, self._violation / 4)
        return bool(on_load > max(_LOAD_NOISE, change / 4) or on_limits > allowed_on_limits)

    def _send(self, step: Step, prices: tuple[Prices, ...]) -> None:
        step = replace(step, relaxed=self.relaxed, keep=self.keep_next, accept=self.accept_next)
        self.keep_next = self.accept_next = False
        self._sent_bytes = payload_bytes(step, prices)
        self._receive(self._chargers.update(step, prices))

    def _receive(self, sums: Sums) -> None:
        self.sums = sums
        self.headroom = self._grid.headroom(sums.kw)
        self._violation = self.active.violation(self.headroom)
        self._plugged_kw = np.maximum(self._plugged_kw, sums.free_kw)

    def _update_bound(self, price: Floats, error: Floats) -> None:
        """Bound the optimum from below by the dual function at the prices that were just sent.

        The objective less that bound is the sum of three terms, each zero at the optimum: how far the signal
        is from the marginal cost, what the chargers would save by moving to their cheapest slots, and the
        price of the headroom that is not used.
        """
        signal, duals, kw = self._prices[0], self._prices[1:], self.sums.kw
        energy = kw.sum(axis=1)
        saving = np.vdot(price, kw) - self.sums.cheapest + np.ptp(error, axis=1) @ energy
        unused = -np.vdot(duals, self.active.excess(self.headroom, 0.0))
        # The signal's mean was not sent, so the one that gives the best bound may be assumed.
        residual = self._objective.gradient(self.total_kw) - signal
        residual -= residual.mean()
        bound = self.iterate.objective - float(residual @ residual / 2 + saving + unused)
        # Only the last bound counts: an earlier one may rest on another linear model of the AC power flow, or
        # on boards that were silent then, and could not move.
        self.lower_bound = max(bound, 0.0)
        # Farkas' lemma: no plan exists if even the cheapest schedules use more priced headroom than there is.
        most_saved_on_load = (signal.max() - signal) @ kw.sum(axis=0)
        self.proved_impossible = bool(saving + most_saved_on_load + unused < -1e-9 * self.iterate.objective)
