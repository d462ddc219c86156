"""One gateway's share of a plan: what it is sent, and what is believed of its answers.

The coordinator holds no car's schedule, so it cannot hand one back to a gateway that has restarted. It keeps
the rounds that the gateway has taken instead. Boards are deterministic, and taking them through those rounds
again brings back all that they and the gateway held, whatever a half-done round had left behind.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from valleyfill.arrays import Floats, Ints
from valleyfill.chargers.broker import messages
from valleyfill.chargers.broker.messages import Answer, Begin, Life, Task, printable
from valleyfill.chargers.planning import (
    BoardFigures,
    InitialState,
    Prices,
    Schedules,
    Slices,
    Step,
    Sums,
    point_prices,
)

log = logging.getLogger(__name__)

_SLACK = 1.001  # for rounding
_MOST_STAYS = 256  # at one charger; each may be free to move in the same slot


class Implausible(Exception):
    """An answer that no chargers could have given. The argument completes "the gateway ..."."""


@dataclass(frozen=True)
class Turn:
    """One round for the whole feeder. All shares keep the same object, so the record costs little."""

    step: Step
    slices: Slices
    prices: tuple[Prices, ...]


class Share:
    """`points` [local point] are its places among the grid's. `most_kw` [charger] bounds what is believed."""

    def __init__(self, name: str, begin: Begin, points: Ints, most_kw: Floats) -> None:
        self.name, self.begin, self.points = name, begin, points
        self.in_step: Life | None = None  # the gateway's life, while it holds just what `_taken` leads to
        self.distrusted: Life | None = None
        self._most_kw = most_kw
        self._ceiling_kw: Floats = np.bincount(begin.point, most_kw * _SLACK, len(points)).astype(float)
        self._taken: list[Turn] = []
        nothing = np.zeros((len(points), begin.slots))
        self._last = Sums(nothing, nothing, 0.0, 0.0, 0.0)

    def script(self, life: Life, last: Turn | Task) -> Iterator[Task]:
        """`last`, after whatever the gateway has forgotten."""
        if life == self.distrusted:
            return
        slices = self._taken[-1].slices if self._taken else None
        if life != self.in_step:
            log.info("gateway %s is back, and is restored to round %d", self.name, len(self._taken))
            yield self.begin
            slices = None
            for turn in self._taken:
                yield self._update(turn, slices)
                slices = turn.slices
        yield self._update(last, slices) if isinstance(last, Turn) else last

    def open(self, answer: Answer) -> InitialState:
        if not isinstance(answer, messages.Opened):
            raise Implausible("does not answer with an opening")
        _within("ratings", answer.rating_kw, self._ceiling_kw)
        _within("squared ratings", answer.rating_squared, self._ceiling_kw**2)
        self._last = self._believe(answer.sums, most_cost=0.0)
        lots = frozenset(answer.min_rate_buckets)
        return InitialState(self._last, answer.rating_kw, answer.rating_squared, answer.slice_rows, lots)

    def take(self, turn: Turn, answer: Answer) -> Sums:
        most_cost = float(self._ceiling_kw @ np.abs(self._price(turn)).sum(axis=1)) if turn.step.bound else 0
        self._last = self._believe(answer, most_cost)
        self._taken.append(turn)
        return self._last

    def miss(self, turn: Turn) -> Sums:
        """Its last sums, unable to move. On its return it will be told of the flags, but move nobody."""
        self.in_step = None
        if turn.step.keep or turn.step.accept:
            loose = self._taken[-1].step.relaxed if self._taken else Step.relaxed
            still = Step(0.0, accept=turn.step.accept, keep=turn.step.keep, relaxed=loose)
            if not self._taken or self._taken[-1].step != still:
                self._taken.append(replace(turn, step=still))
        kw = self._last.kw
        cost = float(np.vdot(self._price(turn), kw)) if turn.step.bound else 0.0
        return Sums(kw, np.zeros_like(kw), 0.0, self._last.shortfall_kwh, cost)

    def close(self, answer: Answer) -> Schedules:
        if not isinstance(answer, messages.Finished):
            raise Implausible("does not answer with schedules")
        row = {name: i for i, name in enumerate(self.begin.ids)}
        ids = set(answer.ids)
        if len(ids) < len(answer.ids) or not set(answer.silent) <= ids <= row.keys():
            raise Implausible("reports on chargers that are not its own")
        most_kw = self._most_kw[[row[name] for name in answer.ids]] * _SLACK
        _within("schedules", answer.kw, self._each_slot(most_kw))
        _within("uncontrolled schedules", answer.uncontrolled_kw, self._each_slot(most_kw))
        _within("shortfalls", answer.shortfall_kwh, most_kw * self._hours)
        return Schedules(answer.ids, answer.kw, answer.uncontrolled_kw, answer.shortfall_kwh, answer.silent)

    def measure(self, answer: Answer) -> BoardFigures | None:
        if not isinstance(answer, messages.Measured):
            raise Implausible("does not answer with figures")
        if (boards := answer.boards) is None:
            return None
        if not 0 <= boards.count <= len(self.begin.ids):
            raise Implausible("reports on chargers that are not its own")
        return replace(boards, runtime=printable(boards.runtime), kernel=printable(boards.kernel))

    @property
    def _hours(self) -> float:
        return self.begin.slots * self.begin.slot_s / 3600

    def _each_slot(self, kw: Floats) -> Floats:
        return np.broadcast_to(kw[:, None], (len(kw), self.begin.slots))

    def _believe(self, answer: Answer, most_cost: float) -> Sums:
        if not isinstance(answer, messages.Summed):
            raise Implausible("does not answer with sums")
        ceiling_kw = self._each_slot(self._ceiling_kw)
        _within("sums", answer.kw, ceiling_kw)
        _within("free ratings", answer.free_kw, ceiling_kw * _MOST_STAYS)
        if (
            answer.change > len(self.begin.ids) * (self.begin.slots + _MOST_STAYS)
            or answer.shortfall_kwh > self._ceiling_kw.sum() * self._hours
            or abs(answer.cheapest) > most_cost + 1e-6
        ):
            raise Implausible("reports a change, shortfall or cost that its chargers cannot have")
        return Sums(answer.kw, answer.free_kw, answer.change, answer.shortfall_kwh, answer.cheapest)

    def _narrow(self, turn: Turn) -> tuple[Slices, tuple[Prices, ...]]:
        """The slices of its own points, and the prices of their groups."""
        groups, group = np.unique(turn.slices.group[self.points], return_inverse=True)
        return Slices(group, turn.slices.coefficients[self.points]), tuple(turn.prices[g] for g in groups)

    def _price(self, turn: Turn) -> Floats:
        return point_prices(*self._narrow(turn), precise=turn.step.precise)

    def _update(self, turn: Turn, held: Slices | None) -> messages.Update:
        slices, prices = self._narrow(turn)
        new = messages.NewSlices(group=slices.group, coefficients=slices.coefficients)
        return messages.Update(
            step=turn.step,
            signal=np.array([heard.signal for heard in prices]),
            duals=np.array([heard.duals for heard in prices]),
            slices=None if turn.slices is held else new,
        )


def _within(what: str, values: Floats, ceiling: Floats) -> None:
    if values.shape != ceiling.shape:
        raise Implausible(f"reports {what} of the wrong shape")
    if (values < -1e-6).any() or (values > ceiling + 1e-6).any():
        raise Implausible(f"reports {what} that are negative, or more than its chargers allow")
