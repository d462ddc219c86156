"""Controls one window, a poll at a time. It decides what is due, and when.

All that must be remembered is in the window's record. Anything else that a coordinator holds may be lost at
any moment, and a new coordinator on the same record begins by planning afresh.
"""

import math
from dataclasses import replace

import numpy as np

from valleyfill.arrays import Bools
from valleyfill.grid.base import Grid
from valleyfill.live.allocation import Allocator
from valleyfill.live.arrivals import Arrivals
from valleyfill.live.commit import Allocate, commit_allowances
from valleyfill.live.demand import cars_demand
from valleyfill.live.feeder_capacity import FeederCapacity, reliable_share
from valleyfill.live.metering.adjusted_grid import AdjustedGrid
from valleyfill.live.metering.alarm import AlarmedOptions, AlarmRang
from valleyfill.live.metering.guard import LoadGuard
from valleyfill.live.metering.load_control import LoadControl
from valleyfill.live.occupancy import Occupancy
from valleyfill.live.power_range import PowerRange
from valleyfill.live.replanning import Proposal, make_replanner
from valleyfill.live.rounding import NEGLIGIBLE, Demand, delivered
from valleyfill.live.site import Site, Statuses
from valleyfill.live.slot_allocation import SlotChanges, change_slot
from valleyfill.live.slot_control import SlotControl
from valleyfill.live.window_record import Allowances, WindowRecord
from valleyfill.methods.base import SolveOptions

_MIN_LEAD_S = 60  # the last plan for a slot is begun this long before it, or earlier if plans are slow
_MAX_PLANS_A_SLOT = 3  # each one writes to the boards' flash


