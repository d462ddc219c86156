"""Acts on the guard's findings in one window: it has the grids revised, and commits the cuts."""

import math
from collections.abc import Callable

import numpy as np

from valleyfill.arrays import Bools, Floats
from valleyfill.grid.base import Grid
from valleyfill.live.allocation import Allocator
from valleyfill.live.commit import Allocate
from valleyfill.live.cuts import cut_allowances, urgency_of
from valleyfill.live.metering.alarm import Alarm
from valleyfill.live.metering.charger_draw import FOLLOW_S
from valleyfill.live.metering.guard import LoadGuard
from valleyfill.live.metering.meter_monitor import nearest_slot
from valleyfill.live.site import Site, Statuses
from valleyfill.live.window_record import Allowances, WindowRecord

# Takes the first slot, the chargers that are heard, those that wait for a grant, and what to allow them.
Commit = Callable[[int, Bools, Bools, Allocate], object]


class LoadControl:
    """At each poll, call `observe`, `revise` and `cut`. Then make any plan, and call `finish`.

    Only a plan raises the cars again. So they rise at a slot's start, and not when the load first falls.
    """

    def __init__(
        self, guard: LoadGuard, site: Site, record: WindowRecord, now: Callable[[], float], commit: Commit
    ) -> None:
        self._guard, self._site, self._record, self._window = guard, site, record, record.window
        self._now, self._commit = now, commit
        self.alarm = Alarm(guard, record)
        self.wants_plan = False  # the other load, or the operator's limit, is not what was planned for
        self._cut_s = -math.inf  # when the slot under way was last cut
        self._revised_slot = -1  # the last slot before whose last plan the grids were revised
        self._overtaken = self._revised = False  # at this poll
        self._misfit_slot: int | None = None  # from this one on, the allowances await a plan or else a cut

    def observe(self, status: Statuses) -> None:
        self._guard.observe(status, self._allowed_kw(), self._now())

    def revise(self, last_plan_for: int | None, *, cars_are_short: bool) -> tuple[Grid, Grid] | None:
        """New grids: at once if the old ones are overtaken, and else just before each slot's last plan.

        `last_plan_for` is the slot whose last plan would be made now, if there is one.
        """
        guard, now_s = self._guard, self._now()
        self._overtaken, due = guard.is_overtaken(now_s), last_plan_for not in (None, self._revised_slot)
        self._revised_slot = self._revised_slot if last_plan_for is None else last_plan_for
        grids = guard.revise(now_s) if self._overtaken or due else None
        self._revised = grids is not None
        self.wants_plan |= self._revised and guard.is_worth_a_plan(now_s, cars_are_short=cars_are_short)
        return grids

    def cut(self, status: Statuses, allocator: Allocator, unsure: Bools) -> None:
        """`allocator` works from the latest grids. An `unsure` board may have come back with too much."""
        slot, self._misfit_slot = nearest_slot(self._window, self._now()), None
        if self._overtaken or (status.heard & unsure).any():
            before_kw = self._record.allowances.kw[:, slot]
            self._commit_cut(status, allocator, slot)
            cut_kw = before_kw - self._record.allowances.kw[:, slot]
            if (cut := (cut_kw > 0) & (status.wants_energy | (status.draw_kw > 0))).any():
                stopped = cut & (cut_kw == before_kw) & (status.draw_kw > 0)
                self._guard.note_cut(int(cut.sum()), int(stopped.sum()), cut_kw[cut].sum(), self._now())
                self._cut_s = self._now()
        elif self._revised and self._cut_allowances(status, allocator, self._revised_slot, status.heard):
            self.wants_plan, self._misfit_slot = True, self._revised_slot
        if self._revised:
            crowded = allocator.capacity.crowded_limits(slot)
            self._guard.note_crowded([limit.name for limit in crowded], self._now())
        self.alarm.note_poll(status, allocator.capacity, self._now())

    def puts_off_plan(self, status: Statuses, next_slot: int) -> bool:
        """After a cut the load may move again. So cars that have schedules wait for the slot's last plan, and
        others until the cut has taken effect.
        """
        scheduled = self._record.allowances.scheduled_kw[status.wants_energy, next_slot:].any(axis=1)
        in_this_slot = self._cut_s >= self._window.edges_s[next_slot] - self._window.slot_s
        return bool(self._now() < self._cut_s + FOLLOW_S or (in_this_slot and scheduled.all()))

    def note_plan(self) -> None:
        self.wants_plan = False
        self._guard.note_plan()
        self.alarm.note_plan()

    def finish(self, status: Statuses, allocator: Allocator) -> float:
        """Returns when a poll is next due, even if nothing changes by then."""
        if self._misfit_slot is not None:
            self._commit_cut(status, allocator, self._misfit_slot)
        self.alarm.note_allowances()
        self._guard.note_allowances(self._allowed_kw())
        followed_s = self._cut_s + FOLLOW_S
        return min(self._guard.due_s(self._now()), followed_s if followed_s > self._now() else math.inf)

    def _allowed_kw(self) -> Floats:
        return self._record.allowances.kw[:, nearest_slot(self._window, self._now())]

    def _commit_cut(self, status: Statuses, allocator: Allocator, first: int) -> None:
        old = self._record.allowances

        def allocate(heard: Bools) -> Allowances:
            return self._cut_allowances(status, allocator, first, heard) or old

        if allocate(status.heard) is not old:
            self._commit(first, status.heard, np.zeros_like(status.heard), allocate)
            self.wants_plan = True

    def _cut_allowances(
        self, status: Statuses, allocator: Allocator, first: int, heard: Bools
    ) -> Allowances | None:
        """None if there is nothing to cut."""
        if first >= self._window.slots:
            return None
        old, power = self._record.allowances, self._site.power_range(status, self._window)
        cars = urgency_of(status, self._record, power, self._now())
        new = cut_allowances(
            allocator.capacity, old, first, heard, allocator.fallbacks(old, heard), cars, power
        )
        return new if (new.kw < old.kw).any() or (new.fallback_kw < old.fallback_kw).any() else None
