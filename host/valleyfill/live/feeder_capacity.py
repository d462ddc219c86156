"""Whether the feeder can carry what the boards are allowed, and how to make it so.

Every allowance is checked here, whatever the method said. Arrays are [charger, slot] over the whole window.
"""

from functools import cached_property

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints, sum_by
from valleyfill.grid.base import Grid
from valleyfill.live.free_room import FreeRoom
from valleyfill.live.power_range import PowerRange
from valleyfill.live.site import Statuses
from valleyfill.methods.base import tolerances
from valleyfill.problem.limits import Limit

_ACCEPTED_VIOLATION = 0.8  # as a part of a limit's tolerance; a method stops at 0.5
_MAX_CUTS = 8
_WORST = 16  # limits, of which one cut takes account
_MAX_AMPS = 80
_TIGHTEST = 256  # limits, of which a FreeRoom keeps account
SLOPE_MARGIN = 1.2  # slopes are taken at the baseline, and grow as the voltage sags under the cars


class FeederCapacity:
    """An allowance is a ceiling, and a car may draw less. On an unbalanced feeder that can break a limit,
    because load on one phase raises the voltage of the others. So this relief is counted only for the part of
    each allowance that is `reliable`, a fraction from 0 to 1.
    """

    def __init__(self, grid: Grid, point: Ints) -> None:
        """`point` [charger] is each charger's place among the grid's points."""
        self.grid, self._point = grid, point
        self.unbalanced = grid.couples_phases
        self._tolerance = tolerances(grid)[:, None]
        self._fallbacks: dict[bytes, Floats] = {}

    def at_points(self, kw: Floats) -> Floats:
        return sum_by(self._point, kw, len(self.grid.points))

    def uncertain_headroom(self, kw: Floats, reliable: Floats) -> Floats:
        """[limit, slot] The headroom that is lost if the part of `kw` that is not reliable is not drawn."""
        if not self.unbalanced:
            return np.zeros((len(self.grid.limits), kw.shape[1]))
        return self._relief @ self.at_points(kw * (1 - reliable))

    def fits(self, kw: Floats, reliable: Floats, floor_kw: Floats) -> Bools:
        """[slot] Whether `kw` holds every limit, or leaves it no worse than `floor_kw` does."""
        headroom = self._headroom(kw, reliable)
        if not self._broken(-headroom).any():
            return np.ones(kw.shape[1], dtype=bool)
        return ~self._broken(self._least(floor_kw, reliable) - headroom)

    def broken_limits(
        self, kw: Floats, reliable: Floats, floor_kw: Floats
    ) -> dict[int, tuple[Floats, Floats]]:
        """For each slot that does not `fit`, its worst limits: their rows [limit, charger] and violations."""
        headroom = self._headroom(kw, reliable)
        if not self._broken(-headroom).any():
            return {}
        violation, found = self._least(floor_kw, reliable) - headroom, {}
        for slot in np.flatnonzero(self._broken(violation)).tolist():
            worst = self._worst(violation[:, slot])
            found[slot] = self.grid.rows(worst)[:, self._point], violation[worst, slot]
        return found

    def crowded_limits(self, slot: int) -> list[Limit]:
        """Those that are passed in this slot with no car charging, the worst first."""
        idle = self.grid.headroom(np.zeros((len(self.grid.points), len(self.grid.baseline_kw))))
        limits = (self.grid.limits[row] for row in self._worst(-idle[:, slot]))
        return [limit for limit in limits if not limit.needs_load]

    def trim(self, kw: Floats, reliable: Floats, floor_kw: Floats) -> Floats:
        """Cut `kw` towards `floor_kw` until it `fits`. Those that load a broken limit most are cut most."""
        headroom = self._headroom(kw, reliable)
        broken = self._broken(-headroom) & (kw > floor_kw).any(axis=0)
        if not broken.any():
            return kw
        least = self._least(np.where(broken, floor_kw, kw), reliable)
        kw = kw.copy()
        for attempt in range(_MAX_CUTS):
            violation = least - headroom
            if not (broken := broken & self._broken(violation)).any():
                return kw
            for slot in np.flatnonzero(broken):
                spare_kw = kw[:, slot] - floor_kw[:, slot]
                # Each further cut is deeper, in case the power flow is far from linear.
                cut_kw = self._cut(spare_kw, violation[:, slot], 1 + 0.05 * 2**attempt)
                kw[:, slot] = np.maximum(whole_watts(kw[:, slot] - cut_kw), floor_kw[:, slot])
            headroom = self._headroom(kw, reliable)
        return np.where(broken & self._broken(least - headroom), floor_kw, kw)

    def trim_in_steps(self, kw: Floats, reliable: Floats, floor_kw: Floats, power: PowerRange) -> Floats:
        """As `trim`, to powers that can be set. As few cars as possible are cut below their minimum."""
        before_kw, min_kw = kw, power.min_kw
        while True:
            kw = trimmed_kw = self.trim(kw, reliable, np.clip(min_kw, floor_kw, kw))
            if min_kw.any():
                trimmed_kw = self.trim(kw, reliable, floor_kw)
            cut_kw = (kw - trimmed_kw) * (trimmed_kw < min_kw)
            if not cut_kw.any():
                stepped_kw = np.clip(power.floor(trimmed_kw), floor_kw, before_kw)
                return np.where(trimmed_kw < before_kw, stepped_kw, before_kw)
            # In each slot, stop the cars that were cut most, until as much is freed as all the cuts came to.
            order = np.argsort(-cut_kw, axis=0, kind="stable")
            freed_kw = np.take_along_axis((kw - floor_kw) * (cut_kw > 0), order, axis=0)
            stops = np.zeros(kw.shape, dtype=bool)
            np.put_along_axis(stops, order, freed_kw.cumsum(axis=0) - freed_kw < cut_kw.sum(axis=0), axis=0)
            kw = np.where(stops & (cut_kw > 0), floor_kw, kw)

    def free_room(self, kw: Floats, reliable: Floats) -> FreeRoom:
        headroom = self._headroom(kw, reliable)
        tightest = np.argsort((headroom / self._tolerance).min(axis=1), kind="stable")[:_TIGHTEST]
        sagging = [self.grid.limits[limit].is_drop and not self.grid.linear for limit in tightest]
        rows = self.grid.rows(tightest) * np.where(sagging, SLOPE_MARGIN, 1)[:, None]
        # Rounding may use a part of the tolerance, or a car that just fits would be turned away.
        return FreeRoom(
            (headroom + _ACCEPTED_VIOLATION / 2 * self._tolerance)[tightest], rows[:, self._point]
        )

    def fallbacks(self, six_amps_kw: Floats, max_kw: Floats, held_kw: Floats) -> Floats:
        """[charger] Currents that the feeder carries in every slot, all at once and beside `held_kw`.

        All get the same whole amps, up to their rating. Where 6 A does not fit for all, it goes to as many
        as it does fit for, beginning with those that load the feeder least, and the others get nothing.
        """
        key = six_amps_kw.tobytes() + max_kw.tobytes() + held_kw.tobytes()
        if key not in self._fallbacks:
            self._fallbacks[key] = self._find_fallbacks(six_amps_kw, max_kw, held_kw)
        return self._fallbacks[key]

    def _find_fallbacks(self, six_amps_kw: Floats, max_kw: Floats, held_kw: Floats) -> Floats:
        everywhere = np.ones(len(self.grid.baseline_kw))
        held = np.outer(held_kw, everywhere)
        order = self._lightest_first(six_amps_kw)
        rank = np.argsort(order)

        def choice(step: int) -> Floats:
            """The first steps each give 6 A to one more charger, and the later ones 1 A more to all."""
            amps = 6 + max(step - len(order), 0)
            level_kw = np.minimum(six_amps_kw * amps / 6, np.maximum(max_kw, six_amps_kw))
            return whole_watts(level_kw * (rank < step))

        fitting, too_many = 0, len(order) + _MAX_AMPS - 5
        while too_many - fitting > 1:
            step = (fitting + too_many) // 2
            if self.fits(held + np.outer(choice(step), everywhere), 0 * held, held).all():
                fitting = step
            else:
                too_many = step
        return choice(fitting)

    def _lightest_first(self, kw: Floats) -> Ints:
        """The chargers, sorted by the share of the tightest limits' headroom that each would use at `kw`."""
        idle = self.grid.headroom(np.zeros((len(self.grid.points), len(self.grid.baseline_kw))))
        full = self.grid.headroom(self.at_points(np.outer(kw, np.ones(idle.shape[1]))))
        scarcest = np.argsort((full / self._tolerance).min(axis=1))[:64]
        left = np.maximum(idle.min(axis=1, keepdims=True), self._tolerance)[scarcest]
        share = (self.grid.rows(scarcest) / left).max(axis=0, initial=0)
        return np.argsort(share[self._point] * kw, kind="stable")

    def _cut(self, spare_kw: Floats, violation: Floats, depth: float) -> Floats:
        """[charger] What to take off in one slot, so that its worst limits hold, one after another."""
        worst, cut_kw = self._worst(violation), np.zeros_like(spare_kw)
        for row, lacking in zip(
            self.grid.rows(worst).clip(min=0)[:, self._point], violation[worst], strict=True
        ):
            left_kw = spare_kw - cut_kw
            if (effect := row**2 @ left_kw) > 0:
                cut_kw += left_kw * (row * (depth * lacking - row @ cut_kw) / effect).clip(0, 1)
        return cut_kw

    def _worst(self, violation: Floats) -> Ints:
        """The limits that are most broken in one slot."""
        worst = np.argsort(-violation / self._tolerance[:, 0])[:_WORST]
        return worst[violation[worst] > 0]

    def _headroom(self, kw: Floats, reliable: Floats) -> Floats:
        return self.grid.headroom(self.at_points(kw)) - self.uncertain_headroom(kw, reliable)

    def _least(self, floor_kw: Floats, reliable: Floats) -> Floats:
        return np.minimum(self._headroom(floor_kw, reliable), 0)

    def _broken(self, violation: Floats) -> Bools:
        broken: Bools = np.any(violation > _ACCEPTED_VIOLATION * self._tolerance, axis=0)
        return broken

    @cached_property
    def _relief(self) -> Floats:
        """[limit, point] The headroom that one more kW at a point gives."""
        rows = self.grid.rows(np.arange(len(self.grid.limits)))
        return np.where(rows < 0, -SLOPE_MARGIN * rows, 0)


def reliable_share(status: Statuses) -> Floats:
    """[charger] 1 where a car can be counted on to follow its schedule, and else 0."""
    return (status.wants_energy & ~status.draws_less & ~status.fault).astype(np.float64)


def whole_watts(kw: Floats) -> Floats:
    """Rounded down to the whole watts that boards keep, allowing for floating-point error."""
    watts: Floats = np.floor(1000 * kw.clip(min=0) + 0.1)
    return watts / 1000
