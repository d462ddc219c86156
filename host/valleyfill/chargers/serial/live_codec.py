"""Packs live requests for the firmware, and unpacks its replies. `vfwire.live` has the layouts."""

import math
import struct
from bisect import bisect_left
from dataclasses import replace
from datetime import datetime
from functools import lru_cache
from typing import Any, NamedTuple

from valleyfill.chargers import requests
from valleyfill.chargers.requests import Capabilities, MeterRecord, OpaqueReply, Refused, Request, Status
from valleyfill.chargers.serial.output_faults import fault_cause
from valleyfill.chargers.simulated_events import (
    CarBehaviour,
    ChargerEvent,
    DriverOptions,
    Plug,
    PowerCut,
    Reset,
    Unplug,
)
from valleyfill.errors import ValleyfillError
from valleyfill.links import connect
from valleyfill.problem.horizon import Horizon
from vfwire import live
from vfwire.frame import MAX_PAYLOAD
from vfwire.messages import MALFORMED, TOO_LARGE, UNKNOWN_KIND, Refusal

_DAY_S = 86400
_UNCHANGED = -1  # in place of a value that a driver has not given
_SLOTS_IN_A_FRAME = (MAX_PAYLOAD - struct.calcsize(live.GRANT_LAYOUT)) // 2
_ACKNOWLEDGED = requests.Acknowledged()
# No planning request is among these, since its reply is one car's trial schedule. Nor is a driver's request.
_PASSED_ON = {live.POLL, live.METER, live.REPLAN, live.LOWER, live.GRANT, live.SIMULATE}
_STATUS_FLAGS = {
    "plugged": live.PLUGGED,
    "wants_energy": live.WANTS_ENERGY,
    "stale": live.STALE,
    "restarted": live.RESTARTED,
    "asleep": live.ASLEEP,
    "draws_less": live.DRAWS_LESS,
    "fault": live.FAULT,
}
_DETAIL_FLAGS = {
    "full": live.FULL,
    "wants_trial": live.WANTS_TRIAL,
    "estimated": live.ESTIMATED,
    "until_full": live.UNTIL_FULL,
}
_STATUS = struct.Struct(live.STATUS_LAYOUT)
_REFUSALS: dict[int | None, str] = {
    UNKNOWN_KIND: "has no output, so it cannot charge a car. Flash it with --output",
    TOO_LARGE: "holds fewer slots than the window has. Use longer slots, or flash it with more",
    live.NOT_STORED: "cannot write to its flash, so it takes no new schedule. Free some space on it",
    live.NOT_SIMULATED: "drives a real output, so it cannot be simulated. Flash it with --output simulated",
}
NO_DRIVER_OPTIONS = "has firmware that does not know this request. Flash it again"
_UNKNOWN_REPLY = Refused("replies with a field or flag that is unknown here. Upgrade valleyfill")


class Packed(NamedTuple):
    kind: int
    payload: bytes


def pack(request: Request[Any], *, detailed: bool = True) -> list[Packed]:
    """The frames of a request, in the order in which they are sent. Boards of 0.1 lack `detailed` ones."""
    match request:
        case requests.Describe():
            return [Packed(live.DESCRIBE, b"")]
        case requests.Poll():
            return [Packed(live.DETAILED_POLL if detailed else live.POLL, _poll_payload(request))]
        case requests.ReadMeter():
            return [Packed(live.METER, struct.pack(live.NIGHT_LAYOUT, request.night_s))]
        case requests.PrepareReplan():
            kind = live.ROLLING_REPLAN if request.rolls and detailed else live.REPLAN
            return [Packed(kind, struct.pack(live.SLOT_LAYOUT, request.night_s, request.first_slot))]
        case requests.AllowanceRequest():
            return _pack_allowance(request)
        case requests.DriverRequest():
            return _pack_driver_request(request)
        case requests.Simulate(wait_ms, DriverOptions() as options):  # a real output refuses the first frame
            driver = _pack_driver_request(requests.DriverRequest(**vars(options)))
            return [_pack_simulate(wait_ms, live.WAIT), *driver]
        case requests.Simulate():
            return [_pack_simulate(request.wait_ms, *_event_arguments(request.event))]
        case requests.Watch(wait_ms) if detailed:
            return [Packed(live.WATCH, struct.pack(live.WATCH_LAYOUT, wait_ms))]
        case requests.Watch(wait_ms):
            return [_pack_simulate(wait_ms, live.WAIT)]
        case requests.OpaqueRequest() if request.code in _PASSED_ON:
            return [Packed(request.code, request.payload)]
    raise ValleyfillError("requests of this kind are not passed on to boards")


