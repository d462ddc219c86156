"""Packs the prices, slices and schedules of a plan for the firmware. `vfwire.planning` has the layouts."""

import struct

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.chargers.planning import Prices
from valleyfill.chargers.price_rounding import to_levels
from valleyfill.chargers.serial.uploads import StayOutline, Upload
from vfwire import planning
from vfwire.frame import MAX_PAYLOAD

_PIECE = struct.Struct(planning.PIECE_LAYOUT)
_SLICE_ROWS = (MAX_PAYLOAD - struct.calcsize(planning.SLICE_LAYOUT)) // 4
_LOAD_SLOTS = (MAX_PAYLOAD - struct.calcsize(planning.LOAD_LAYOUT)) // 2
_PRICES_ROOM = MAX_PAYLOAD - struct.calcsize(planning.PRICES_LAYOUT)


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
    """The rows from the first that differs from `held`. There is always one frame, to name the group."""
    common = min(len(wanted), len(held))
    differing = np.flatnonzero(wanted[:common] != held[:common])
    start = int(differing[0]) if len(differing) else common
    return [
        struct.pack(planning.SLICE_LAYOUT, group, first)
        + wanted[first : first + _SLICE_ROWS].astype("<f4").tobytes()
        for first in range(start, max(len(wanted), start + 1), _SLICE_ROWS)
    ]


def load_frames(index: int, outline: StayOutline, upload: Upload) -> list[bytes]:
    levels = (upload.kw / outline.max_kw * planning.FULL).round().clip(0, planning.FULL).astype("<u2")
    levels = np.trim_zeros(levels, "b")  # a board takes what it is not sent to be 0
    firsts = range(0, max(len(levels), 1), _LOAD_SLOTS)
    return [
        struct.pack(planning.LOAD_LAYOUT, index, upload.confined and first == firsts[-1], upload.need, first)
        + levels[first : first + _LOAD_SLOTS].tobytes()
        for first in firsts
    ]
