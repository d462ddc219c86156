"""The planning service: it works out this charger's schedule from the prices that it is sent.

Each limit of the grid that the coordinator watches is a *row*, and has a dual (a price) for each slot. The
board's *slice* holds one number for each row: how much this charger's load bears on that limit. As the duals
arrive they are multiplied by the slice and added into one price for each slot, so the board never holds them.
All buffers are sized at boot.
"""

import struct
from array import array

from vfcharger.planning import kernels
from vfcharger.planning.need import Need
from vfcharger.planning.stay import StayPlan
from vfwire import planning
from vfwire.messages import NOT_READY, TOO_LARGE, UNSUPPORTED, Refusal, unpack_request

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Generator, Iterator
    from typing import Any

    from vfcharger.planning.kernels import Vector

    Stages = Generator[None, None, bytes]  # long work, and its reply: see Charger.work

_MS_PER_HOUR = 3600000
_FLOAT_BYTES, _LEVEL_BYTES = 4, 2
_MIN_SLOTS_IN_A_FRAME = 30  # of prices; it bounds how many frames a round can have


def _zeros(typecode: str, count: int) -> "Vector":
    """An array made from zero bytes would leave a hole of its own size in the heap."""
    vector = memoryview(array(typecode, range(count)))
    for k in range(count):
        vector[k] = 0
    return vector


