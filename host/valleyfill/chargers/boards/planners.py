"""One plan, with all its boards at once.

The host keeps each board's last upload. That is what stays reserved while the board is silent, and what the
board is brought back to when it returns or has restarted.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from statistics import fmean

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.chargers.boards.codec import Nonsense, Upload, price_frames
from valleyfill.chargers.boards.member import Conversation, Deaf, Hear, Member, Round
from valleyfill.chargers.planning import (
    BoardFigures,
    InitialState,
    Prices,
    Schedules,
    Slices,
    Step,
    Sums,
    no_slices,
    point_prices,
)
from valleyfill.errors import InputError, ValleyfillError
from valleyfill.links.connect import explain
from valleyfill.links.network import Network
from valleyfill.links.session import Reply
from valleyfill.problem.fleet import Stay
from valleyfill.problem.horizon import Horizon
from valleyfill.wording import abbreviate
from vfwire import messages, planning

log = logging.getLogger(__name__)

_MOST_ATTEMPTS = 5  # at one round, for a board that keeps restarting
_MOST_FAULTS = 3  # refusals and nonsense, before a board is left out of the rest of the plan


class BoardPlanners:
    """`point_of` names the boards of `network` that take part, each with its index among `points`.

    They plan the stays that they hold, unless a lab gives `stays` to be handed out. For a re-plan, `warm_kw`
    has the schedules [slot] to start from.
    """

    def __init__(
        self,
        network: Network,
        point_of: Mapping[str, int],
        points: int,
        horizon: Horizon,
        *,
        stays: Mapping[str, Sequence[Stay]] | None = None,
        warm_kw: Mapping[str, Floats] | None = None,
    ) -> None:
        self._network, self._point_of, self._points, self._horizon = network, point_of, points, horizon
        self._stays, self._warm_kw = stays, warm_kw or {}
        for name in point_of:
            self._check_fit(name)
        self._slice_rows = min((network.boards[name].rows for name in point_of), default=0xFFFF)
        self._kept: dict[str, list[Upload]] = {}
        self._rounds = 0
        self._reset()

    def begin(self, *, empty: bool = False) -> InitialState:
        self._reset()
        warm_kw = {} if empty else self._warm_kw
        self._persist(self._members, lambda member: member.open(warm_kw.get(member.name), empty))
        joined = self._joined
        point = np.array([member.point for member in joined], dtype=np.intp)
        rating_kw = np.array([member.rating_kw for member in joined])
        self._report_absent()
        return InitialState(
            sums=self._sums(None),
            rating_kw=np.bincount(point, rating_kw, self._points).astype(float),
            rating_squared=np.bincount(point, rating_kw**2, self._points).astype(float),
            slice_rows=self._slice_rows,
            min_rate_buckets=frozenset(m.lot for m in joined if any(stay.stepped for stay in m.outlines)),
        )

    def set_slices(self, slices: Slices) -> None:
        if slices.coefficients.shape[1] > self._slice_rows:
            raise ValueError(f"a slice holds at most {self._slice_rows} rows")
        self._slices = Slices(slices.group.copy(), slices.coefficients.copy())

    def update(self, step: Step, prices: tuple[Prices, ...]) -> Sums:
        if step.keep:
            self._kept = {member.name: list(member.uploads) for member in self._joined}
        members = [member for member in self._joined if member.outlines]
        self._rounds += 1
        number = self._rounds % 0xFFFF + 1  # never 0, which the opening uses
        groups = {self._group(member) for member in members}
        turn = Round(number, step, {g: price_frames(number, g, prices[g], step.precise) for g in groups})
        for member in members:
            member.answered = 0

        def play(member: Member) -> Conversation:
            yield from self._prepare(member)
            yield from member.take(turn)

        self._persist(members, self._prepare)
        ready = [member for member in members if member.in_step]
        everything = {group: Hear(group, set(range(len(turn.frames[group])))) for group in groups}
        self._broadcast(turn, {member: everything[self._group(member)] for member in ready})
        self._persist(ready, play, turn)
        self._report_absent()
        return self._sums(point_prices(self._slices, prices, precise=step.precise) if step.bound else None)

    def finish(self, *, kept: bool = False) -> Schedules:
        shape = len(self._members), self._horizon.slots
        kw, uncontrolled_kw, shortfall = np.zeros(shape), np.zeros(shape), np.zeros(len(self._members))
        for row, member in enumerate(self._members):
            if member.joined:
                uploads = self._kept_by(member) if kept else member.uploads
                kw[row], uncontrolled_kw[row] = map(member.spread_out, (uploads, member.uncontrolled))
                shortfall[row] = sum(upload.shortfall for upload in uploads)
        shortfall_kwh = shortfall * self._horizon.slot_hours
        return Schedules(
            tuple(self._point_of), kw, uncontrolled_kw, shortfall_kwh, tuple(sorted(self._absent))
        )

    def figures(self) -> BoardFigures | None:
        if not self._point_of:
            return None
        network = self._network
        traffic = fmean(network.traffic_bytes(name) - before for name, before in self._traffic_before.items())
        boards = [network.boards[name] for name in self._point_of]
        heaps = network.status(self._point_of).values()
        return BoardFigures(
            count=len(boards),
            runtime=", ".join(sorted({board.runtime for board in boards})),
            kernel=", ".join(sorted({board.kernel for board in boards})),
            heap_limit_bytes=max((heap.heap_limit_bytes for heap in heaps), default=0),
            peak_heap_bytes=max((heap.peak_heap_bytes for heap in heaps), default=0),
            bytes_per_round=traffic / max(self._rounds, 1),
        )

    def _check_fit(self, name: str) -> None:
        board, stays = self._network.boards[name], len(self._stays[name]) if self._stays else 0
        for count, most, what, setting in (
            (self._horizon.slots, board.slots, "slots", "slots"),
            (stays, min(board.stays, planning.MOST_STAYS), "stays", "max_stays"),
        ):
            if count > most:
                raise InputError(
                    f"the board {name} holds {most} {what}, and this plan has {count}. "
                    f'Plan fewer, or raise "{setting}" in the board\'s settings'
                )

    def _reset(self) -> None:
        self._members = [
            Member(name, point, self._horizon, self._stays[name] if self._stays else None)
            for name, point in self._point_of.items()
        ]
        self._slices = no_slices(self._points)
        self._kept.clear()
        self._rounds = 0
        self._trouble: dict[str, str] = {}  # the last of each board
        self._absent: set[str] = set()
        self._traffic_before = {name: self._network.traffic_bytes(name) for name in self._point_of}

    @property
    def _joined(self) -> list[Member]:
        return [member for member in self._members if member.joined]

    def _group(self, member: Member) -> int:
        return int(self._slices.group[member.point])

    def _prepare(self, member: Member) -> Conversation:
        return member.prepare(self._group(member), self._slices.coefficients[member.point])

    def _kept_by(self, member: Member) -> list[Upload]:
        return self._kept.get(member.name) or [Upload.of(np.zeros(o.length), o) for o in member.outlines]

    def _persist(
        self, members: Iterable[Member], talk: Callable[[Member], Conversation], turn: Round | None = None
    ) -> None:
        """Holds a conversation with each board, and starts it again with those where it broke off."""
        for _ in range(_MOST_ATTEMPTS):
            members = self._converse({m: talk(m) for m in members if m.faults < _MOST_FAULTS}, turn)
        if self._members and all(member.faults >= _MOST_FAULTS for member in self._members):
            name = self._members[0].name
            raise ValleyfillError(f"no board can plan: {name} {self._trouble[name]}")

    def _converse(self, talks: dict[Member, Conversation], turn: Round | None) -> list[Member]:
        """Each pass takes every conversation one request further. Gives the boards where it broke off."""
        broken = []
        replies: dict[str, Reply | None] = {}
        while talks:
            requests: dict[int, dict[str, bytes]] = defaultdict(dict)
            unheard: dict[Member, Hear] = {}
            for member, talk in list(talks.items()):
                try:
                    wish = self._advance(member, talk, replies)
                except StopIteration:
                    del talks[member]
                    continue
                if wish is None:
                    member.in_step = False
                    broken.append(member)
                    del talks[member]
                elif isinstance(wish, Hear):
                    unheard[member] = wish
                else:
                    requests[wish[0]][member.name] = wish[1]
            if turn and unheard:
                self._broadcast(turn, unheard)
            replies = {}
            for kind, payloads in requests.items():
                replies |= dict.fromkeys(payloads) | self._network.request(kind, payloads)
        return broken

    def _advance(
        self, member: Member, talk: Conversation, replies: Mapping[str, Reply | None]
    ) -> tuple[int, bytes] | Hear | None:
        """What the conversation wants next, or None if it cannot go on."""
        reply = replies.get(member.name)
        try:
            if member.name not in replies:
                return next(talk)
            if isinstance(reply, bytes):
                return talk.send(reply)
            trouble = explain(reply)
            member.faults += reply is not None and reply.code != messages.NOT_READY  # which is a restart
        except Deaf:
            trouble = "answers, but does not hear the prices. Check the wiring"
        except Nonsense as nonsense:
            trouble = f"reports {nonsense}. Restart it, or flash it again"
            member.faults += 1
        self._trouble[member.name] = trouble
        return None

    def _broadcast(self, turn: Round, unheard: Mapping[Member, Hear]) -> None:
        by_group: dict[int, tuple[set[int], list[str]]] = defaultdict(lambda: (set(), []))
        for member, hear in unheard.items():
            by_group[hear.group][0].update(hear.frames)
            by_group[hear.group][1].append(member.name)
        parts = [
            ([turn.frames[group][number] for number in sorted(numbers)], names)
            for group, (numbers, names) in by_group.items()
        ]
        self._network.broadcast(planning.PRICES, parts)

    def _report_absent(self) -> None:
        absent = {m.name for m in self._members if not m.joined or m.answered < len(m.outlines)}
        by_trouble: dict[str, list[str]] = defaultdict(list)
        for member in self._members:
            if member.name in absent and member.name not in self._absent:
                fate = "Its last schedule stays reserved" if member.joined else "It is left out of this plan"
                by_trouble[f"{self._trouble[member.name]}. {fate}"].append(member.name)
        for trouble, names in by_trouble.items():
            log.warning("%s: the board %s.", abbreviate(names), trouble)
        if back := sorted(self._absent - absent):
            log.info("%s: taking part again.", abbreviate(back))
        self._absent = absent

    def _sums(self, price: Floats | None) -> Sums:
        """`price` [point, slot] is given where the bound is wanted."""
        kw, free_kw = np.zeros((2, self._points, self._horizon.slots))
        change = shortfall = cheapest = 0.0
        for member in self._joined:
            for index, (outline, upload) in enumerate(zip(member.outlines, member.uploads, strict=True)):
                place, answered = (member.point, outline.slots), index < member.answered
                kw[place] += upload.kw
                shortfall += upload.shortfall
                if answered:
                    free_kw[place] += upload.free * member.rating_kw
                    change += upload.change / member.rating_kw**2
                if price is not None:
                    cheapest += _cost(upload, price[place], answered)
        return Sums(kw, free_kw, change, shortfall * self._horizon.slot_hours, cheapest)


def _cost(upload: Upload, price: Floats, answered: bool) -> float:
    """What a board says its need would cost, within what any schedule can. A silent one cannot move."""
    if not answered:
        return float(price @ upload.kw)
    return float(min(max(upload.cheapest, upload.need * price.min()), upload.need * price.max()))
