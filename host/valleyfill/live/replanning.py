"""Has the chargers plan. Nothing here reaches a car: the result has yet to be checked and committed."""

import logging
import math
import time
from dataclasses import asdict, dataclass, replace

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints
from valleyfill.chargers.planning import Planners, Schedules
from valleyfill.errors import ValleyfillError
from valleyfill.live.arrivals import ReportedNeeds
from valleyfill.live.event_log import log_event
from valleyfill.live.expected_cars import expected_cars
from valleyfill.live.feeder_capacity import FeederCapacity, reliable_share
from valleyfill.live.remaining_window import RemainingGrid, solve_remaining
from valleyfill.live.site import Site, Statuses
from valleyfill.live.window_record import WindowRecord
from valleyfill.methods.base import Duals, Outcome, SolveOptions
from valleyfill.wording import counted


@dataclass(frozen=True)
class Proposal:
    heard: Bools  # [charger] it planned to the end, or has nothing to plan
    kw: Floats  # [charger, slot] over the whole window
    full_rate_kw: Floats  # [charger, slot] each car's whole need, drawn as fast as possible
    review_slot: float = math.inf  # a new plan is due for this slot, even if no charger has news by then


def make_replanner(method: str, site: Site, record: WindowRecord, capacity: FeederCapacity) -> "Replanner":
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
            outcome, provisional = self._solve(status, planning, planners, first, options)
            schedules = planners.finish(kept=outcome.kept)
        except ValleyfillError as error:
            log_event(logging.WARNING, self._window, now_s, f"{error}. The last schedules stand")
            return Proposal(heard, plan_kw, plan_kw)
        planned, rows = self._answered(schedules)
        heard[planned], plan_kw[planned, first:] = True, schedules.kw[rows]
        full_rate_kw = np.zeros_like(plan_kw)
        full_rate_kw[planned, first:] = schedules.uncontrolled_kw[rows]
        if not options.interrupt.is_set():
            self._record_progress(len(planned), outcome, planners, time.monotonic() - began, now_s)
        return Proposal(heard, plan_kw, full_rate_kw, first + 1 if provisional else math.inf)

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

    def _solve(
        self, status: Statuses, planning: Ints, planners: Planners, first: int, options: SolveOptions
    ) -> tuple[Outcome, bool]:
        window, old, capacity = self._window, self._record.allowances, self._capacity
        heard = status.heard & ~status.wants_energy
        heard[planning] = True
        reserved_kw = old.kw * (~heard[:, None] | (np.arange(window.slots) < first))
        # An unreliable car's new allowance is not known yet, so its present schedule is used instead.
        unreliable_kw = np.maximum(reserved_kw, old.scheduled_kw * status.wants_energy[:, None])
        uncertain_headroom = capacity.uncertain_headroom(
            unreliable_kw, (reliable_share(status) * heard)[:, None]
        )
        grid = RemainingGrid(capacity.grid, first, capacity.at_points(reserved_kw), uncertain_headroom)

        empty = status.heard & ~status.plugged
        free_kwh = self._room_kwh(grid) - self._outstanding_kwh(planning)
        expected = expected_cars(self._site, grid.points, self._record, first, empty, free_kwh)
        warm = self._last_prices.from_slot(first - self._last_first) if self._last_prices else None
        outcome = solve_remaining(grid, window, planners, expected, options, warm)
        self._last_prices, self._last_first = outcome.prices, first
        return outcome, bool(expected.ids)

    def _room_kwh(self, grid: RemainingGrid) -> float:
        """What the rest of the window can take under the peak that the window has anyway."""
        peak_kw = (self._capacity.grid.baseline_kw + self._record.drawn_kw.sum(axis=0)).max()
        return float((peak_kw - grid.baseline_kw).clip(min=0).sum() * self._window.slot_hours)

    def _outstanding_kwh(self, chargers: Ints) -> float:
        """About what these chargers' cars have yet to draw."""
        record = self._record
        asked_kwh = sum(stay.need_kwh for charger in chargers.tolist() for stay in record.stays[charger])
        return float(asked_kwh - record.drawn_kw[chargers].sum() * self._window.slot_hours)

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
