"""Has the boards plan. Nothing here reaches a car: what comes of it has yet to be checked and committed."""

import logging
import time
from dataclasses import asdict, dataclass, replace

import numpy as np

from valleyfill.arrays import Bools, Floats, Ints
from valleyfill.chargers.live.base import LiveChargers, Status
from valleyfill.chargers.planning import Planners, Schedules
from valleyfill.errors import ValleyfillError
from valleyfill.live.capacity import Capacity, trust_of
from valleyfill.live.expected import expected_cars
from valleyfill.live.record import Record
from valleyfill.live.remaining import Remaining, solve_remaining
from valleyfill.live.roster import tell
from valleyfill.live.site import Site
from valleyfill.methods.base import Duals, Outcome, SolveOptions
from valleyfill.wording import counted


@dataclass(frozen=True)
class Proposal:
    heard: Bools  # [charger] it planned to the end, or has nothing to plan
    kw: Floats  # [charger, slot] over the whole night
    provisional: bool = False  # it keeps room for cars to come, which a later plan must use or release


class Replanner:
    """Boards that cannot plan count as silent: one bad board must not end the night for the others."""

    def __init__(self, chargers: LiveChargers, site: Site, record: Record, capacity: Capacity) -> None:
        self._chargers, self._site, self._record, self._capacity = chargers, site, record, capacity
        self._night = record.night
        self._warm: tuple[int, Duals] | None = None  # the last plan's first slot, and its prices

    def hear_out(self, chargers: Ints, slot: int, now_s: float) -> tuple[Ints, Floats, Floats]:
        """Those that answer, and their needs [car, slot on] spread evenly and at full rate."""
        record = self._record
        try:
            _, planners = self._chargers.replan(self._night, slot, chargers)
            planners.begin()
            schedules = planners.finish()
        except ValleyfillError as error:
            tell(logging.WARNING, self._night, now_s, str(error))
            return chargers[:0], np.zeros((0, 1)), np.zeros((0, 1))
        met, rows = self._answered(schedules)
        full_kw = schedules.uncontrolled_kw[rows]
        record.note(
            {
                charger: replace(stay, need_kwh=kw.sum() * self._night.slot_hours, max_kw=kw.max())
                for charger, kw in zip(met.tolist(), full_kw, strict=True)
                if not (stay := record.stays[charger][-1]).need_kwh
            }
        )
        return met, schedules.kw[rows], full_kw

    def propose(self, status: Status, first: int, control: SolveOptions, now_s: float) -> Proposal:
        """Schedules from slot `first` on, started from the present ones and the last prices."""
        old, wanting = self._record.allowances, np.flatnonzero(status.wants_energy)
        heard, plan_kw = status.heard & ~status.wants_energy, np.zeros_like(old.kw)
        if not len(wanting):
            return Proposal(heard, plan_kw)
        began = time.monotonic()
        try:
            asked, planners = self._chargers.replan(
                self._night, first, wanting, old.scheduled_kw[wanting, first:]
            )
            outcome, provisional = self._solve(status, asked, planners, first, control)
            schedules = planners.finish(kept=outcome.kept)
        except ValleyfillError as error:
            tell(logging.WARNING, self._night, now_s, f"{error}. The last schedules stand")
            return Proposal(heard, plan_kw)
        planned, rows = self._answered(schedules)
        heard[planned], plan_kw[planned, first:] = True, schedules.kw[rows]
        if not control.interrupt.is_set():
            self._account(len(planned), outcome, planners, time.monotonic() - began, now_s)
        return Proposal(heard, plan_kw, provisional)

    def measure_boards(self) -> None:
        """Extend the figures of the largest re-plan to all boards, and to the whole night's heap."""
        if boards := self._record.progress.boards:
            _, planners = self._chargers.replan(
                self._night, self._night.slots - 1, np.arange(len(self._site.ids))
            )
            if figures := planners.figures():
                self._record.advance(boards=asdict(figures) | {"bytes_per_round": boards["bytes_per_round"]})

    def _solve(
        self, status: Status, asked: Ints, planners: Planners, first: int, control: SolveOptions
    ) -> tuple[Outcome, bool]:
        night, old, capacity = self._night, self._record.allowances, self._capacity
        heard = status.heard & ~status.wants_energy
        heard[asked] = True
        reserved_kw = old.kw * (~heard[:, None] | (np.arange(night.slots) < first))
        # What a doubtful car will be granted is not known yet, so its present schedule stands in for that.
        doubtful_kw = np.maximum(reserved_kw, old.scheduled_kw * status.wants_energy[:, None])
        unsure_headroom = capacity.unsure_headroom(doubtful_kw, (trust_of(status) * heard)[:, None])
        grid = Remaining(capacity.grid, first, capacity.at_points(reserved_kw), unsure_headroom)

        empty = status.heard & ~status.plugged
        free_kwh = self._room_kwh(grid) - self._owed_kwh(asked)
        expected = expected_cars(self._site, grid.points, self._record, first, empty, free_kwh)
        warm = self._warm[1].from_slot(first - self._warm[0]) if self._warm else None
        outcome = solve_remaining(grid, night, planners, expected, control, warm)
        self._warm = (first, outcome.prices) if outcome.prices else None
        return outcome, bool(expected.ids)

    def _room_kwh(self, grid: Remaining) -> float:
        """What the rest of the night can take under the peak that the night has anyway."""
        peak_kw = (self._capacity.grid.baseline_kw + self._record.drawn_kw.sum(axis=0)).max()
        return float((peak_kw - grid.baseline_kw).clip(min=0).sum() * self._night.slot_hours)

    def _owed_kwh(self, chargers: Ints) -> float:
        """About what these chargers' cars have yet to draw."""
        record = self._record
        asked_kwh = sum(stay.need_kwh for charger in chargers.tolist() for stay in record.stays[charger])
        return float(asked_kwh - record.drawn_kw[chargers].sum() * self._night.slot_hours)

    def _account(self, cars: int, outcome: Outcome, planners: Planners, took_s: float, now_s: float) -> None:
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
        self._record.advance(**changes)
        early = f", and stopped early because {outcome.stopped}" if outcome.stopped else ""
        text = f"re-planned {counted(cars, 'car')} in {counted(rounds, 'round')}{early}"
        tell(logging.INFO, self._night, now_s, text)

    def _answered(self, schedules: Schedules) -> tuple[Ints, list[int]]:
        """The chargers that answered to the end, and their rows in `schedules`."""
        index, silent = {name: i for i, name in enumerate(self._site.ids)}, set(schedules.silent)
        rows = [row for row, name in enumerate(schedules.ids) if name not in silent]
        return np.array([index[schedules.ids[row]] for row in rows], dtype=np.intp), rows
