"""The payloads of the live requests, from the host's units. `vfwire.live` has the layouts."""

import math
import struct
from bisect import bisect_left
from datetime import datetime
from functools import lru_cache

import numpy as np

from valleyfill.chargers.live.base import Grants
from valleyfill.chargers.live.events import Event, Plug, PowerCut, Quirks, Unplug
from valleyfill.problem.horizon import Horizon
from vfwire import live
from vfwire.frame import MAX_PAYLOAD

_DAY_S = 86400
_SLOTS_IN_A_PART = (MAX_PAYLOAD - struct.calcsize(live.GRANT_LAYOUT)) // 2


def name_of(night: Horizon) -> int:
    return round(night.start_s)


def poll(night: Horizon, now_s: float) -> bytes:
    now_ms = round(1000 * (now_s - name_of(night)))
    slot_ms = round(1000 * night.slot_s)
    return struct.pack(live.POLL_LAYOUT, name_of(night), slot_ms, night.slots, now_ms, *_local_clock(night))


@lru_cache(maxsize=4)
def _local_clock(night: Horizon) -> tuple[int, int, int]:
    """The time of day at the night's start, and when and by how much the clocks change around it.

    The time of day is as the clocks stood before that change, so that it serves on either side.
    """
    start_s = name_of(night)

    def offset_s(after_s: int) -> int:
        offset = datetime.fromtimestamp(start_s + after_s, night.zone).utcoffset()
        return round(offset.total_seconds()) if offset else 0

    around = range(-2 * _DAY_S, 4 * _DAY_S)
    before_s, after_s = offset_s(around[0]), offset_s(around[-1])
    change_s = around[0] + bisect_left(around, True, key=lambda second: offset_s(second) == after_s)
    return (start_s + before_s) % _DAY_S, change_s, after_s - before_s


def grant_parts(night: Horizon, grants: Grants) -> list[list[bytes]]:
    """[part, grant] A long schedule goes in several requests, each of which is safe without the others."""
    count, slots = len(grants.chargers), night.slots - grants.first_slot
    if grants.schedule_kw.shape != (count, slots) or (grants.lease_slots > night.slots).any():
        raise ValueError("schedules must reach the night's end, and leases must not pass it")
    watts = np.round(1000 * np.column_stack([grants.fallback_kw, grants.schedule_kw]))
    if not (np.isfinite(watts).all() and (watts >= 0).all()):
        raise ValueError("a grant must be finite and not negative")
    units_w = np.ceil(watts[:, 1:].max(axis=1, initial=1) / 0xFFFF).astype(int)
    levels = (watts[:, 1:] // units_w[:, None]).astype("<u2")
    leases = grants.lease_slots.clip(min=0).tolist()
    heads = list(zip(leases, watts[:, 0].astype(int).tolist(), units_w.tolist(), strict=True))
    return [
        [
            struct.pack(live.GRANT_LAYOUT, name_of(night), grants.first_slot + first, *head) + row.tobytes()
            for head, row in zip(heads, levels[:, first : first + _SLOTS_IN_A_PART], strict=True)
        ]
        for first in range(0, max(slots, 1), _SLOTS_IN_A_PART)
    ]


def simulate(wait_ms: int, what: int, *values: int) -> bytes:
    return struct.pack(live.SIMULATE_LAYOUT, wait_ms, what, *values, *[0] * (4 - len(values)))


def happening(event: Event) -> tuple[int, ...]:
    """An event as the last arguments of `simulate`."""
    match event:
        case Plug():
            stay_s = max(round(event.departure_s - event.at_s), 0)
            need_wh = round(1000 * event.need_kwh) if event.max_kw > 0 else 0  # to a board, 0 W is no limit
            return live.PLUG, need_wh, stay_s, round(1000 * event.max_kw), round(1000 * event.min_kw)
        case Unplug():
            return (live.UNPLUG,)
        case Quirks():
            limit_w = 0 if event.limit_kw is None else max(round(1000 * event.limit_kw), 1)
            offers = 2**30 - 1 if event.wakes_after >= 255 else event.wakes_after
            return live.QUIRKS, round(1000 * event.delay_s), round(1000 * event.share), limit_w, offers
        case PowerCut():
            return live.POWER_CUT, min(math.ceil(1000 * event.for_s), 2**31 - 1)
    return (live.WAIT,)
