"""Chargers that are behind gateways."""

import logging
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from valleyfill.arrays import Floats, Ints
from valleyfill.chargers.broker import messages
from valleyfill.chargers.broker.errand import Outcome
from valleyfill.chargers.broker.hub import Hub
from valleyfill.chargers.broker.messages import Answer, Failure, Life, Task
from valleyfill.chargers.broker.share import Implausible, Share, Turn
from valleyfill.chargers.combined import join_figures, join_schedules
from valleyfill.chargers.planning import (
    BoardFigures,
    InitialState,
    Prices,
    Schedules,
    Slices,
    Step,
    Sums,
    no_slices,
)
from valleyfill.errors import InputError
from valleyfill.problem.fleet import Fleet, stays_by_charger
from valleyfill.problem.horizon import Horizon

log = logging.getLogger(__name__)

T = TypeVar("T")

_ANY_ROWS = 0xFFFF  # of a slice, where no gateway takes part
_MOST_KW = 1000.0  # of a charger whose rating only its board knows


class GatewayPlanners:
    """The boards `ids`, at `point` [charger] among `points`. A gateway holds one plan at a time.

    They plan the stays that they hold, unless a `lab` fleet of the same ids is given to be handed out.
    For a re-plan, `warm_kw` [charger, slot] is where to start from.
    """

    def __init__(
        self,
        hub: Hub,
        ids: Sequence[str],
        point: Ints,
        points: int,
        horizon: Horizon,
        *,
        lab: Fleet | None = None,
        warm_kw: Floats | None = None,
    ) -> None:
        self._hub, self._ids, self._point, self._points = hub, tuple(ids), point, points
        self._horizon, self._lab, self._warm_kw = horizon, lab, warm_kw
        self._begun = False
        self._shares: list[Share] = []
        self._slices = no_slices(points)
        self._slice_rows = _ANY_ROWS

    def begin(self, *, empty: bool = False) -> InitialState:
        self._begun, shares = True, self._share_out(empty)
        outcomes = self._hub.ask({s.name: partial(_only, s.begin) for s in shares}, self._hub.access.return_s)
        for name, outcome in outcomes.items():
            if self._lab and isinstance(outcome.answer, Failure) and outcome.answer.bad_input:
                raise InputError(f"gateway {name}: {messages.printable(outcome.answer.cause)}")
        openings = {s: opening for s in shares if (opening := _read(s, outcomes.get(s.name), s.open))}
        self._shares = list(openings)  # one that joined later would be missing from the ratings and steps
        self._slices = no_slices(self._points)
        self._slice_rows = min((opening.slice_rows for opening in openings.values()), default=_ANY_ROWS)
        rating_kw, rating_squared = np.zeros((2, self._points))
        for share, opening in openings.items():
            rating_kw[share.points] += opening.rating_kw
            rating_squared[share.points] += opening.rating_squared
        return InitialState(
            sums=self._add({share: opening.sums for share, opening in openings.items()}),
            rating_kw=rating_kw,
            rating_squared=rating_squared,
            slice_rows=self._slice_rows,
            min_rate_buckets=frozenset().union(*(opening.min_rate_buckets for opening in openings.values())),
        )

    def set_slices(self, slices: Slices) -> None:
        """They go out with the next round."""
        if slices.coefficients.shape[1] > self._slice_rows:
            raise ValueError(f"a slice holds at most {self._slice_rows} rows")
        self._slices = Slices(slices.group.copy(), slices.coefficients.copy())

    def update(self, step: Step, prices: tuple[Prices, ...]) -> Sums:
        turn = Turn(step, self._slices, tuple(Prices(p.signal.copy(), p.duals.copy()) for p in prices))
        outcomes = self._ask(turn)
        return self._add(
            {s: _read(s, outcomes.get(s.name), partial(s.take, turn)) or s.miss(turn) for s in self._shares}
        )

    def finish(self, *, kept: bool = False) -> Schedules:
        behind = [share for share in self._shares if share.in_step is None]
        outcomes = self._ask(messages.Finish(kept=kept))
        parts = [part for s in self._shares if (part := _read(s, outcomes.get(s.name), s.close))]
        for share in behind:
            if share.in_step:
                log.warning("gateway %s missed the last rounds, so a new plan would be flatter", share.name)
        return join_schedules([*parts, self._unheard({name for part in parts for name in part.ids})])

    def figures(self) -> BoardFigures | None:
        if not self._begun:  # a gateway measures the boards of its plan
            self.begin()
        outcomes = self._ask(messages.Measure())
        return join_figures([_read(s, outcomes.get(s.name), s.measure) for s in self._shares])

    def _ask(self, last: Turn | Task) -> dict[str, Outcome]:
        scripts = {share.name: partial(share.script, last=last) for share in self._shares}
        return self._hub.ask(scripts, self._hub.access.return_s)

    def _share_out(self, empty: bool) -> list[Share]:
        owners = self._hub.owners()
        members: dict[str, list[int]] = defaultdict(list)
        for row, name in enumerate(self._ids):
            if name in owners:
                members[owners[name]].append(row)
        most_kw, stays = np.full(len(self._ids), _MOST_KW), None
        if self._lab:
            most_kw, stays = np.zeros(len(self._ids)), stays_by_charger(self._lab)
            np.maximum.at(most_kw, self._lab.charger, self._lab.max_kw)
        shares = []
        for gateway, rows in sorted(members.items()):  # sorted, so that the same sums are added the same way
            ids = tuple(self._ids[row] for row in rows)
            points, point = np.unique(self._point[rows], return_inverse=True)
            begin = messages.Begin(
                start_s=self._horizon.start_s,
                slots=self._horizon.slots,
                slot_s=self._horizon.slot_s,
                ids=ids,
                point=point,
                empty=empty,
                stays=None if stays is None else tuple(tuple(stays[name]) for name in ids),
                warm_kw=None if self._warm_kw is None else self._warm_kw[rows],
            )
            shares.append(Share(gateway, begin, points, most_kw[rows]))
        return shares

    def _add(self, parts: Mapping[Share, Sums]) -> Sums:
        kw, free_kw = np.zeros((2, self._points, self._horizon.slots))
        for share, sums in parts.items():
            kw[share.points] += sums.kw
            free_kw[share.points] += sums.free_kw
        return Sums(
            kw,
            free_kw,
            change=sum(sums.change for sums in parts.values()),
            shortfall_kwh=sum(sums.shortfall_kwh for sums in parts.values()),
            cheapest=sum(sums.cheapest for sums in parts.values()),
        )

    def _unheard(self, heard: set[str]) -> Schedules:
        """Only sums were heard of these, so they get no schedule. The others' still leave room for them."""
        rows = [row for row, name in enumerate(self._ids) if name not in heard]
        lab = self._lab
        need_kwh = lab.by_charger(lab.need_kwh(self._horizon)) if lab else np.zeros(len(self._ids))
        ids, nothing = tuple(self._ids[row] for row in rows), np.zeros((len(rows), self._horizon.slots))
        return Schedules(ids, nothing, nothing, need_kwh[rows], silent=ids)


def _only(task: Task, _: Life) -> list[Task]:
    return [task]


def _read(share: Share, outcome: Outcome | None, read: Callable[[Answer], T]) -> T | None:
    """What a gateway said, if it can be believed. If not, it counts as lost until it is restarted."""
    share.in_step = None
    if outcome is None:
        return None
    try:
        if isinstance(outcome.answer, Failure):
            raise Implausible(f"has failed: {messages.printable(outcome.answer.cause)}")
        result = read(outcome.answer)
    except Implausible as why:
        share.distrusted = outcome.life
        log.warning("gateway %s %s. Going on without it, with its capacity reserved", share.name, why)
        return None
    share.in_step = outcome.life
    return result
