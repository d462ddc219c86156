"""Has the chargers plan. Nothing here reaches a car: the result has yet to be checked and committed."""

import logging
import math
import time
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints
from valleyfill.chargers.planning import Planners, Schedules
from valleyfill.errors import ValleyfillError
from valleyfill.live.arrivals import ReportedNeeds
from valleyfill.live.early_charging import EarlyCharging
from valleyfill.live.event_log import log_event
from valleyfill.live.expected_cars import expected_cars
from valleyfill.live.expected_load import share_valley
from valleyfill.live.feeder_capacity import FeederCapacity, reliable_share
from valleyfill.live.needs import Needs, PresentCars
from valleyfill.live.remaining_window import RemainingGrid
from valleyfill.live.rounding import last_slots
from valleyfill.live.site import Site, Statuses
from valleyfill.live.sorted_charging import SORT_KEYS, SortKey, sorted_rates_kw
from valleyfill.live.window_record import WindowRecord
from valleyfill.methods import exact
from valleyfill.methods.base import Duals, Outcome, SolveOptions
from valleyfill.wording import counted

_TOLERANCE = 1e-3  # of the load's flatness, not of the limits; the next arrival moves it by more
_REVIEW_S = 7200  # the longest that a plan holds while cars are expected
_NOTICEABLE = 0.05  # the expected load from which it matters that no car comes, as a share of the mean load


@dataclass(frozen=True)
class Proposal:
    heard: Bools  # [charger] it planned to the end, or has nothing to plan
    kw: Floats  # [charger, slot] over the whole window
    full_rate_kw: Floats  # [charger, slot] each car's whole need, drawn as fast as possible
    review_slot: float = math.inf  # a new plan is due for this slot, even if no charger has news by then


class _Plan(NamedTuple):
    outcome: Outcome
    schedules: Schedules
    review_slot: float  # see Proposal


def make_replanner(method: str, site: Site, record: WindowRecord, capacity: FeederCapacity) -> "Replanner":
    if method in SORT_KEYS:
        return _SortingReplanner(site, record, capacity, SORT_KEYS[method])
    return Replanner(site, record, capacity)