class PlanningService:
    family = 1

    def __init__(self, settings: "dict[str, Any]") -> None:
        self.kernel = kernels.load(settings.get("kernel"))
        self.stays = [Need(*fields) for fields in settings.get("stays", ())]  # read when a plan begins
        self._id: str = settings["id"]
        self._max_stays: int = settings["max_stays"]
        slots, rows = settings["slots"], settings["rows"]
        # Two stays may share the slot in which one car leaves and the next arrives, so each has a spare slot.
        typecode, spaces = self.kernel.typecode, slots + self._max_stays
        self._kw, self._room = _zeros(typecode, spaces), _zeros(typecode, spaces)
        self._price, self._trial = _zeros(typecode, slots), _zeros(typecode, slots)
        self._low: Vector | None = None  # one more, once a car has had a minimum rate
        self._slice = _zeros("f", rows)
        max_frames = (rows + 1) * (slots // _MIN_SLOTS_IN_A_FRAME + 1)
        self._received = bytearray(max_frames // 8 + 1)  # a bit for each frame of this round's prices
        self._plan: list[StayPlan] | None = None
        self._group = 0
        self._round = -1
        self._unsupported_prices = False  # a broadcast has no reply, so STEP reports this

    def tick(self, elapsed_ms: int) -> None:
        """Planning takes no account of time."""

    def handle(self, kind: int, payload: memoryview) -> "bytes | Stages":
        if kind == planning.STAYS:
            return self._set_stays(payload)
        if kind == planning.BEGIN:
            return self._begin(*unpack_request(planning.BEGIN_LAYOUT, payload))
        if kind not in (planning.STEP, planning.PRICES, planning.SLICE, planning.LOAD):
            raise Refusal(UNSUPPORTED)
        if self._plan is None:
            raise Refusal(NOT_READY)
        if kind == planning.STEP:
            return self._step(self._plan, payload)
        if kind == planning.PRICES:
            return self._add_prices(payload)
        if kind == planning.SLICE:
            return self._set_slice(payload)
        return self._load(self._plan, payload)

    def _set_stays(self, payload: memoryview) -> bytes:
        stay_bytes = struct.calcsize(planning.STAY_LAYOUT)
        (kept,) = unpack_request(planning.STAYS_LAYOUT, payload, stay_bytes)
        if len(self.stays) < kept:
            raise Refusal(NOT_READY)
        stays = self.stays[:kept]
        for at in range(struct.calcsize(planning.STAYS_LAYOUT), len(payload), stay_bytes):
            stays.append(Need(*struct.unpack_from(planning.STAY_LAYOUT, payload, at)))
        if len(stays) > self._max_stays:
            raise Refusal(TOO_LARGE)
        self.stays = stays
        return b""

    def _begin(self, start_ms: int, slot_ms: int, slots: int) -> "Stages":
        self._plan, self._group, self._round, self._unsupported_prices = None, 0, -1, False
        if slots > len(self._price) or len(self.stays) > self._max_stays:
            raise Refusal(TOO_LARGE)
        plan: list[StayPlan] = []
        reply = struct.pack("<f", max([0] + [car.max_kw for car in self.stays]))
        used = 0
        for car in self.stays:
            yield
            arrival_ms = max(car.arrival_ms - start_ms, 0)
            departure_ms = min(car.departure_ms - start_ms, slots * slot_ms)
            if arrival_ms >= departure_ms or not car.max_kw > 0:
                continue
            first, end = arrival_ms // slot_ms, (departure_ms + slot_ms - 1) // slot_ms
            start, used = used, used + end - first
            if used > len(self._kw):  # only stays that overlap can need so many slots
                raise Refusal(TOO_LARGE)
            kw, cap = self._kw[start:used], self._room[start:used]
            for k in range(end - first):
                kw[k], cap[k] = 0, car.max_kw
            # The car may be there for only a part of its first slot and of its last.
            cap[0] = car.max_kw * ((min(departure_ms, (first + 1) * slot_ms) - arrival_ms) / slot_ms)
            cap[-1] = car.max_kw * ((departure_ms - max(arrival_ms, (end - 1) * slot_ms)) / slot_ms)
            energy = max(car.need_kwh, 0) * (_MS_PER_HOUR / slot_ms)
            stay = StayPlan(self.kernel, car, energy, kw, cap, self._price[first:end], self._trial[first:end])
            has_minimum = bool(car.min_kw > 0 and stay.full_need > 0)
            if has_minimum:
                low = yield from self._prepare_minimum_rate()
                stay.low_buffer = low[start:used]
            plan.append(stay)
            reply += struct.pack(
                planning.OUTLINE_LAYOUT, first, end - first, car.max_kw, stay.full_need, has_minimum
            )
        self._plan = plan
        return reply

    def _prepare_minimum_rate(self) -> "Generator[None, None, Vector]":
        """Load the code and the buffer for a minimum rate, which cost no heap until a car has one."""
        if not self._low:
            yield
            from vfcharger.planning import minimum_rate  # noqa: F401

            yield
            self._low = _zeros(self.kernel.typecode, len(self._kw))
        return self._low

    def _set_slice(self, payload: memoryview) -> bytes:
        group, first = unpack_request(planning.SLICE_LAYOUT, payload, _FLOAT_BYTES)
        values = array("f", bytes(payload[struct.calcsize(planning.SLICE_LAYOUT) :]))
        if first + len(values) > len(self._slice):
            raise Refusal(TOO_LARGE)
        self._slice[first : first + len(values)] = memoryview(values)
        self._group, self._round = group, -1
        return b""

    def _load(self, plan: "list[StayPlan]", payload: memoryview) -> "Stages":
        index, confined, need, first = unpack_request(planning.LOAD_LAYOUT, payload, _LEVEL_BYTES)
        stay, levels = plan[index], bytes(payload[struct.calcsize(planning.LOAD_LAYOUT) :])
        end = first + len(levels) // _LEVEL_BYTES
        if confined > 1 or end > len(stay.kw):
            raise Refusal(UNSUPPORTED)
        self.kernel.scale(stay.kw[first:], 0, 0)
        if levels:
            self.kernel.fold(stay.kw[first:end], levels, "H", stay.max_kw / planning.FULL, 0)
        if 0 <= need < stay.full_need:
            stay.need = need
        if confined and stay.low_buffer:
            from vfcharger.planning import minimum_rate

            yield
            minimum_rate.confine(stay, bytes(value > 0 for value in stay.kw))
        return b""

    def _enter_round(self, round_number: int) -> None:
        """Clear the prices, unless they are this round's."""
        if round_number != self._round:
            self._round = round_number
            for buffer in self._received, self._price:
                for k in range(len(buffer)):
                    buffer[k] = 0

    def _has_frame(self, number: int) -> int:
        return self._received[number >> 3] >> (number & 7) & 1

    def _add_prices(self, payload: memoryview) -> "Stages":
        round_number, group, number = struct.unpack_from(planning.PRICES_LAYOUT, payload)
        if group != self._group:
            return b""
        self._enter_round(round_number)
        if self._has_frame(number):
            return b""  # it was sent again for another board, which had missed it
        self._round = -1  # if this frame is added only in part, all of the round's prices are discarded
        at, pieces = struct.calcsize(planning.PRICES_LAYOUT), 0
        header_bytes = struct.calcsize(planning.PIECE_LAYOUT)
        while at + header_bytes <= len(payload):
            pieces += 1
            if not pieces % 3:
                yield
            row, first, count, low, unit = struct.unpack_from(planning.PIECE_LAYOUT, payload, at)
            floats = unit == planning.FLOAT_UNIT
            start = at + header_bytes
            end = start + count * (_FLOAT_BYTES if floats else _LEVEL_BYTES)
            if end > len(payload) or (unit < 0 and not floats):
                break
            weight = self._slice[row - 1] if row else 1.0
            if weight:
                price, values = self._price[first : first + count], bytes(payload[start:end])
                self.kernel.fold(price, values, "f" if floats else "H", weight * abs(unit), weight * low)
            at = end
        if at == len(payload):
            self._received[number >> 3] |= 1 << (number & 7)
            self._round = round_number
        else:
            self._unsupported_prices = True
        return b""

    def _step(self, plan: "list[StayPlan]", payload: memoryview) -> "Stages":
        round_number, frames, index, flags, size, shrink = unpack_request(planning.STEP_LAYOUT, payload)
        if flags & ~planning.KNOWN_STEP_BITS or self._unsupported_prices:
            raise Refusal(UNSUPPORTED)
        stay, action = plan[index], flags & planning.ACTION_MASK
        self._enter_round(round_number)
        for number in range(frames):
            if not self._has_frame(number):
                return bytes((planning.INCOMPLETE,)) + self._received[: (frames + 7) // 8]
        if action == planning.UNCONTROLLED:
            stay.fill(range(len(stay.kw)), stay.full_need)
        else:
            if flags & planning.ACCEPT:
                stay.accept()
            yield from self._compute_trial(stay, action, flags & planning.CONFINE, size, shrink)
        change = stay.adopt()
        yield
        cheapest = 0.0
        if flags & planning.BOUND:
            cheapest = stay.cheapest()
            yield
        reply: bytes = stay.upload(change, cheapest)
        return reply

    def _compute_trial(
        self, stay: StayPlan, action: int, confine: int, size: float, shrink: float
    ) -> "Iterator[None]":
        """Leave the next schedule in the stay's trial."""
        if stay.low_buffer:
            from vfcharger.planning import minimum_rate

            if not confine:
                stay.relax()
            elif not stay.low:
                yield from minimum_rate.choose_slots(stay, self._id)
        stay.trial[:] = stay.kw
        if action == planning.TRIM:
            yield
            if stay.trim() and stay.low:
                yield from minimum_rate.thin_slots(stay, self._id)
            stay.need = self.kernel.total(stay.trial)
        elif size > 0:
            yield from stay.descend(size, shrink, action == planning.SHARE)
