"""Arrays to the planner's messages and back. What a board says is checked here before it is counted."""

import math
import struct
from dataclasses import dataclass

import numpy as np

from valleyfill.arrays import Bools, Floats
from valleyfill.chargers.planning import Prices, to_levels
from vfwire import planning
from vfwire.frame import MAX_PAYLOAD

_MOST_KW = 10_000  # beyond any charger
_ENERGY_SLACK = 1e-3  # of a stay's need

_OUTLINE = struct.Struct(planning.OUTLINE_LAYOUT)
_PIECE = struct.Struct(planning.PIECE_LAYOUT)
_UPLOAD = struct.Struct(planning.UPLOAD_LAYOUT)
_SLICE_ROWS = (MAX_PAYLOAD - struct.calcsize(planning.SLICE_LAYOUT)) // 4
_LOAD_SLOTS = (MAX_PAYLOAD - struct.calcsize(planning.LOAD_LAYOUT)) // 2
_PRICES_ROOM = MAX_PAYLOAD - struct.calcsize(planning.PRICES_LAYOUT)


class Nonsense(ValueError):
    """A board has signed something that no working board would say."""


@dataclass(frozen=True)
class Outline:
    """A stay, as far as its uploads cannot be read or checked without it."""

    slots: slice
    max_kw: float
    asked: float  # kW x slots
    stepped: bool

    @property
    def length(self) -> int:
        return int(self.slots.stop - self.slots.start)


@dataclass(frozen=True)
class Upload:
    """One stay's schedule. Energy is in kW x slots."""

    kw: Floats  # [slot of the stay]
    free: Bools  # [slot of the stay]
    need: float
    shortfall: float
    change: float = 0.0  # kW squared
    cheapest: float = 0.0
    confined: bool = False

    @classmethod
    def of(cls, kw: Floats, outline: Outline) -> "Upload":
        """A schedule to start from."""
        return cls(kw, np.zeros(len(kw), dtype=bool), outline.asked, max(outline.asked - kw.sum(), 0))


def price_frames(round_number: int, group: int, prices: Prices, precise: bool) -> list[bytes]:
    """Rows follow each other without gaps, cut where a frame ends. Zeros at a row's ends are left out."""
    rows = np.vstack([prices.signal, prices.duals])
    if precise:
        lows, units, values = np.zeros(len(rows)), np.full(len(rows), -1.0), rows.astype("<f4")
    else:
        low, unit, levels = to_levels(rows)
        lows, units, values = low[:, 0], unit[:, 0], levels.astype("<u2")
    bodies = [b""]
    for row in np.flatnonzero(values.any(axis=1) | (lows != 0)):
        sent = np.flatnonzero((values[row] != 0) | (lows[row] != 0))
        first, end = int(sent[0]), int(sent[-1]) + 1
        while first < end:
            count = min(end - first, (_PRICES_ROOM - len(bodies[-1]) - _PIECE.size) // values.itemsize)
            if count <= 0:
                bodies.append(b"")
                continue
            head = _PIECE.pack(row, first, count, lows[row], units[row])
            bodies[-1] += head + values[row, first : first + count].tobytes()
            first += count
    return [
        struct.pack(planning.PRICES_LAYOUT, round_number, group, number) + body
        for number, body in enumerate(bodies)
        if body
    ]


def slice_frames(group: int, wanted: Floats, held: Floats) -> list[bytes]:
    """From the first row that differs from those `held`; at least one frame, which names the group."""
    common = min(len(wanted), len(held))
    differing = np.flatnonzero(wanted[:common] != held[:common])
    start = int(differing[0]) if len(differing) else common
    return [
        struct.pack(planning.SLICE_LAYOUT, group, first)
        + wanted[first : first + _SLICE_ROWS].astype("<f4").tobytes()
        for first in range(start, max(len(wanted), start + 1), _SLICE_ROWS)
    ]


def load_frames(index: int, outline: Outline, upload: Upload) -> list[bytes]:
    levels = (upload.kw / outline.max_kw * planning.FULL).round().clip(0, planning.FULL).astype("<u2")
    levels = np.trim_zeros(levels, "b")  # a board takes what it is not sent to be 0
    firsts = range(0, max(len(levels), 1), _LOAD_SLOTS)
    return [
        struct.pack(planning.LOAD_LAYOUT, index, upload.confined and first == firsts[-1], upload.need, first)
        + levels[first : first + _LOAD_SLOTS].tobytes()
        for first in firsts
    ]


def read_outlines(reply: bytes, slots: int) -> tuple[float, tuple[Outline, ...]]:
    """The reply to BEGIN: the charger's rating, and its stays."""
    if len(reply) < 4 or (len(reply) - 4) % _OUTLINE.size:
        raise Nonsense("a list of stays of the wrong length")
    [rating_kw] = struct.unpack_from("<f", reply)
    if not 0 <= rating_kw <= _MOST_KW:
        raise Nonsense(f"a rating of {rating_kw:g} kW")
    outlines: list[Outline] = []
    for first, count, max_kw, asked, stepped in _OUTLINE.iter_unpack(reply[4:]):
        earliest = outlines[-1].slots.stop - 1 if outlines else 0
        if not earliest <= first < first + count <= slots:
            raise Nonsense("stays that overlap, or lie outside the horizon")
        if not (0 < max_kw <= rating_kw and 0 <= asked <= count * max_kw * (1 + _ENERGY_SLACK)):
            raise Nonsense("a stay that asks for more than its charger can give")
        outlines.append(Outline(slice(first, first + count), max_kw, asked, bool(stepped)))
    return rating_kw, tuple(outlines)


def read_missing(reply: bytes, frames: int) -> set[int] | None:
    """The frames of prices that a board still lacks, or None if its reply is not of that kind."""
    if reply[:1] != bytes([planning.INCOMPLETE]):
        return None
    heard = int.from_bytes(reply[1:], "little")
    return {number for number in range(frames) if not heard >> number & 1}


def read_upload(reply: bytes, outline: Outline, confined: bool) -> Upload:
    count = (len(reply) - _UPLOAD.size) * 8 // 17  # 16 bits of level and one of freedom for each slot
    if count < 0 or len(reply) != _UPLOAD.size + 2 * count + (count + 7) // 8:
        raise Nonsense("a schedule of the wrong length")
    _, first, need, shortfall, change, cheapest = _UPLOAD.unpack_from(reply)
    if first + count > outline.length:
        raise Nonsense("a schedule that runs past its stay")
    unit_kw = outline.max_kw / planning.FULL
    kw, free = np.zeros(outline.length), np.zeros(outline.length, dtype=bool)
    kw[first : first + count] = np.frombuffer(reply, "<u2", count, _UPLOAD.size) * unit_kw
    bits = np.frombuffer(reply, np.uint8, offset=_UPLOAD.size + 2 * count)
    free[first : first + count] = np.unpackbits(bits, count=count, bitorder="little")
    slack = _ENERGY_SLACK * outline.asked + outline.length * unit_kw
    adds_up = shortfall >= 0 and abs(kw.sum() + shortfall - outline.asked) <= slack
    if not (adds_up and 0 <= need <= outline.asked + slack):
        raise Nonsense("a schedule that does not add up to its need")
    if not (0 <= change <= 2 * outline.length * outline.max_kw**2 and math.isfinite(cheapest)):
        raise Nonsense("figures that no schedule can have")
    return Upload(kw, free, need, shortfall, change, cheapest, confined and outline.stepped)
