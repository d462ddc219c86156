"""The planning service: it works out this charger's schedule from the prices that it is sent.

Its buffers are sized at boot. Rows of duals are folded into one price for each slot as they arrive, so all
that it holds of the grid is one number for each row.
"""

import struct
from array import array

from vfcharger.planning import kernels
from vfcharger.planning.need import Need
from vfcharger.planning.stay import Stay
from vfwire import planning
from vfwire.messages import NOT_READY, TOO_LARGE, UNKNOWN_KIND, Refusal

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Generator, Iterator, Sequence
    from typing import Any

    from vfcharger.planning.kernels import Vector

    Stages = Generator[None, None, bytes]  # long work, and its reply: see Charger.work

_MS_PER_HOUR = 3600000


class Planner:
    family = 1

    def __init__(self, settings: "dict[str, Any]") -> None:
        self.kernel = kernels.load(settings.get("kernel"))
        self.stays = [Need(*row) for row in settings.get("stays", ())]  # read when a plan begins
        self._id: str = settings["id"]
        self._most_stays: int = settings["max_stays"]
        slots, rows = settings["slots"], settings["rows"]
        # Two stays may share the slot in which one car leaves and the next arrives: hence a spare one each.
        self._kw, self._cap = self._zeros(slots + self._most_stays), self._zeros(slots + self._most_stays)
        self._price, self._trial = self._zeros(slots), self._zeros(slots)
        self._bounds: Sequence[Vector] = ()  # two more, once a car has had a minimum rate
        self._slice = memoryview(array("f", bytes(4 * rows)))
        self._heard = bytearray((rows + 1) * (slots // 30 + 1) // 8 + 1)  # a bit for each frame of prices
        self._plan: list[Stay] | None = None
        self._group = 0
        self._round = -1

    def tick(self, elapsed_ms: int) -> None:
        """Planning takes no account of time."""

    def handle(self, kind: int, payload: memoryview) -> "bytes | Stages":
        if kind == planning.STAYS:
            return self._set_stays(payload)
        if kind == planning.BEGIN:
            return self._begin(*struct.unpack_from(planning.BEGIN_LAYOUT, payload))
        if self._plan is None:
            raise Refusal(NOT_READY)
        if kind == planning.STEP:
            return self._step(self._plan, payload)
        if kind == planning.PRICES:
            return self._fold(payload)
        if kind == planning.SLICE:
            return self._set_slice(payload)
        if kind == planning.LOAD:
            return self._load(self._plan, payload)
        raise Refusal(UNKNOWN_KIND)

    def _set_stays(self, payload: memoryview) -> bytes:
        stays = list(self.stays[: payload[0]])
        if len(stays) < payload[0]:
            raise Refusal(NOT_READY)
        for at in range(1, len(payload), struct.calcsize(planning.STAY_LAYOUT)):
            stays.append(Need(*struct.unpack_from(planning.STAY_LAYOUT, payload, at)))
        if len(stays) > self._most_stays:
            raise Refusal(TOO_LARGE)
        self.stays = stays
        return b""

    def _begin(self, start_ms: int, slot_ms: int, slots: int) -> "Stages":
        self._plan, self._group, self._round = None, 0, -1
        if slots > len(self._price) or len(self.stays) > self._most_stays:
            raise Refusal(TOO_LARGE)
        plan: list[Stay] = []
        reply = struct.pack("<f", max([0] + [row.max_kw for row in self.stays]))
        used = 0
        for row in self.stays:
            yield
            arrival_ms, departure_ms = (
                max(row.arrival_ms - start_ms, 0),
                min(row.departure_ms - start_ms, slots * slot_ms),
            )
            if arrival_ms >= departure_ms or not row.max_kw > 0:
                continue
            first, end = arrival_ms // slot_ms, (departure_ms + slot_ms - 1) // slot_ms
            start, used = used, used + end - first
            if used > len(self._kw):  # only stays that overlap can come to this
                raise Refusal(TOO_LARGE)
            views = [
                self._kw[start:used],
                self._cap[start:used],
                self._price[first:end],
                self._trial[first:end],
            ]
            head_ms = min(departure_ms, (first + 1) * slot_ms) - arrival_ms
            tail_ms = departure_ms - max(arrival_ms, (end - 1) * slot_ms)
            caps = row.max_kw * (head_ms / slot_ms), row.max_kw * (tail_ms / slot_ms)
            stay = Stay(self.kernel, row, caps, max(row.need_kwh, 0) * (_MS_PER_HOUR / slot_ms), views)
            if row.min_kw > 0 and stay.asked > 0:
                yield from self._allow_for_minimum()
                stay.bounds = [buffer[start:used] for buffer in self._bounds]
            plan.append(stay)
            reply += struct.pack(
                planning.OUTLINE_LAYOUT, first, end - first, row.max_kw, stay.asked, bool(stay.bounds)
            )
        self._plan = plan
        return reply

    def _allow_for_minimum(self) -> "Iterator[None]":
        """Most chargers never need this code and these buffers."""
        if not self._bounds:
            for module in "vfcharger.planning.on_off_slots", "vfcharger.planning.minimum_rate":
                yield
                __import__(module)
            yield
            low = self._zeros(len(self._kw))
            yield
            self._bounds = low, self._zeros(len(self._kw))
            yield

    def _set_slice(self, payload: memoryview) -> bytes:
        group, first = struct.unpack_from(planning.SLICE_LAYOUT, payload)
        values = array("f", bytes(payload[4:]))
        if first + len(values) > len(self._slice):
            raise Refusal(TOO_LARGE)
        self._slice[first : first + len(values)] = memoryview(values)
        self._group, self._round = group, -1
        return b""

    def _load(self, plan: "list[Stay]", payload: memoryview) -> "Stages":
        index, confined, need, first = struct.unpack_from(planning.LOAD_LAYOUT, payload)
        stay, levels = plan[index], bytes(payload[8:])
        self.kernel.scale(stay.kw[first:], 0, 0)
        if levels:
            self.kernel.fold(
                stay.kw[first : first + len(levels) // 2], levels, "H", stay.max_kw / planning.FULL, 0
            )
        if 0 <= need < stay.asked:
            stay.need = need
        if confined and stay.bounds:
            from vfcharger.planning import minimum_rate

            yield
            minimum_rate.confine(stay, bytes(value > 0 for value in stay.kw))
        return b""

    def _enter(self, round_number: int) -> None:
        if round_number != self._round:
            self._round = round_number
            for buffer in self._heard, self._price:
                for k in range(len(buffer)):
                    buffer[k] = 0

    def _fold(self, payload: memoryview) -> "Stages":
        round_number, group, number = struct.unpack_from(planning.PRICES_LAYOUT, payload)
        if group != self._group:
            return b""
        self._enter(round_number)
        if self._heard[number >> 3] >> (number & 7) & 1:
            return b""  # sent again for a board that had missed it
        self._round = -1  # if this frame is left half folded, the round starts over
        at, pieces = 6, 0
        while at < len(payload):
            pieces += 1
            if not pieces % 3:
                yield
            row, first, count, low, unit = struct.unpack_from(planning.PIECE_LAYOUT, payload, at)
            start, at = at + 13, at + 13 + count * (4 if unit < 0 else 2)
            weight = self._slice[row - 1] if row else 1.0
            if weight:
                price, values = self._price[first : first + count], bytes(payload[start:at])
                self.kernel.fold(price, values, "f" if unit < 0 else "H", weight * abs(unit), weight * low)
        self._heard[number >> 3] |= 1 << (number & 7)
        self._round = round_number
        return b""

    def _step(self, plan: "list[Stay]", payload: memoryview) -> "Stages":
        round_number, frames, index, flags, size, shrink = struct.unpack_from(planning.STEP_LAYOUT, payload)
        stay, action = plan[index], flags & 3
        self._enter(round_number)
        for number in range(frames):
            if not self._heard[number >> 3] >> (number & 7) & 1:
                return bytes((planning.INCOMPLETE,)) + self._heard[: (frames + 7) // 8]
        if action == planning.UNCONTROLLED:
            stay.fill(range(len(stay.kw)), stay.asked)
        else:
            if flags & planning.ACCEPT:
                stay.accept()
            yield from self._move(stay, action, flags & planning.CONFINE, size, shrink)
        change = stay.adopt()
        yield
        cheapest = 0.0
        if flags & planning.BOUND:
            cheapest = stay.cheapest()
            yield
        reply: bytes = stay.upload(change, cheapest)
        return reply

    def _move(self, stay: Stay, action: int, confine: int, size: float, shrink: float) -> "Iterator[None]":
        """Leaves the next schedule in the stay's trial."""
        if stay.bounds:
            from vfcharger.planning import minimum_rate

            if not confine:
                stay.low, stay.room = None, stay.cap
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

    def _zeros(self, count: int) -> "Vector":
        typecode = self.kernel.typecode
        return memoryview(array(typecode, bytes(count * struct.calcsize(typecode))))