def unpack(request: Request[Any], reply: bytes | int) -> object:
    """The reply to a request's last frame. None means that the board counts as silent."""
    if isinstance(request, requests.OpaqueRequest):
        return OpaqueReply(reply) if isinstance(reply, bytes) else OpaqueReply(refusal=reply)
    if isinstance(reply, int):
        if isinstance(request, requests.Describe) and reply == MALFORMED:  # from firmware 0.1.0
            return Capabilities()
        if isinstance(request, requests.DriverRequest | requests.Simulate) and reply == MALFORMED:
            return Refused(NO_DRIVER_OPTIONS)
        return requests.OTHER_WINDOW if reply == live.WRONG_NIGHT else Refused(explain(reply))
    try:
        match request:
            case requests.Poll():
                return _unpack_status(reply)
            case requests.ReadMeter():
                *drawn_j, outside_j, unmet_j = struct.unpack(f"<{max(len(reply) // 4, 2)}I", reply)
                return MeterRecord(tuple(drawn_j), outside_j, unmet_j)
            case requests.Watch() if reply:
                return _unpack_spans(reply)
            case requests.Describe():
                min_da, step_da, phases, slots, rise_ms = struct.unpack(live.DESCRIPTION_LAYOUT, reply)
                return Capabilities(
                    min_da / 10, step_da / 10, phases, slots, False, rise_ms / 1000, rolls=True
                )
    except struct.error:
        return _UNKNOWN_REPLY
    return _UNKNOWN_REPLY if reply else _ACKNOWLEDGED


def explain(code: int | None) -> str:
    """Why a board refused, or that it was silent, as the end of a sentence about it."""
    return _REFUSALS.get(code) or connect.explain(None if code is None else Refusal(code))


@lru_cache(maxsize=4096)  # most boards give the same reply as at the last poll
def _unpack_status(reply: bytes) -> Status | Refused:
    flags, draw_w, fallback_w, watts_per_amp = _STATUS.unpack_from(reply)
    if flags & ~sum(_STATUS_FLAGS.values()):
        return _UNKNOWN_REPLY
    named: dict[str, Any] = {name: bool(flags & flag) for name, flag in _STATUS_FLAGS.items()}
    status = Status(**named, draw_w=draw_w, fallback_w=fallback_w, watts_per_amp=watts_per_amp)
    return _with_details(status, reply[_STATUS.size :]) if len(reply) > _STATUS.size else status


def _with_details(status: Status, details: bytes) -> Status | Refused:
    flags, fault, *numbers = struct.unpack(live.DETAILS_LAYOUT, details)
    if flags & ~sum(_DETAIL_FLAGS.values()):
        return _UNKNOWN_REPLY
    names = "stay_number", "starts_left", "need_wh", "earlier_wh", "leave_s", "max_w", "min_w", "spare_w"
    fields: dict[str, Any] = dict(zip(names, numbers, strict=True))
    fields |= {name: bool(flags & flag) for name, flag in _DETAIL_FLAGS.items()}
    return replace(status, detailed=True, fault_cause=fault_cause(fault), **fields)


@lru_cache(maxsize=4096)  # all idle boards give the same reply
def _unpack_spans(reply: bytes) -> requests.TrueDraw:
    return requests.TrueDraw(tuple(struct.iter_unpack(live.SPAN_LAYOUT, reply)))


def _poll_payload(poll: requests.Poll) -> bytes:
    night, now_s, night_s = poll.night, poll.now_s, round(poll.night.start_s)
    slot_ms, now_ms = round(1000 * night.slot_s), round(1000 * (now_s - night_s))
    return struct.pack(live.POLL_LAYOUT, night_s, slot_ms, night.slots, now_ms, *_local_clock(night))


