"""One plan, with all its boards at once.

The host keeps each board's last upload. While a board is silent, that schedule stays reserved. When the board
returns or has restarted, it is loaded with that schedule again.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from statistics import fmean

import numpy as np

from valleyfill.chargers.base import ANY_SLICE_ROWS, PlanRequest
from valleyfill.chargers.planning import BoardFigures, InitialState, Prices, Schedules, Slices, Step, Sums
from valleyfill.chargers.price_rounding import point_prices
from valleyfill.chargers.serial.board_proxy import (
    BoardProxy,
    BroadcastLost,
    Dialogue,
    PricedRound,
    Rebroadcast,
)
from valleyfill.chargers.serial.live_codec import Packed
from valleyfill.chargers.serial.plan_codec import price_frames
from valleyfill.chargers.serial.uploads import InvalidReply, Upload, add_up
from valleyfill.errors import InputError, ValleyfillError
from valleyfill.links.connect import explain
from valleyfill.links.network import Network
from valleyfill.links.session import Reply
from valleyfill.problem.fleet import stays_by_charger
from valleyfill.wording import abbreviate
from vfwire import messages, planning

log = logging.getLogger(__name__)

_MAX_ATTEMPTS = 5  # at one round, for a board that keeps restarting
_MAX_FAULTS = 3  # refusals and invalid replies, before a board is left out of the rest of the plan


class BoardPlanners:
    """Every charger of the request must be among the boards of `network`."""

    def __init__(self, network: Network, request: PlanRequest) -> None:
        fleet = request.fleet
        self._network, self._points, self._horizon = network, len(request.points), request.horizon
        self._point_of = dict(zip(fleet.ids, fleet.points_of(request.points).tolist(), strict=True))
        self._stays = stays_by_charger(fleet) if request.load_stays else {}
        self._warm_kw = {} if request.warm_kw is None else dict(zip(fleet.ids, request.warm_kw, strict=True))
        for name in fleet.ids:
            self._check_fit(name)
        self._slice_rows = min((network.boards[name].rows for name in fleet.ids), default=ANY_SLICE_ROWS)
        self._kept: dict[str, list[Upload]] = {}
        self._rounds = 0
        self._reset()

    def begin(self, *, empty: bool = False) -> InitialState:
        self._reset()
        warm_kw = {} if empty else self._warm_kw
        self._run_with_retries(self._boards, lambda board: board.begin(warm_kw.get(board.name), empty))
        self._report_absent()
        joined = self._joined
        return InitialState.of(
            sums=add_up(joined, self._points, self._horizon, None),
            point=np.array([board.point for board in joined], dtype=np.intp),
            rating_kw=np.array([board.rating_kw for board in joined]),
            rows=self._slice_rows,
            buckets=[board.bucket for board in joined if any(stay.has_minimum for stay in board.outlines)],
        )

    def set_slices(self, slices: Slices) -> None:
        self._slices = slices.copied(self._slice_rows)

    def update(self, step: Step, prices: tuple[Prices, ...]) -> Sums:
        if step.keep:
            self._kept = {board.name: list(board.uploads) for board in self._joined}
        boards = [board for board in self._joined if board.outlines]
        self._rounds += 1
        number = self._rounds % 0xFFFF + 1  # never 0, which `begin` uses
        groups = {self._group(board) for board in boards}
        round_ = PricedRound(
            number, step, {g: price_frames(number, g, prices[g], step.precise) for g in groups}
        )
        for board in boards:
            board.answered = 0

        def take_round(board: BoardProxy) -> Dialogue:
            yield from self._prepare(board)
            yield from board.step(round_)

        self._run_with_retries(boards, self._prepare)
        ready = [board for board in boards if board.synchronized]
        everything = {group: Rebroadcast(group, set(range(len(round_.frames[group])))) for group in groups}
        self._broadcast(round_, {board: everything[self._group(board)] for board in ready})
        self._run_with_retries(ready, take_round, round_)
        self._report_absent()
        price = point_prices(self._slices, prices, precise=step.precise) if step.bound else None
        return add_up(self._joined, self._points, self._horizon, price)

    def finish(self, *, kept: bool = False) -> Schedules:
        shape = len(self._boards), self._horizon.slots
        kw, uncontrolled_kw, shortfall = np.zeros(shape), np.zeros(shape), np.zeros(len(self._boards))
        for row, board in enumerate(self._boards):
            if board.joined:
                uploads = self._kept_by(board) if kept else board.uploads
                kw[row], uncontrolled_kw[row] = map(board.over_horizon, (uploads, board.uncontrolled))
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
        board, stays = self._network.boards[name], len(self._stays.get(name, ()))
        for count, most, what, setting in (
            (self._horizon.slots, board.slots, "slots", "slots"),
            (stays, min(board.stays, planning.MAX_STAYS), "stays", "max_stays"),
        ):
            if count > most:
                raise InputError(
                    f"the board {name} holds {most} {what}, and this plan has {count}. "
                    f'Plan fewer, or raise "{setting}" in the board\'s settings'
                )

    def _reset(self) -> None:
        self._boards = [
            BoardProxy(name, point, self._horizon, self._stays.get(name))
            for name, point in self._point_of.items()
        ]
        self._slices = Slices.empty(self._points)
        self._kept.clear()
        self._rounds = 0
        self._errors: dict[str, str] = {}  # the last of each board
        self._absent: set[str] = set()
        self._traffic_before = {name: self._network.traffic_bytes(name) for name in self._point_of}

    @property
    def _joined(self) -> list[BoardProxy]:
        return [board for board in self._boards if board.joined]

    def _group(self, board: BoardProxy) -> int:
        return int(self._slices.group[board.point])

    def _prepare(self, board: BoardProxy) -> Dialogue:
        return board.prepare(self._group(board), self._slices.coefficients[board.point])

    def _kept_by(self, board: BoardProxy) -> list[Upload]:
        return self._kept.get(board.name) or [Upload.of(np.zeros(o.length), o) for o in board.outlines]

    def _run_with_retries(
        self,
        boards: Iterable[BoardProxy],
        dialogue: Callable[[BoardProxy], Dialogue],
        round_: PricedRound | None = None,
    ) -> None:
        """Runs a dialogue with each board, and starts it again where it broke off."""
        for _ in range(_MAX_ATTEMPTS):
            usable = [board for board in boards if board.faults < _MAX_FAULTS]
            boards = self._run_dialogues({board: dialogue(board) for board in usable}, round_)
        if self._boards and all(board.faults >= _MAX_FAULTS for board in self._boards):
            name = self._boards[0].name
            raise ValleyfillError(f"no board can plan: {name} {self._errors[name]}")

    def _run_dialogues(
        self, dialogues: dict[BoardProxy, Dialogue], round_: PricedRound | None
    ) -> list[BoardProxy]:
        """Each pass takes every dialogue one request further. Returns the boards where it broke off."""
        broken = []
        replies: dict[str, Reply | None] = {}
        while dialogues:
            requests: dict[int, dict[str, bytes]] = defaultdict(dict)
            repeats: dict[BoardProxy, Rebroadcast] = {}
            for board, dialogue in list(dialogues.items()):
                try:
                    wanted = self._advance(board, dialogue, replies)
                except StopIteration:
                    del dialogues[board]
                    continue
                if wanted is None:
                    board.synchronized = False
                    broken.append(board)
                    del dialogues[board]
                elif isinstance(wanted, Rebroadcast):
                    repeats[board] = wanted
                else:
                    requests[wanted.kind][board.name] = wanted.payload
            if round_ and repeats:
                self._broadcast(round_, repeats)
            replies = {}
            for kind, payloads in requests.items():
                replies |= dict.fromkeys(payloads) | self._network.request(kind, payloads)
        return broken

    def _advance(
        self, board: BoardProxy, dialogue: Dialogue, replies: Mapping[str, Reply | None]
    ) -> Packed | Rebroadcast | None:
        """What the dialogue asks for next, or None if it cannot go on."""
        reply = replies.get(board.name)
        try:
            if board.name not in replies:
                return next(dialogue)
            if isinstance(reply, bytes):
                return dialogue.send(reply)
            error = explain(reply)
            board.faults += reply is not None and reply.code != messages.NOT_READY  # that means a restart
        except BroadcastLost:
            error = "answers, but does not hear the prices. Check the wiring"
        except InvalidReply as invalid:
            error = f"reports {invalid}. Restart it, or flash it again"
            board.faults += 1
        self._errors[board.name] = error
        return None

    def _broadcast(self, round_: PricedRound, repeats: Mapping[BoardProxy, Rebroadcast]) -> None:
        numbers: dict[int, set[int]] = defaultdict(set)
        listeners: dict[int, list[str]] = defaultdict(list)
        for board, repeat in repeats.items():
            numbers[repeat.group] |= repeat.frames
            listeners[repeat.group].append(board.name)
        parts = [
            ([round_.frames[group][number] for number in sorted(numbers[group])], listeners[group])
            for group in numbers
        ]
        self._network.broadcast(planning.PRICES, parts)

    def _report_absent(self) -> None:
        absent = {b.name for b in self._boards if not b.joined or b.answered < len(b.outlines)}
        by_error: dict[str, list[str]] = defaultdict(list)
        for board in self._boards:
            if board.name in absent and board.name not in self._absent:
                effect = "Its last schedule stays reserved" if board.joined else "It is left out of this plan"
                by_error[f"{self._errors[board.name]}. {effect}"].append(board.name)
        for error, names in by_error.items():
            log.warning("%s: the board %s.", abbreviate(names), error)
        if back := sorted(self._absent - absent):
            log.info("%s: taking part again.", abbreviate(back))
        self._absent = absent