class Coordinator:
    """`options` are those of each re-plan, and `options.now` is the run's clock.

    With the `method` "uncontrolled", every car may draw what it likes, to show what that would do.
    `set_grids` must be called before the first step. If there is a `guard`, its grids then replace those.
    """

    def __init__(
        self,
        site: Site,
        record: WindowRecord,
        options: SolveOptions,
        method: str,
        guard: LoadGuard | None = None,
    ) -> None:
        self._site, self._record, self._options, self._method = site, record, options, method
        self._load_control = LoadControl(guard, site, record, options.now, self._commit) if guard else None
        if self._load_control:
            self._options = AlarmedOptions(**vars(options), breaks_off=self._load_control.alarm.breaks_off)
        self._window, self._now = record.window, options.now
        self._occupancy = Occupancy(site, record)
        self._arrivals = Arrivals(len(site.ids))
        self._slot_control = SlotControl(record, self._arrivals)
        self._spare_kw = np.zeros((len(site.ids), 2))  # as last heard, beside a schedule and in place of one
        self._unsure = np.ones(len(site.ids), dtype=bool)  # the charger may not hold what the record says
        self._spare_outdated = False  # the schedules still suit, but the room beside them must be shared anew
        self._ahead = False  # a car will fill up before its schedule ends
        self._review_slot = math.inf  # see Proposal
        self._planned_slots: list[int] = []  # the slots before which the last few re-plans were made
        self._plan_s = 0.0  # how long the last of them took
        self._metered_slot: int | None = None
        self._due_s = math.inf

    def set_grids(self, grid: Grid, whole_day: Grid) -> None:
        """Work from a new forecast of the baseline. The fallbacks must fit in every slot of `whole_day`."""
        self._whole_day = FeederCapacity(whole_day, self._site.point)
        self._use_grids(grid, whole_day)
        self._outdated = True  # the plan no longer suits the cars or the grid

    @property
    def grid(self) -> Grid:
        """The feeder under the other load that is assumed now. Its limits are the feeder's own."""
        grid = self._capacity.grid
        return grid.feeder_grid if isinstance(grid, AdjustedGrid) else grid

    def step(self) -> Statuses:
        """Poll the chargers, and do what is due."""
        now_s = self._now()
        status, control = self._poll(now_s), self._load_control
        if control:
            control.observe(status)
        if control and now_s < self._window.end_s and self._method != "uncontrolled":
            next_slot, short = self._slots_at(now_s)[1], self._slot_control.short & status.wants_energy
            last_plan_for = next_slot if self._plan_is_last(next_slot, now_s) else None
            if grids := control.revise(last_plan_for, cars_are_short=bool(short.any())):
                self._use_grids(*grids)
            control.cut(status, self._allocator, self._unsure)
        self._act(status, now_s)
        if control:
            self._due_s = min(self._due_s, control.finish(status, self._allocator))
        return status

    def alarm_rings(self) -> bool:
        """Whether the readings call for a step at once. It is quick, and asks no charger."""
        return bool(self._load_control and self._load_control.alarm.rings(self._now()))

    def next_due_s(self) -> float:
        """When there is next something to do within a slot, even if no charger has news by then."""
        return self._due_s

    def close(self, now_s: float) -> None:
        """Read the meters once more. The chargers keep their schedules."""
        self._poll(now_s)
        self._record.store_meters(self._site.read_meters(self._window), now_s)
        self._replanner.measure_boards()

    def _act(self, status: Statuses, now_s: float) -> None:
        window, (slot, next_slot) = self._window, self._slots_at(now_s)
        self._due_s = math.inf
        if 0 <= slot < window.slots and slot != self._metered_slot:
            self._metered_slot = slot
            self._record.store_meters(self._site.read_meters(window), now_s)
            self._record.update_progress(slots_watched=self._record.progress.slots_watched + 1)
        if slot >= window.slots or not status.heard.any():
            return
        if self._method == "uncontrolled":
            self._allow_everything(status, max(slot, 0))
            return
        if len(new := self._arrivals.find_new(status)):
            needs = self._replanner.query_needs(new, max(slot, 0), now_s)
            max_kw = self._site.power_range(status, window).max_kw[:, 0]
            self._arrivals.admit(needs, max(slot, 0), self._record.allowances, max_kw)
        if slot >= 0:
            self._slot_control.note_poll(status, slot, now_s)
        if 0 <= slot < next_slot and (
            changes := self._slot_control.changes(status, slot, self._unsure, now_s)
        ):
            self._change_slot(status, changes, now_s)
        if next_slot < window.slots and self._plan_is_due(status, next_slot, now_s):
            self._replan(status, next_slot, now_s)
        elif next_slot < window.slots and self._spare_outdated and not self._outdated:
            self._share_spare_room(status, max(next_slot, 0))
        self._due_s = self._slot_control.due_s(status, max(slot, 0), now_s)

    def _use_grids(self, grid: Grid, whole_day: Grid) -> None:
        if whole_day is not self._whole_day.grid:
            self._whole_day = FeederCapacity(whole_day, self._site.point)
        self._capacity = FeederCapacity(grid, self._site.point)
        self._allocator = Allocator(self._capacity, self._whole_day, self._site)
        self._replanner = make_replanner(self._method, self._site, self._record, self._capacity)
        self._slot_control.set_capacity(self._capacity)

    def _slots_at(self, now_s: float) -> tuple[int, int]:
        """The slot under way, and the first of which no time has passed."""
        position = (now_s - self._window.start_s) / self._window.slot_s
        return math.floor(position + 1e-9), math.ceil(position - 1e-9)

    def _poll(self, now_s: float) -> Statuses:
        status = self._site.poll(self._window, now_s)
        self._occupancy.update(status, now_s)
        # On an unbalanced feeder, the plan may rely on the load of a charger that has now gone silent.
        self._outdated |= self._capacity.unbalanced and bool((~status.heard & ~self._unsure).any())
        forgot = np.abs(status.fallback_kw - self._record.allowances.fallback_kw) > 1e-3
        self._unsure |= ~status.heard | status.restarted | forgot
        self._outdated |= bool((status.heard & ((status.stale & status.wants_energy) | self._unsure)).any())
        spare_kw = status.spare_kw[:, None] * np.column_stack([status.wants_energy, ~status.wants_energy])
        if (spare_kw > self._spare_kw).any() or (status.stale & ~status.wants_energy).any():
            self._spare_outdated = True
            self._outdated |= self._worth_a_plan(status, now_s)
        self._spare_kw[status.heard] = spare_kw[status.heard]
        return status

    def _worth_a_plan(self, status: Statuses, now_s: float) -> bool:
        """Whether the cars that have schedules could gain from a change among those that have none.

        A plan that is not needed may only lose what the rounding of the last one had found room for.
        """
        coming_kw = self._record.allowances.scheduled_kw[status.stale][:, self._window.edges_s[:-1] >= now_s]
        frees_slots = ((coming_kw > 0).sum(axis=1) > 1).any()
        wants_more = (status.wants_energy & (self._slot_control.short | (status.spare_kw > 0))).any()
        return bool(frees_slots or wants_more or self._capacity.unbalanced)

    def _change_slot(self, status: Statuses, changes: SlotChanges, now_s: float) -> None:
        old, power = self._record.allowances, self._site.power_range(status, self._window)
        waiting = (changes.urgent_kw > 0) | (changes.spare_kw > 0)  # a grant lets a new car use its allowance
        holding = self._commit(
            changes.slot,
            status.heard,
            waiting,
            lambda heard: change_slot(self._capacity, old, heard, changes, power),
        )
        changed = self._slot_control.note_change(changes, holding, old.kw[:, changes.slot], now_s)
        self._outdated |= bool((changed & status.wants_energy).any())
        # A trial only puts a car ahead, which matters where another phase relies on its last slot.
        self._ahead |= self._capacity.unbalanced and bool(changes.spare_kw.any())

    def _plan_is_due(self, status: Statuses, next_slot: int, now_s: float) -> bool:
        """The next slot is planned when something first changes, and again just before it if need be."""
        made, control = self._planned_slots.count(next_slot), self._load_control
        if not self._plan_is_last(next_slot, now_s):
            return self._outdated and not made and not (control and control.puts_off_plan(status, next_slot))
        wanted = self._outdated or self._ahead or bool(control and control.wants_plan)
        return (wanted or (next_slot >= self._review_slot and not made)) and made < _MAX_PLANS_A_SLOT

    def _plan_is_last(self, next_slot: int, now_s: float) -> bool:
        left_s = self._window.start_s + next_slot * self._window.slot_s - now_s
        return left_s < min(max(_MIN_LEAD_S, 3 * self._plan_s), self._window.slot_s / 2)

    def _replan(self, status: Statuses, next_slot: int, now_s: float) -> None:
        first, slot_s = max(next_slot, 0), self._window.slot_s
        began_s, start_s = self._now(), self._window.edges_s[first]
        # The deadline leaves the method time to finish safely, and the coordinator time to commit.
        deadline_s = began_s + np.clip(0.7 * (start_s - began_s), slot_s / 4, slot_s)
        try:
            proposal = self._replanner.propose(
                status, first, replace(self._options, deadline_s=deadline_s), now_s
            )
        except AlarmRang:
            return  # the clock hears the alarm too, and the plan is still due after the cut
        self._planned_slots = [*self._planned_slots[-_MAX_PLANS_A_SLOT:], next_slot]
        if self._options.interrupt.is_set():
            return  # the plan that the chargers have is better than half of one
        late = bool(self._now() > start_s)
        first += late  # a slot that has begun keeps what it had

        holding, demand, power = self._grant(status, first, proposal, status.stale | status.wants_energy)
        granted = delivered(self._record.allowances.scheduled_kw, demand, power)[:, first:].sum(axis=1)
        self._slot_control.note_plan(short=granted < demand.need - NEGLIGIBLE)
        self._arrivals.planned(holding, first)
        if self._load_control:
            self._load_control.note_plan()
        self._outdated = late or bool((status.heard & ~holding).any())
        self._review_slot, self._ahead, self._plan_s = proposal.review_slot, False, self._now() - began_s

    def _share_spare_room(self, status: Statuses, first: int) -> None:
        """The cars that want energy keep their schedules, and no board plans."""
        kept_kw = self._record.allowances.scheduled_kw * status.wants_energy[:, None]
        self._grant(status, first, Proposal(status.heard, kept_kw, 0 * kept_kw), status.stale)

    def _grant(
        self, status: Statuses, first: int, proposal: Proposal, waiting: Bools
    ) -> tuple[Bools, Demand, PowerRange]:
        """Commits a proposal. Returns the chargers that hold their part of it, and what it was rounded by."""
        old, power = self._record.allowances, self._site.power_range(status, self._window)
        demand, power = cars_demand(status, proposal, self._arrivals.departure_slots, power, self._window)

        def allocate(heard: Bools) -> Allowances:
            return self._allocator.from_plan(old, first, heard, reliable_share(status) * heard, demand, power)

        self._spare_outdated = False
        return self._commit(first, proposal.heard, waiting, allocate), demand, power

    def _allow_everything(self, status: Statuses, slot: int) -> None:
        max_kw = self._site.max_kw
        kw, no_lease = np.outer(max_kw, np.ones(self._window.slots)), np.zeros(len(max_kw), np.intp)
        self._commit(slot, status.heard, self._unsure, lambda _: Allowances(kw, no_lease, max_kw))

    def _commit(self, first: int, heard: Bools, waiting: Bools, allocate: Allocate) -> Bools:
        holding = commit_allowances(self._site, self._record, first, heard, self._unsure, waiting, allocate)
        self._unsure = (self._unsure | heard) & ~holding
        return holding
