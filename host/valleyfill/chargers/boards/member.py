"""One board's part in a plan: what the host has heard from it, and what it has yet to be told.

A conversation is a generator that yields requests and is sent the replies. So it reads as if there were one
board, while `planners.py` holds it with all of them at once.
"""

import struct
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.chargers.boards import codec
from valleyfill.chargers.boards.codec import Nonsense, Outline, Upload
from valleyfill.chargers.planning import Step
from valleyfill.problem.fleet import Stay
from valleyfill.problem.horizon import Horizon
from vfcharger.planning.on_off_slots import hash_bucket
from vfwire import planning
from vfwire.frame import MAX_PAYLOAD

_STAY = struct.Struct(planning.STAY_LAYOUT)
_STAYS_IN_A_FRAME = (MAX_PAYLOAD - 1) // _STAY.size
_MOST_REPAIRS = 12  # of one round's prices

Request = tuple[int, bytes]  # kind and payload


@dataclass(frozen=True)
class Hear:
    """Yielded in place of a request: these frames of the group's prices are to be broadcast."""

    group: int
    frames: set[int]


Conversation = Generator[Request | Hear, bytes, None]


class Deaf(Exception):
    """A board answers, but the prices do not reach it."""


@dataclass(frozen=True)
class Round:
    number: int
    step: Step
    frames: dict[int, list[bytes]]  # of prices, by group


class Member:
    def __init__(self, name: str, point: int, horizon: Horizon, rows: Sequence[Stay] | None) -> None:
        """`rows` are its stays, where the board is to be handed them."""
        self.name, self.point, self.lot = name, point, hash_bucket(name)
        self.rating_kw = 0.0
        self.outlines: tuple[Outline, ...] = ()
        self.uploads: list[Upload] = []  # for each stay, the last that was heard
        self.uncontrolled: list[Upload] = []
        self.joined = False  # it has opened the plan, and counts in it
        self.answered = 0  # stays that it has planned in the present round
        self.faults = 0
        self.in_step = False  # the board is known to hold the uploads and the slice below
        self._slice: tuple[int, Floats] = (0, np.zeros(0))
        self._horizon, self._rows = horizon, rows

    def open(self, warm_kw: Floats | None, empty: bool) -> Conversation:
        self.rating_kw, self.outlines = yield from self._begin()
        self.uploads, self.uncontrolled = [], []
        for index, outline in enumerate(self.outlines):
            reply = yield _step_request(0, 0, index, planning.UNCONTROLLED, 0, 1)
            self.uncontrolled.append(codec.read_upload(reply, outline, False))
            upload = Upload.of(
                np.zeros(outline.length) if warm_kw is None else warm_kw[outline.slots], outline
            )
            yield from self._load(index, upload)
            if not empty:  # with no prices, a step is a projection
                reply = yield _step_request(0, 0, index, planning.FLATTEN, 1, 1)
                upload = codec.read_upload(reply, outline, False)
            self.uploads.append(replace(upload, change=0.0))
        self.joined = self.in_step = True
        self.answered = len(self.outlines)

    def prepare(self, group: int, coefficients: Floats) -> Conversation:
        """Restores the last uploads on a board that restarted or missed a round, and renews its slice."""
        if not self.in_step:
            if (yield from self._begin()) != (self.rating_kw, self.outlines):
                raise Nonsense("other stays than those it began the plan with")
            for index, upload in enumerate(self.uploads):
                yield from self._load(index, upload)
            self.in_step = True
        held_group, held = self._slice
        if group != held_group or not np.array_equal(coefficients, held):
            for payload in codec.slice_frames(group, coefficients, held):
                yield planning.SLICE, payload
            self._slice = group, coefficients

    def take(self, turn: Round) -> Conversation:
        """The round, for each stay that has not had it. The board says which frames of prices it lacks."""
        step, group = turn.step, self._slice[0]
        frames = len(turn.frames[group])
        confine = not step.relaxed[0] <= self.lot < step.relaxed[1]
        flags = step.action | planning.ACCEPT * step.accept | planning.CONFINE * confine
        flags |= planning.BOUND * step.bound
        size = step.size * self.rating_kw**step.exponent
        for index in range(self.answered, len(self.outlines)):
            for _ in range(_MOST_REPAIRS):
                reply = yield _step_request(turn.number, frames, index, flags, size, step.shrink)
                if (missing := codec.read_missing(reply, frames)) is None:
                    break
                yield Hear(group, missing)
            else:
                raise Deaf
            self.uploads[index] = codec.read_upload(reply, self.outlines[index], confine)
            self.answered = index + 1

    def spread_out(self, uploads: Sequence[Upload]) -> Floats:
        """[slot] The schedules of its stays, added up."""
        kw = np.zeros(self._horizon.slots)
        for outline, upload in zip(self.outlines, uploads, strict=True):
            kw[outline.slots] += upload.kw
        return kw

    def _begin(self) -> Generator[Request, bytes, tuple[float, tuple[Outline, ...]]]:
        if self._rows is not None:
            yield from _hand_over(self._rows)
        horizon = self._horizon
        start_ms, slot_ms = round(1000 * horizon.start_s), round(1000 * horizon.slot_s)
        reply = yield planning.BEGIN, struct.pack(planning.BEGIN_LAYOUT, start_ms, slot_ms, horizon.slots)
        self._slice = 0, np.zeros(0)
        rating_kw, outlines = codec.read_outlines(reply, horizon.slots)
        if self._rows is not None and rating_kw != np.float32(max((row[3] for row in self._rows), default=0)):
            raise Nonsense("another rating than the one it was handed")
        return rating_kw, outlines

    def _load(self, index: int, upload: Upload) -> Conversation:
        for payload in codec.load_frames(index, self.outlines[index], upload):
            yield planning.LOAD, payload


def _hand_over(rows: Sequence[Stay]) -> Generator[Request, bytes, None]:
    """The lab's step, in which the fleet file stands in for the drivers. No method takes part in it."""
    for kept in range(0, max(len(rows), 1), _STAYS_IN_A_FRAME):
        packed = [_STAY.pack(*row) for row in rows[kept : kept + _STAYS_IN_A_FRAME]]
        yield planning.STAYS, bytes([kept]) + b"".join(packed)


def _step_request(number: int, frames: int, index: int, flags: int, size: float, shrink: float) -> Request:
    return planning.STEP, struct.pack(planning.STEP_LAYOUT, number, frames, index, flags, size, shrink)
