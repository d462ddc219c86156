"""One board's part in a plan: what the host has heard from it, and what it has yet to be told.

A dialogue is a generator that yields requests and is sent the replies. So the code here reads as if there
were one board, while `planners.py` runs the dialogues of all boards at once.
"""

import struct
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.chargers.planning import Step
from valleyfill.chargers.serial import plan_codec, uploads
from valleyfill.chargers.serial.live_codec import Packed
from valleyfill.chargers.serial.uploads import InvalidReply, StayOutline, Upload
from valleyfill.problem.fleet import Stay
from valleyfill.problem.horizon import Horizon
from vfcharger.planning.on_off_slots import hash_bucket
from vfwire import planning
from vfwire.frame import MAX_PAYLOAD

_STAY = struct.Struct(planning.STAY_LAYOUT)
_STAYS_IN_A_FRAME = (MAX_PAYLOAD - 1) // _STAY.size
_MAX_REBROADCASTS = 12  # of one round's prices


@dataclass(frozen=True)
class Rebroadcast:
    """Yielded in place of a request: these frames of the group's prices are to be broadcast."""

    group: int
    frames: set[int]


Dialogue = Generator[Packed | Rebroadcast, bytes, None]


class BroadcastLost(Exception):
    """A board answers, but the prices do not reach it."""


@dataclass(frozen=True)
class PricedRound:
    number: int
    step: Step
    frames: dict[int, list[bytes]]  # of prices, by group


class BoardProxy:
    def __init__(self, name: str, point: int, horizon: Horizon, stays: Sequence[Stay] | None) -> None:
        """If `stays` are given, they replace those that the board holds."""
        self.name, self.point, self.bucket = name, point, hash_bucket(name)
        self.rating_kw = 0.0
        self.outlines: tuple[StayOutline, ...] = ()
        self.uploads: list[Upload] = []  # for each stay, the last that was heard
        self.uncontrolled: list[Upload] = []
        self.joined = False  # it has begun the plan, and counts in it
        self.answered = 0  # stays that it has planned in the present round
        self.faults = 0
        self.synchronized = False  # the board is known to hold the uploads and the slice below
        self._slice: tuple[int, Floats] = (0, np.zeros(0))
        self._horizon, self._stays = horizon, stays

    def begin(self, warm_kw: Floats | None, empty: bool) -> Dialogue:
        self.rating_kw, self.outlines = yield from self._send_begin()
        self.uploads, self.uncontrolled = [], []
        for index, outline in enumerate(self.outlines):
            reply = yield _step_request(index, planning.UNCONTROLLED)
            self.uncontrolled.append(uploads.read_upload(reply, outline, False))
            upload = Upload.of(
                np.zeros(outline.length) if warm_kw is None else warm_kw[outline.slots], outline
            )
            yield from self._load(index, upload)
            if not empty:  # with no prices, a step is a projection
                reply = yield _step_request(index, planning.FLATTEN, size=1)
                upload = uploads.read_upload(reply, outline, False)
            self.uploads.append(replace(upload, change=0.0))
        self.joined = self.synchronized = True
        self.answered = len(self.outlines)

    def prepare(self, group: int, coefficients: Floats) -> Dialogue:
        """Restores the last uploads on a board that restarted or missed a round, and renews its slice."""
        if not self.synchronized:
            if (yield from self._send_begin()) != (self.rating_kw, self.outlines):
                raise InvalidReply("other stays than those it began the plan with")
            for index, upload in enumerate(self.uploads):
                yield from self._load(index, upload)
            self.synchronized = True
        held_group, held = self._slice
        if group != held_group or not np.array_equal(coefficients, held):
            for payload in plan_codec.slice_frames(group, coefficients, held):
                yield Packed(planning.SLICE, payload)
            self._slice = group, coefficients

    def step(self, round_: PricedRound) -> Dialogue:
        """Takes the round for each stay that has not had it. Prices that the board lacks are sent again."""
        step, group = round_.step, self._slice[0]
        frames = len(round_.frames[group])
        confine = self.bucket not in range(*step.relaxed)
        flags = step.action | planning.ACCEPT * step.accept | planning.CONFINE * confine
        flags |= planning.BOUND * step.bound
        size = step.size * self.rating_kw**step.exponent
        for index in range(self.answered, len(self.outlines)):
            for _ in range(_MAX_REBROADCASTS):
                reply = yield _step_request(index, flags, size, step.shrink, round_.number, frames)
                if (missing := uploads.read_missing(reply, frames)) is None:
                    break
                yield Rebroadcast(group, missing)
            else:
                raise BroadcastLost
            self.uploads[index] = uploads.read_upload(reply, self.outlines[index], confine)
            self.answered = index + 1

    def over_horizon(self, by_stay: Sequence[Upload]) -> Floats:
        """[slot] The schedules of its stays, added up."""
        kw = np.zeros(self._horizon.slots)
        for outline, upload in zip(self.outlines, by_stay, strict=True):
            kw[outline.slots] += upload.kw
        return kw

    def _send_begin(self) -> Generator[Packed, bytes, tuple[float, tuple[StayOutline, ...]]]:
        if self._stays is not None:
            yield from _load_stays(self._stays)
        horizon = self._horizon
        start_ms, slot_ms = round(1000 * horizon.start_s), round(1000 * horizon.slot_s)
        payload = struct.pack(planning.BEGIN_LAYOUT, start_ms, slot_ms, horizon.slots)
        reply = yield Packed(planning.BEGIN, payload)
        self._slice = 0, np.zeros(0)
        rating_kw, outlines = uploads.read_outlines(reply, horizon.slots)
        if self._stays is not None and rating_kw != np.float32(
            max((stay.max_kw for stay in self._stays), default=0)
        ):
            raise InvalidReply("another rating than the one it was sent")
        return rating_kw, outlines

    def _load(self, index: int, upload: Upload) -> Dialogue:
        for payload in plan_codec.load_frames(index, self.outlines[index], upload):
            yield Packed(planning.LOAD, payload)


def _load_stays(stays: Sequence[Stay]) -> Generator[Packed, bytes, None]:
    """In `plan`, the fleet file stands in for the drivers. The method never sees these requests."""
    for kept in range(0, max(len(stays), 1), _STAYS_IN_A_FRAME):
        packed = [_STAY.pack(*stay) for stay in stays[kept : kept + _STAYS_IN_A_FRAME]]
        yield Packed(planning.STAYS, bytes([kept]) + b"".join(packed))


def _step_request(
    stay: int, flags: int, size: float = 0, shrink: float = 1, number: int = 0, frames: int = 0
) -> Packed:
    return Packed(planning.STEP, struct.pack(planning.STEP_LAYOUT, number, frames, stay, flags, size, shrink))
