"""One round of `exact` after another: prices out, sums in, and what follows from them."""

from dataclasses import dataclass, replace

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.chargers.planning import HASH_BUCKETS, Action, Planners, Prices, Step, Sums, point_prices
from valleyfill.grid.base import Grid
from valleyfill.methods.base import Duals, Outcome, Round, SolveOptions, describe_round, payload_bytes
from valleyfill.methods.exact.newton import Bias, Response, price_step
from valleyfill.methods.exact.slicing import cut_slices
from valleyfill.methods.exact.watch import Watch

# In flattening, the chargers' steps sum to the stride, which is free of units. It starts small, while it is
# still unknown which chargers will end at their bounds, and grows. In sharing, nothing prefers one slot to
# another, and a long stride would only throw the chargers from bound to bound. But a slight shortfall has low
# prices, so there it may grow until the highest of them moves a charger by _SHARE_REACH of its rating.
_STRIDES = {Action.FLATTEN: (4.0, 50.0), Action.SHARE: (0.7, 50.0)}
_SHARE_REACH = 0.5
_STRIDE_GROWTH = 1.3
# The part of the chargers that is assumed to come free of a bound. It rises when the prices overshoot.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 0.3, 0.001, 2.0
_SLIGHT_DAMPING = 0.02  # above this, a step that falls short was meant to
_OVERSHOOT = 1.2
# What the rounding of prices may move: the load as a part of its mean, and a limit in tolerances.
_LOAD_NOISE, _LIMIT_NOISE = 5e-5, 0.25


@dataclass(frozen=True)
class Standing:
    """How good the chargers' schedules are."""

    kw: Floats  # [point, slot]
    overstep: float  # the worst that they do to a limit, in tolerances
    shortfall_kwh: float
    objective: float  # half the sum of the squared total load