class Replanner:
    """Boards that cannot plan count as silent: one bad board must not end the window for the others."""

    def __init__(self, site: Site, record: WindowRecord, capacity: FeederCapacity) -> None:
        self._site, self._record, self._capacity = site, record, capacity
        self._window = record.window
        self._last_prices: Duals | None = None
        self._last_first = 0  # the slot in which those prices begin

    def query_needs(self, chargers: Ints, slot: int, now_s: float) -> ReportedNeeds:
        """Asks these chargers for the schedules that show their needs, and puts each need in the journal."""
        record = self._record
        try:
            _, planners = self._site.planners(self._window, slot, chargers)
            planners.begin()
            schedules = planners.finish()
        except ValleyfillError as error:
            log_event(logging.WARNING, self._window, now_s, str(error))
            return ReportedNeeds(chargers[:0], np.zeros((0, 1)), np.zeros((0, 1)))
        answered, rows = self._answered(schedules)
        full_kw = schedules.uncontrolled_kw[rows]
        record.store_stays(
            {
                charger: replace(stay, need_kwh=kw.sum() * self._window.slot_hours, max_kw=kw.max())
                for charger, kw in zip(answered.tolist(), full_kw, strict=True)
                if not (stay := record.stays[charger][-1]).need_kwh
            }
        )
        return ReportedNeeds(answered, schedules.kw[rows], full_kw)

    def propose(self, status: Statuses, first: int, options: SolveOptions, now_s: float) -> Proposal:
        """Schedules from slot `first` on, started from the present ones and the last prices."""
        old, wanting = self._record.allowances, np.flatnonzero(status.wants_energy)
        heard, plan_kw = status.heard & ~status.wants_energy, np.zeros_like(old.kw)
        if not len(wanting):
            return Proposal(heard, plan_kw, plan_kw)
        began = time.monotonic()
        try:
            planning, planners = self._site.planners(
                self._window, first, wanting, old.scheduled_kw[wanting, first:]
            )
            grid = self._remaining_grid(status, planning, first)
            outcome, schedules, review_slot = self._plan(status, planners, grid, options)
        except ValleyfillError as error:
            log_event(logging.WARNING, self._window, now_s, f"{error}. The last schedules stand")
            return Proposal(heard, plan_kw, plan_kw)
        planned, rows = self._answered(schedules)
        heard[planned], plan_kw[planned, first:] = True, schedules.kw[rows]
        full_rate_kw = np.zeros_like(plan_kw)
        full_rate_kw[planned, first:] = schedules.uncontrolled_kw[rows]
        if not options.interrupt.is_set():
            self._record_progress(len(planned), outcome, planners, time.monotonic() - began, now_s)
        return Proposal(heard, plan_kw, full_rate_kw, review_slot)

    def measure_boards(self) -> None:
        """Extend the figures of the largest re-plan to all boards, and to the whole window's heap."""
        if boards := self._record.progress.boards:
            _, planners = self._site.planners(
                self._window, self._window.slots - 1, np.arange(len(self._site.ids))
            )
            if figures := planners.figures():
                self._record.update_progress(
                    boards=asdict(figures) | {"bytes_per_round": boards["bytes_per_round"]}
                )

    def _plan(
        self, status: Statuses, planners: Planners, grid: RemainingGrid, options: SolveOptions
    ) -> _Plan:
        first, slots = grid.first_slot, max(round(_REVIEW_S / self._window.slot_s), 1)
        expected = expected_cars(self._site, len(grid.points), self._record, status, first)
        if expected:
            planners.begin()
            cars = self._present_cars(status, planners.finish(), first)
            real_kw, expected_kw = share_valley(grid.baseline_kw, cars.needs, expected.likely)
            grid.baseline_kw = grid.baseline_kw + expected_kw
            # The plan holds until it counts on cars that may not have come.
            counted_on = np.flatnonzero(expected_kw > _NOTICEABLE * grid.baseline_kw.mean())
            slots = max(int(counted_on.min(initial=slots)), 1)
            early = EarlyCharging(grid, self._rows, slots, expected)
            grid.baseline_kw = grid.baseline_kw + early.displaced_kw(cars, real_kw)
        outcome, schedules = self._flatten(planners, grid, options)

        cars, rows = self._present_cars(status, schedules, first), self._answered(schedules)[1]
        if not expected:
            if not (cars.is_short(schedules.kw[rows]) & (cars.power.min_kw > 0)).any():
                return _Plan(outcome, schedules, math.inf)
            early = EarlyCharging(grid, self._rows, slots, None)
        kw = schedules.kw.copy()
        kw[rows] = early.revise(cars, kw[rows])
        is_provisional = (expected or (kw != schedules.kw).any()) and cars.is_short(kw[rows, :slots]).any()
        return _Plan(outcome, replace(schedules, kw=kw), first + slots if is_provisional else math.inf)

    def _flatten(
        self, planners: Planners, grid: RemainingGrid, options: SolveOptions
    ) -> tuple[Outcome, Schedules]:
        warm = self._last_prices.from_slot(grid.first_slot - self._last_first) if self._last_prices else None
        outcome = exact.solve(grid, planners, replace(options, tolerance=_TOLERANCE), warm)
        self._last_prices, self._last_first = outcome.prices, grid.first_slot
        return outcome, planners.finish(kept=outcome.kept)

    @cached_property
    def _rows(self) -> Floats:
        """[limit, point]"""
        return self._capacity.grid.rows(np.arange(len(self._capacity.grid.limits)))

    def _remaining_grid(self, status: Statuses, planning: Ints, first: int) -> RemainingGrid:
        window, old, capacity = self._window, self._record.allowances, self._capacity
        heard = status.heard & ~status.wants_energy
        heard[planning] = True
        reserved_kw = old.kw * (~heard[:, None] | (np.arange(window.slots) < first))
        # An unreliable car's new allowance is not known yet, so its present schedule is used instead.
        unreliable_kw = np.maximum(reserved_kw, old.scheduled_kw * status.wants_energy[:, None])
        uncertain_headroom = capacity.uncertain_headroom(
            unreliable_kw, (reliable_share(status) * heard)[:, None]
        )
        return RemainingGrid(capacity.grid, first, capacity.at_points(reserved_kw), uncertain_headroom)

    def _present_cars(self, status: Statuses, schedules: Schedules, first: int) -> PresentCars:
        """The cars whose boards have answered. One of version 0.1 shows its stay only by its schedule."""
        (chargers, rows), window = self._answered(schedules), self._window
        kw, full_kw = schedules.kw[rows], schedules.uncontrolled_kw[rows]
        stated = (status.leave_s[chargers] - window.start_s) / window.slot_s - first
        shown = last_slots(kw + full_kw) + 1
        departure = np.where(status.detailed[chargers], stated, shown)
        # A board plans the slot that its car leaves in only if it must.
        there = np.arange(kw.shape[1]) < np.maximum(np.floor(departure), shown)[:, None]
        power = self._site.power_range(status, window).in_slot(first).select(chargers)
        cap_kw = np.maximum(power.max_kw, full_kw.max(axis=1, initial=0))[:, None] * there
        return PresentCars(
            Needs(full_kw.sum(axis=1), cap_kw),
            self._site.point[chargers],
            power,
            departure,
            running=status.draw_kw[chargers] > 0,
            starts_left=status.starts_left[chargers],
        )

    def _record_progress(
        self, cars: int, outcome: Outcome, planners: Planners, took_s: float, now_s: float
    ) -> None:
        progress, rounds = self._record.progress, len(outcome.history)
        changes: dict[str, object] = {
            "replans": progress.replans + 1,
            "unfinished": progress.unfinished + bool(outcome.stopped),
            "rounds": progress.rounds + rounds,
            "solve_s": progress.solve_s + took_s,
        }
        if cars > progress.cars:
            history, figures = [asdict(round_) for round_ in outcome.history], planners.figures()
            changes |= {"cars": cars, "history": history, "boards": figures and asdict(figures)}
        self._record.update_progress(**changes)
        early = f", and stopped early because {outcome.stopped}" if outcome.stopped else ""
        text = f"re-planned {counted(cars, 'car')} in {counted(rounds, 'round')}{early}"
        log_event(logging.INFO, self._window, now_s, text)

    def _answered(self, schedules: Schedules) -> tuple[Ints, list[int]]:
        """The chargers that answered to the end, and their rows in `schedules`."""
        index, silent = {name: i for i, name in enumerate(self._site.ids)}, set(schedules.silent)
        rows = [row for row, name in enumerate(schedules.ids) if name not in silent]
        return np.array([index[schedules.ids[row]] for row in rows], dtype=np.intp), rows


class _SortingReplanner(Replanner):
    """The boards only report their needs, and a sorting rule shares out one slot at a time."""

    def __init__(self, site: Site, record: WindowRecord, capacity: FeederCapacity, key: SortKey) -> None:
        super().__init__(site, record, capacity)
        self._key = key

    def _plan(
        self, status: Statuses, planners: Planners, grid: RemainingGrid, options: SolveOptions
    ) -> _Plan:
        planners.begin()
        reported = planners.finish()
        cars, kw = self._present_cars(status, reported, grid.first_slot), np.zeros_like(reported.kw)
        kw[self._answered(reported)[1], 0] = sorted_rates_kw(grid, self._rows, cars, self._key)
        # With no need beyond this slot's, the rounding adds nothing in later slots.
        needed_kw = np.minimum(kw, reported.uncontrolled_kw)
        return _Plan(Outcome(), replace(reported, kw=kw, uncontrolled_kw=needed_kw), grid.first_slot + 1)
