"""Unpacks what boards reply in a plan, checks it, and adds it up. An upload is the schedule of one stay."""

import math
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from valleyfill.arrays import Bools, Floats
from valleyfill.chargers.planning import Sums
from valleyfill.problem.horizon import Horizon
from vfwire import planning

if TYPE_CHECKING:
    from valleyfill.chargers.serial.board_proxy import BoardProxy

_MAX_KW = 10_000  # beyond any charger
_ENERGY_SLACK = 1e-3  # of a stay's need

_OUTLINE = struct.Struct(planning.OUTLINE_LAYOUT)
_UPLOAD = struct.Struct(planning.UPLOAD_LAYOUT)


class InvalidReply(ValueError):
    """A board has signed a reply that no working board would give."""


@dataclass(frozen=True)
class StayOutline:
    """What the host must know of a stay in order to read and check its uploads."""

    slots: slice
    max_kw: float
    need: float  # kW x slots
    has_minimum: bool

    @property
    def length(self) -> int:
        return int(self.slots.stop - self.slots.start)


@dataclass(frozen=True)
class Upload:
    """One stay's schedule. Energy is in kW x slots."""

    kw: Floats  # [slot of the stay]
    free: Bools  # [slot of the stay] where the rate is strictly between its bounds
    need: float
    shortfall: float
    change: float = 0.0  # kW squared
    cheapest: float = 0.0
    confined: bool = False  # it has chosen the slots in which it is on

    @classmethod
    def of(cls, kw: Floats, outline: StayOutline) -> "Upload":
        """A schedule that the host gives a board to start from."""
        return cls(kw, np.zeros(len(kw), dtype=bool), outline.need, max(outline.need - kw.sum(), 0))


def read_outlines(reply: bytes, slots: int) -> tuple[float, tuple[StayOutline, ...]]:
    """The reply to BEGIN: the charger's rating, and its stays."""
    if len(reply) < 4 or (len(reply) - 4) % _OUTLINE.size:
        raise InvalidReply("a list of stays of the wrong length")
    [rating_kw] = struct.unpack_from("<f", reply)
    if not 0 <= rating_kw <= _MAX_KW:
        raise InvalidReply(f"a rating of {rating_kw:g} kW")
    outlines: list[StayOutline] = []
    for first, count, max_kw, need, has_minimum in _OUTLINE.iter_unpack(reply[4:]):
        earliest = outlines[-1].slots.stop - 1 if outlines else 0
        if not earliest <= first < first + count <= slots:
            raise InvalidReply("stays that overlap, or lie outside the horizon")
        if not (0 < max_kw <= rating_kw and 0 <= need <= count * max_kw * (1 + _ENERGY_SLACK)):
            raise InvalidReply("a stay that asks for more than its charger can give")
        outlines.append(StayOutline(slice(first, first + count), max_kw, need, bool(has_minimum)))
    return rating_kw, tuple(outlines)


def read_missing(reply: bytes, frames: int) -> set[int] | None:
    """The frames of prices that a board still lacks, or None if its reply is not of that kind."""
    if reply[:1] != bytes([planning.INCOMPLETE]):
        return None
    heard = int.from_bytes(reply[1:], "little")
    return {number for number in range(frames) if not heard >> number & 1}


def read_upload(reply: bytes, outline: StayOutline, confined: bool) -> Upload:
    count = (len(reply) - _UPLOAD.size) * 8 // 17  # each slot has a 16-bit level, and one bit of `free`
    if count < 0 or len(reply) != _UPLOAD.size + 2 * count + (count + 7) // 8:
        raise InvalidReply("a schedule of the wrong length")
    _, first, need, shortfall, change, cheapest = _UPLOAD.unpack_from(reply)
    if first + count > outline.length:
        raise InvalidReply("a schedule that runs past its stay")
    unit_kw = outline.max_kw / planning.FULL
    kw, free = np.zeros(outline.length), np.zeros(outline.length, dtype=bool)
    kw[first : first + count] = np.frombuffer(reply, "<u2", count, _UPLOAD.size) * unit_kw
    bits = np.frombuffer(reply, np.uint8, offset=_UPLOAD.size + 2 * count)
    free[first : first + count] = np.unpackbits(bits, count=count, bitorder="little")
    slack = _ENERGY_SLACK * outline.need + outline.length * unit_kw
    adds_up = shortfall >= 0 and abs(kw.sum() + shortfall - outline.need) <= slack
    if not (adds_up and 0 <= need <= outline.need + slack):
        raise InvalidReply("a schedule that does not add up to its need")
    if not (0 <= change <= 2 * outline.length * outline.max_kw**2 and math.isfinite(cheapest)):
        raise InvalidReply("figures that no schedule can have")
    return Upload(kw, free, need, shortfall, change, cheapest, confined and outline.has_minimum)


def add_up(boards: Iterable["BoardProxy"], points: int, horizon: Horizon, price: Floats | None) -> Sums:
    """The sums of the boards' last uploads. `price` [point, slot] is given if the step asks for a bound."""
    kw, free_kw = np.zeros((2, points, horizon.slots))
    change = shortfall = cheapest = 0.0
    for board in boards:
        for index, (outline, upload) in enumerate(zip(board.outlines, board.uploads, strict=True)):
            place, answered = (board.point, outline.slots), index < board.answered
            kw[place] += upload.kw
            shortfall += upload.shortfall
            if answered:
                free_kw[place] += upload.free * board.rating_kw
                change += upload.change / board.rating_kw**2
            if price is not None:
                cheapest += _cost(upload, price[place], answered)
    return Sums(kw, free_kw, change, shortfall_kwh=shortfall * horizon.slot_hours, cheapest=cheapest)


def _cost(upload: Upload, price: Floats, answered: bool) -> float:
    """The least cost that a board reports, kept to what is possible. A silent board cannot move at all."""
    if not answered:
        return float(price @ upload.kw)
    return float(min(max(upload.cheapest, upload.need * price.min()), upload.need * price.max()))