class Rounds:
    """The coordinator's state, and the three kinds of message that change it."""

    def __init__(self, grid: Grid, chargers: Planners, control: SolveOptions) -> None:
        self._grid, self._chargers, self._control = grid, chargers, control
        self.opening = chargers.begin()
        self._rating_kw = max(float(self.opening.rating_kw.sum()), 1e-9)
        self._weight = self.opening.rating_kw / self._rating_kw
        self.watch = Watch(grid, self._weight)
        self.slicing = cut_slices(self.watch.rows, self.opening.slice_rows)
        self.history: list[Round] = []
        self.loose = (0, HASH_BUCKETS)
        self.keep_next = self.accept_next = False  # flags for the next message
        self.lower_bound = 0.0
        self.margin_cost = 0.0  # the part of the objective that the margin under the limits accounts for
        self.proved_impossible = False
        # Even a point whose chargers are all at a bound in a slot may hold some that are plugged in.
        self._present = 0.01 * self.opening.rating_kw[:, None] + np.zeros_like(grid.baseline_kw)
        self._hear(self.opening.sums)
        self.restart(Action.FLATTEN)

    @property
    def total_kw(self) -> Floats:
        total: Floats = self._grid.baseline_kw + self.sums.kw.sum(axis=0)
        return total

    @property
    def standing(self) -> Standing:
        return Standing(
            self.sums.kw, self._overstep, self.sums.shortfall_kwh, float(self.total_kw @ self.total_kw) / 2
        )

    @property
    def gathering_pace(self) -> bool:
        """Whether the strides are still growing, so that a small move says little."""
        return self._stride * _STRIDE_GROWTH < self._longest_stride()

    def gap(self, objective: float) -> float:
        return max(0.0, 1 - self.lower_bound / objective) if objective > 0 else 0.0

    def restart(self, action: Action) -> None:
        """Forget the prices, and take up another aim. The schedules stay."""
        self.action = action
        self._need = self.sums.kw.sum(axis=1)  # [point] no energy is given up between restarts but in sharing
        self._prices = np.zeros((1 + len(self.watch.limits), len(self.total_kw)))
        if action == Action.FLATTEN:
            self._prices[0] = self.total_kw.mean()
        self._stride, self._damping = _STRIDES[action][0], _FIRST_DAMPING
        self._drift = np.zeros_like(self.sums.kw)  # the last move, for a stride of one
        self._bias = Bias()
        self.proved_impossible = False

    def resume(self, duals: Duals) -> None:
        """Start from an earlier plan's prices."""
        joined = self.watch.include(duals.limits)
        self._reslice()
        self._prices = np.vstack([duals.signal, duals.price[joined] * self.watch.length])

    def outcome(self, plan: Standing) -> Outcome:
        """That of a method which has converged on `plan`."""
        signal = self._prices[0] if self.action == Action.FLATTEN else self.total_kw
        duals = Duals(signal, self.watch.limits, self._prices[1:] / self.watch.length)
        return Outcome(
            tuple(self.history), gap=self.gap(plan.objective), prices=duals, slices=self.slicing.slices
        )

    def resurvey(self) -> None:
        """The grid has changed under the same schedules."""
        self.watch.survey()
        self.lower_bound = 0.0
        self._hear(self.sums)

    def step(self, least_margin: float, *, hurry: bool) -> None:
        """One round, which aims to leave `least_margin` tolerances under every limit.

        Rounds near a limit from outside. In a `hurry`, they aim as far inside as the last one was outside.
        """
        self.widen_watch()
        margin = least_margin + hurry * self.watch.in_tolerances(
            self.watch.excess(self.headroom, 0).clip(min=0)
        )
        before, before_kw = self.sums, self.total_kw
        flatten = self.action == Action.FLATTEN
        # Steps are shared out by rating when chargers meet in one load. In falling short each is on its own.
        size = self._stride / self._rating_kw if flatten else self._stride
        response = Response(
            free=size * before.free_kw,
            damping=size * self._damping * self._present,
            give=np.zeros_like(self._weight) if flatten else self._need,
            idle=before.kw <= 0,
        )
        rows = np.vstack([np.ones(len(self._weight)), self.watch.rows])
        expected = self._excess(margin) + rows @ response.carried_on(self._drift * self._stride)

        last, priced = self._prices, slice(0 if flatten else 1, None)
        self._prices, fall = np.zeros_like(last), np.zeros_like(last)
        self._prices[priced], fall[priced] = price_step(
            response, rows[priced], last[priced], (expected + self._bias.expected)[priced], signal=flatten
        )
        self._send_prices(size)
        self.margin_cost = float(np.vdot(self._prices, self._excess(margin) - self._excess(0.0)))

        fell, rise = expected - self._excess(margin), self._prices - last
        self._bias.learn(np.where((fall != 0) & (self._damping < _SLIGHT_DAMPING), fall - fell, 0))
        # How much more the chargers moved than was expected. The damping makes up for all of it at once.
        surprise = float(np.vdot(rise, fell)) / max(float(np.vdot(rise, fall)), 1e-30)
        growth = max(surprise, 4) if surprise > _OVERSHOOT else 0.7
        self._damping = min(max(self._damping * growth, _LEAST_DAMPING), _MOST_DAMPING)
        self._drift = (self.sums.kw - before.kw) / self._stride
        self._stride = min(self._stride * _STRIDE_GROWTH, self._longest_stride())
        gap = self.gap(self.standing.objective) if flatten else None
        number = len(self.history) + 1
        self.history.append(
            describe_round(self._grid, number, before_kw, self.total_kw, self.headroom, gap, self._sent)
        )
        self._control.on_round(self.history[-1])

    def probe(self) -> None:
        """Get a lower bound for the energy that the schedules now have, and move nobody."""
        self.widen_watch()
        if self.action != Action.FLATTEN:
            self.restart(Action.FLATTEN)
        self._send_prices(0.0)

    def trim(self, everywhere: Floats, by_row: Floats) -> None:
        """Have each charger give up the fraction `everywhere` [slot] + its slice @ `by_row` [row, slot]."""
        self._send(Step(0.0, action=Action.TRIM, precise=True), self.slicing.fold(everywhere, by_row))
        self.lower_bound = 0.0

    def widen_watch(self) -> None:
        if self.watch.extend(self.headroom):
            self._reslice()

    def _reslice(self) -> None:
        self.slicing = cut_slices(self.watch.rows, self.opening.slice_rows)
        self._chargers.set_slices(self.slicing.slices)
        self._bias = Bias()
        self._prices = np.pad(self._prices, ((0, 1 + len(self.watch.limits) - len(self._prices)), (0, 0)))

    def _longest_stride(self) -> float:
        first, longest = _STRIDES[self.action]
        if self.action == Action.FLATTEN:
            return longest
        highest = (self.watch.rows.T @ self._prices[1:]).max(initial=1e-9)
        return float(np.clip(_SHARE_REACH / highest, first, longest))

    def _excess(self, margin: Floats | float) -> Floats:
        return np.vstack([self.total_kw, self.watch.excess(self.headroom, margin)])

    def _send_prices(self, size: float) -> None:
        flatten = self.action == Action.FLATTEN
        # A constant added to the signal moves nobody whose energy is fixed, and costs boards precision.
        signal, duals = self._prices[0] - self._prices[0].mean(), self._prices[1:]
        prices = self.slicing.fold(signal, duals)
        meant = signal + self.watch.rows.T @ duals
        error = point_prices(self.slicing.slices, prices, precise=False) - meant
        precise = self._disturbs(size * self.sums.free_kw * error)
        if precise:
            error = point_prices(self.slicing.slices, prices, precise=True) - meant
        if self.accept_next:
            self.lower_bound = 0.0
        self._send(Step(size, action=self.action, bound=flatten, precise=precise), prices)
        if flatten:
            self._certify(meant + error, error)

    def _disturbs(self, noise_kw: Floats) -> bool:
        """Whether this much stray power [point, slot] would show beside what is still to be mended."""
        change = self.history[-1].load_change if self.history else 1.0
        on_load = np.abs(noise_kw.sum(axis=0)).max() / max(np.abs(self.total_kw).mean(), 1e-9)
        on_limits = self.watch.in_tolerances(self.watch.rows @ noise_kw).max(initial=0)
        return bool(
            on_load > max(_LOAD_NOISE, change / 4) or on_limits > max(_LIMIT_NOISE, self._overstep / 4)
        )

    def _send(self, step: Step, prices: tuple[Prices, ...]) -> None:
        step = replace(step, relaxed=self.loose, keep=self.keep_next, accept=self.accept_next)
        self.keep_next = self.accept_next = False
        self._sent = payload_bytes(step, prices)
        self._hear(self._chargers.update(step, prices))

    def _hear(self, sums: Sums) -> None:
        self.sums = sums
        self.headroom = self._grid.headroom(sums.kw)
        self._overstep = self.watch.overstep(self.headroom)
        self._present = np.maximum(self._present, sums.free_kw)

    def _certify(self, price: Floats, error: Floats) -> None:
        """Bound the optimum from below by the dual function at the prices that were just sent.

        The objective less that bound is the sum of three terms, each zero at the optimum: how far the signal
        is from the load, what the chargers would save by moving to their cheapest slots, and the price paid
        for headroom that is not used.
        """
        signal, duals, kw = self._prices[0], self._prices[1:], self.sums.kw
        energy = kw.sum(axis=1)
        saving = np.vdot(price, kw) - self.sums.cheapest + np.ptp(error, axis=1) @ energy
        unused = -np.vdot(duals, self.watch.excess(self.headroom, 0.0))
        # The level of the signal reached nobody, so it may be taken where the bound is best.
        miss = self.total_kw - signal
        miss -= miss.mean()
        bound = self.standing.objective - float(miss @ miss / 2 + saving + unused)
        # Only the last one counts: an earlier one may rest on another linear model of the AC power flow, or
        # on boards that were silent then, and could not move.
        self.lower_bound = max(bound, 0.0)
        # Farkas: even in their cheapest slots, the cars would use more headroom than there is.
        most_saved_on_load = (signal.max() - signal) @ kw.sum(axis=0)
        self.proved_impossible = bool(saving + most_saved_on_load + unused < -1e-9 * self.standing.objective)