@lru_cache(maxsize=4)
def _local_clock(night: Horizon) -> tuple[int, int, int]:
    """The time of day at the night's start, and when and by how much the clocks change around it.

    The time of day is as the clocks stood before that change, so that it serves on either side.
    """
    start_s = round(night.start_s)

    def offset_s(after_s: int) -> int:
        offset = datetime.fromtimestamp(start_s + after_s, night.zone).utcoffset()
        return round(offset.total_seconds()) if offset else 0

    around = range(-2 * _DAY_S, 4 * _DAY_S)
    before_s, after_s = offset_s(around[0]), offset_s(around[-1])
    change_s = around[0] + bisect_left(around, True, key=lambda second: offset_s(second) == after_s)
    return (start_s + before_s) % _DAY_S, change_s, after_s - before_s


def _pack_allowance(request: requests.AllowanceRequest) -> list[Packed]:
    """A long schedule goes in several frames, each of which is safe without the others."""
    kind = live.GRANT if isinstance(request, requests.Grant) else live.LOWER
    unit_w = math.ceil(max(request.schedule_w, default=0) / 0xFFFF) or 1
    levels = request.schedule_w if unit_w == 1 else [watts // unit_w for watts in request.schedule_w]
    frames = []
    for first in range(0, max(len(levels), 1), _SLOTS_IN_A_FRAME):
        part = levels[first : first + _SLOTS_IN_A_FRAME]
        head = request.night_s, request.first_slot + first, request.lease_slots, request.fallback_w, unit_w
        frames.append(Packed(kind, struct.pack(f"{live.GRANT_LAYOUT}{len(part)}H", *head, *part)))
    return frames


def _pack_driver_request(request: requests.DriverRequest) -> list[Packed]:
    def scaled(value: float | None, factor: int) -> int:
        return _UNCHANGED if value is None else round(value * factor)

    payload = struct.pack(
        live.DRIVER_LAYOUT,
        request.default,
        scaled(request.need_kwh, 1000),
        scaled(request.leave_at_s, 1),
        scaled(request.leave_in_hours, 3600),
        scaled(request.max_kw, 1000),
        scaled(request.min_kw, 1000),
    )
    need = [Packed(live.DRIVER, payload)]
    options = [scaled(value, 1) for value in (request.phases, request.until_full, request.charge_now)]
    if request.new_car or max(options) != _UNCHANGED:  # first, so that firmware without them changes nothing
        scope = live.NEW_CAR if request.new_car else live.DEFAULT if request.default else live.THIS_STAY
        need.insert(0, Packed(live.DRIVER_OPTIONS, struct.pack(live.OPTIONS_LAYOUT, scope, *options)))
    if request.plugged is None:
        return need
    plug = (
        _pack_simulate(0, live.PLUG, *[_UNCHANGED] * 4) if request.plugged else _pack_simulate(0, live.UNPLUG)
    )
    return [*need, plug] if request.default else [plug, *need]  # a new car takes the default as it then is


def _pack_simulate(wait_ms: int, event: int, *arguments: int) -> Packed:
    padding = [0] * (4 - len(arguments))
    return Packed(live.SIMULATE, struct.pack(live.SIMULATE_LAYOUT, wait_ms, event, *arguments, *padding))


def _event_arguments(event: ChargerEvent | None) -> tuple[int, ...]:
    match event:
        case None:
            return (live.WAIT,)
        case Reset():
            return live.RESET, event.hold_clock
        case Plug():
            need_wh = round(1000 * event.need_kwh) if event.max_kw > 0 else 0  # to a board, 0 W is no limit
            max_w, min_w = round(1000 * event.max_kw), round(1000 * event.min_kw)
            return live.PLUG, need_wh, max(round(event.stay_s), 0), max_w, min_w
        case Unplug():
            return (live.UNPLUG,)
        case CarBehaviour(battery_kwh=None, waits_for_timer=None, phases=None, preheat_kw=None):
            limit_w = 0 if event.limit_kw is None else max(round(1000 * event.limit_kw), 1)
            offers = 2**30 - 1 if event.wakes_after >= 255 else event.wakes_after
            return live.CAR_BEHAVIOUR, round(1000 * event.delay_s), round(1000 * event.share), limit_w, offers
        case PowerCut():
            return live.POWER_CUT, min(math.ceil(1000 * event.for_s), 2**31 - 1)
    raise ValleyfillError(f"the firmware's simulated car cannot play {event}")
