"""Carries one night through, a poll at a time: what is due, and when.

All that must be remembered is in the record. What a coordinator holds besides may be lost at any moment,
and a new one on the same record begins by planning afresh.
"""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from valleyfill.arrays import Bools, Floats
from valleyfill.chargers.live.base import LiveChargers, Status
from valleyfill.grid.base import Grid
from valleyfill.live.arrivals import Arrivals
from valleyfill.live.capacity import Capacity, trust_of
from valleyfill.live.record import Allowances, Record
from valleyfill.live.replanning import Replanner
from valleyfill.live.roster import Roster
from valleyfill.live.sharing import Sharing
from valleyfill.live.site import Site
from valleyfill.live.switching import ShareOut, switch
from valleyfill.methods.base import SolveOptions

SETTLING_S = 60  # a car that has not followed its schedule by then is not counted on
_LEAST_LEAD_S = 60
_MOST_PLANS_A_SLOT = 3  # each one writes to the boards' flash


@dataclass(frozen=True)
class Orders:
    """How a coordinator is to work."""

    control: SolveOptions  # for each re-plan
    now: Callable[[], float] | None = None  # a real run's clock; in a simulation no time passes in a step
    uncontrolled: bool = False  # let every car draw what it likes, to show what that would do


class Coordinator:
    def __init__(
        self, chargers: LiveChargers, site: Site, record: Record, grid: Grid, orders: Orders
    ) -> None:
        self._chargers, self._site, self._record, self._orders = chargers, site, record, orders
        self._night = record.night
        self._roster = Roster(site, record, logging.INFO if orders.now else logging.DEBUG)
        self._arrivals = Arrivals(len(site.ids))
        self._six_amps_kw = np.zeros(len(site.ids))  # as last heard
        self._unsure = np.ones(len(site.ids), dtype=bool)  # it may not hold what the record says
        self._provisional = False  # see Proposal
        self._planned_edges: list[int] = []  # the slots before which the last re-plans were made
        self._took_s = 0.0  # the last of them
        self._metered_slot: int | None = None
        self._changed_s = -math.inf  # when a slot was last changed while under way
        self.adopt(grid)

    def adopt(self, grid: Grid) -> None:
        """Work from a new forecast of the baseline."""
        self._capacity = Capacity(grid, self._site.point)
        self._sharing = Sharing(self._capacity, self._site)
        self._replanner = Replanner(self._chargers, self._site, self._record, self._capacity)
        self._outdated = True
        self._mended: tuple[int, bytes] | None = None  # the slot that was last checked, and on what grounds

    def step(self, now_s: float) -> Status:
        """Poll the boards, and do what is due."""
        night, status = self._night, self._poll(now_s)
        position = (now_s - night.start_s) / night.slot_s
        slot = math.floor(position + 1e-9)
        edge = (
            slot + 1 if self._orders.now else math.ceil(position - 1e-9)
        )  # the next slot that can be planned
        if 0 <= slot < night.slots and slot != self._metered_slot:
            self._metered_slot = slot
            self._record.book(self._chargers.meters(night), now_s)
            self._record.advance(slots_watched=self._record.progress.slots_watched + 1)
        if slot >= night.slots or not status.heard.any():
            return status
        if self._orders.uncontrolled:
            self._free_all(status, max(slot, 0))
            return status
        self._meet(status, max(slot, 0), now_s)
        if 0 <= slot < edge:
            self._mend(status, slot, now_s)
        if edge < night.slots and self._plan_is_due(edge, now_s):
            self._replan(status, edge, now_s)
        return status

    def close(self, now_s: float) -> None:
        """Read the meters once more. The boards keep their schedules."""
        self._poll(now_s)
        self._record.book(self._chargers.meters(self._night), now_s)
        self._replanner.measure_boards()

    def _poll(self, now_s: float) -> Status:
        status = self._chargers.poll(self._night, now_s)
        self._roster.update(status, now_s)
        self._six_amps_kw = np.where(status.heard, status.six_amps_kw, self._six_amps_kw)
        if self._orders.now:  # a real charger has no current between nothing and 6 A
            self._sharing.min_kw = np.maximum(self._site.min_kw, self._six_amps_kw)
        # On an unbalanced feeder the plan may lean on the load of a board that has now gone silent.
        self._outdated |= self._capacity.unbalanced and bool((~status.heard & ~self._unsure).any())
        forgot = np.abs(status.fallback_kw - self._record.allowances.fallback_kw) > 1e-3
        self._unsure |= ~status.heard | status.restarted | forgot
        self._outdated |= bool((status.heard & (status.stale | self._unsure)).any())
        return status

    def _meet(self, status: Status, slot: int, now_s: float) -> None:
        if len(new := self._arrivals.unmet(status)):
            met, spread_kw, full_kw = self._replanner.hear_out(new, slot, now_s)
            self._arrivals.meet(met, slot, spread_kw, full_kw, self._record.allowances)

    def _mend(self, status: Status, slot: int, now_s: float) -> None:
        """Act within the slot, if anything that bears on it has changed."""
        old, trust = self._record.allowances, self._trust_now(status, slot, now_s)
        opening_kw, due_slots = self._arrivals.opening_kw(slot), self._arrivals.due_slots
        urgent, paused = opening_kw > 0, (opening_kw == 0) & (old.kw[:, slot] > 0)
        doubt_kw = old.kw[:, slot] * (1 - trust) * self._capacity.unbalanced
        grounds = np.concatenate([urgent, paused, doubt_kw, status.heard & self._unsure])
        before, self._mended = self._mended, (slot, grounds.tobytes())
        if before is not None and (before == self._mended or not grounds.any()):
            return

        def share_out(heard: Bools) -> Allowances:
            in_use = status.wants_energy | (trust > 0)
            return self._sharing.mend(old, slot, heard, trust * heard, in_use, opening_kw, due_slots)

        self._switch(slot, status.heard, urgent, share_out)
        if (self._record.allowances.kw != old.kw).any():
            self._changed_s, self._outdated = now_s, True

    def _trust_now(self, status: Status, slot: int, now_s: float) -> Floats:
        """[charger] The part of its allowance for this slot that each car is seen to draw, or has drawn."""
        old, trust = self._record.allowances, trust_of(status)
        if now_s - max(self._changed_s, self._night.edges_s[slot]) >= SETTLING_S:
            share = (status.draw_kw / old.kw[:, slot].clip(min=1e-9)).clip(max=1)
            trust = np.where(old.kw[:, slot] > 0, share.round(1), trust)
        ended = ~status.wants_energy & ~status.asleep & ~old.scheduled_kw[:, slot + 1 :].any(axis=1)
        return np.where(status.heard & ended, 1.0, trust) * (slot < old.lease_slots)

    def _plan_is_due(self, edge: int, now_s: float) -> bool:
        """A real run plans for the next slot when something first changes, and again just before it."""
        left_s = self._night.start_s + edge * self._night.slot_s - now_s
        made = self._planned_edges.count(edge)
        wanted = self._outdated or (self._provisional and edge > 0 and not made)
        if self._orders.now is None:
            return wanted and left_s < 1e-3
        if left_s <= min(max(_LEAST_LEAD_S, 3 * self._took_s), self._night.slot_s / 2):
            return wanted and made < _MOST_PLANS_A_SLOT
        return self._outdated and not made

    def _replan(self, status: Status, edge: int, now_s: float) -> None:
        began, now, control = time.monotonic(), self._orders.now, self._orders.control
        first, old, slot_s = max(edge, 0), self._record.allowances, self._night.slot_s
        self._planned_edges = [*self._planned_edges[-_MOST_PLANS_A_SLOT:], edge]
        if now:  # leave time to wind up and to commit
            patience_s = np.clip(0.7 * (self._night.edges_s[first] - now()), slot_s / 4, slot_s)
            control = replace(control, deadline_s=began + patience_s)
        proposal = self._replanner.propose(status, first, control, now_s)
        if control.interrupt.is_set():
            return  # the plan that the boards have is better than half of one
        late = bool(now and now() >= self._night.edges_s[first])
        first += late  # a slot that has begun keeps what it had

        def share_out(heard: Bools) -> Allowances:
            fallback_kw = self._sharing.fallbacks(old, heard, self._six_amps_kw)
            return self._sharing.plan(old, first, heard, trust_of(status) * heard, proposal.kw, fallback_kw)

        holding = self._switch(first, proposal.heard, status.stale | status.wants_energy, share_out)
        self._arrivals.planned(holding, first)
        self._outdated = late or bool((status.heard & ~holding).any())
        self._provisional, self._took_s = proposal.provisional, time.monotonic() - began

    def _free_all(self, status: Status, slot: int) -> None:
        max_kw = self._site.max_kw
        free = Allowances(
            np.outer(max_kw, np.ones(self._night.slots)), np.zeros(len(max_kw), np.intp), max_kw
        )
        self._switch(slot, status.heard, self._unsure, lambda _: free)

    def _switch(self, first: int, heard: Bools, owed: Bools, share_out: ShareOut) -> Bools:
        holding = switch(self._chargers, self._record, first, heard, self._unsure, owed, share_out)
        self._unsure = (self._unsure | heard) & ~holding
        return holding
