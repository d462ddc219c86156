"""One gateway's part in a plan: what it is sent, and the checks on its answers.

During a plan the coordinator hears only sums, so it has no schedules to give back to a gateway that has
restarted. It keeps the rounds that the gateway has taken instead. Chargers are deterministic, so taking them
through those rounds again restores all that they and the gateway held.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from valleyfill.arrays import Floats, Ints
from valleyfill.chargers.encoding import printable
from valleyfill.chargers.mqtt import messages
from valleyfill.chargers.mqtt.messages import Begin, Epoch, Task
from valleyfill.chargers.planning import BoardFigures, InitialState, Prices, Schedules, Slices, Step, Sums
from valleyfill.chargers.price_rounding import point_prices

log = logging.getLogger(__name__)

_SLACK = 1.001  # for rounding
_MAX_STAYS = 256  # at one charger; each may be free to move in the same slot


class ImplausibleAnswer(Exception):
    """An answer that no chargers could have given. The argument completes "the gateway ..."."""


@dataclass(frozen=True)
class RecordedRound:
    """One round for the whole feeder. All proxies keep the same object, so the record takes little memory."""

    step: Step
    slices: Slices
    prices: tuple[Prices, ...]


class GatewayProxy:
    """`points` are the indices of its points in the grid. An answer above `most_kw` [charger] is rejected."""

    def __init__(self, name: str, begin: Begin, points: Ints, most_kw: Floats) -> None:
        self.name, self.begin, self.points = name, begin, points
        self.synchronized: Epoch | None = None  # the epoch in which it has taken the recorded rounds
        self.distrusted: Epoch | None = None  # the epoch in which it failed, or gave an implausible answer
        self._most_kw = most_kw
        self._ceiling_kw: Floats = np.bincount(begin.point, most_kw * _SLACK, len(points)).astype(float)
        self._taken: list[RecordedRound] = []
        self._last = Sums.zero(len(points), begin.slots)

    def tasks_for(self, epoch: Epoch, last: RecordedRound | Task) -> Iterator[Task]:
        """The tasks that restore whatever the gateway has forgotten, and then `last`."""
        if epoch == self.distrusted:
            return
        slices = self._taken[-1].slices if self._taken else None
        if epoch != self.synchronized:
            log.info("gateway %s is back, and is restored to round %d", self.name, len(self._taken))
            yield self.begin
            slices = None
            for round_ in self._taken:
                yield self._update(round_, slices)
                slices = round_.slices
        yield self._update(last, slices) if isinstance(last, RecordedRound) else last

    def read_initial_state(self, answer: InitialState) -> InitialState:
        _within("ratings", answer.rating_kw, self._ceiling_kw)
        _within("squared ratings", answer.rating_squared, self._ceiling_kw**2)
        self._last = self._checked_sums(answer.sums, most_cost=0.0)
        return answer

    def read_sums(self, answer: Sums, round_: RecordedRound) -> Sums:
        most_cost = (
            float(self._ceiling_kw @ np.abs(self._price(round_)).sum(axis=1)) if round_.step.bound else 0
        )
        self._last = self._checked_sums(answer, most_cost)
        self._taken.append(round_)
        return self._last

    def missed(self, round_: RecordedRound) -> Sums:
        """Its last sums, as if it could not move. On its return it replays `keep` and `accept` at step 0."""
        self.synchronized = None
        if round_.step.keep or round_.step.accept:
            relaxed = self._taken[-1].step.relaxed if self._taken else Step.relaxed
            still = Step(0.0, accept=round_.step.accept, keep=round_.step.keep, relaxed=relaxed)
            if not self._taken or self._taken[-1].step != still:
                self._taken.append(replace(round_, step=still))
        kw = self._last.kw
        cost = float(np.vdot(self._price(round_), kw)) if round_.step.bound else 0.0
        return replace(self._last, free_kw=np.zeros_like(kw), change=0.0, cheapest=cost)

    def read_schedules(self, answer: Schedules) -> Schedules:
        row = {name: i for i, name in enumerate(self.begin.ids)}
        ids = set(answer.ids)
        if len(ids) < len(answer.ids) or not set(answer.silent) <= ids <= row.keys():
            raise ImplausibleAnswer("reports on chargers that are not its own")
        most_kw = self._most_kw[[row[name] for name in answer.ids]] * _SLACK
        _within("schedules", answer.kw, self._each_slot(most_kw))
        _within("uncontrolled schedules", answer.uncontrolled_kw, self._each_slot(most_kw))
        _within("shortfalls", answer.shortfall_kwh, most_kw * self._hours)
        return answer

    def read_figures(self, answer: messages.Measured) -> BoardFigures | None:
        if (boards := answer.boards) is None:
            return None
        if not 0 <= boards.count <= len(self.begin.ids):
            raise ImplausibleAnswer("reports on chargers that are not its own")
        return replace(boards, runtime=printable(boards.runtime), kernel=printable(boards.kernel))

    @property
    def _hours(self) -> float:
        return self.begin.slots * self.begin.slot_s / 3600

    def _each_slot(self, kw: Floats) -> Floats:
        return np.broadcast_to(kw[:, None], (len(kw), self.begin.slots))

    def _checked_sums(self, answer: Sums, most_cost: float) -> Sums:
        ceiling_kw = self._each_slot(self._ceiling_kw)
        _within("sums", answer.kw, ceiling_kw)
        _within("free ratings", answer.free_kw, ceiling_kw * _MAX_STAYS)
        if (
            answer.change > len(self.begin.ids) * (self.begin.slots + _MAX_STAYS)
            or answer.shortfall_kwh > self._ceiling_kw.sum() * self._hours
            or abs(answer.cheapest) > most_cost + 1e-6
        ):
            raise ImplausibleAnswer("reports a change, shortfall or cost that its chargers cannot have")
        return answer

    def _own_part(self, round_: RecordedRound) -> tuple[Slices, tuple[Prices, ...]]:
        """The slices of its own points, and the prices of their groups."""
        groups, group = np.unique(round_.slices.group[self.points], return_inverse=True)
        return Slices(group, round_.slices.coefficients[self.points]), tuple(round_.prices[g] for g in groups)

    def _price(self, round_: RecordedRound) -> Floats:
        return point_prices(*self._own_part(round_), precise=round_.step.precise)

    def _update(self, round_: RecordedRound, held: Slices | None) -> messages.Update:
        slices, prices = self._own_part(round_)
        return messages.Update(
            step=round_.step,
            signal=np.array([heard.signal for heard in prices]),
            duals=np.array([heard.duals for heard in prices]),
            slices=None if round_.slices is held else slices,
        )


def _within(what: str, values: Floats, ceiling: Floats) -> None:
    if values.shape != ceiling.shape:
        raise ImplausibleAnswer(f"reports {what} of the wrong shape")
    if (values < -1e-6).any() or (values > ceiling + 1e-6).any():
        raise ImplausibleAnswer(f"reports {what} that are negative, or more than its chargers allow")
