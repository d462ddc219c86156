"""Follows the allowance as time passes, counts the energy, and keeps all of it through a power cut."""

from array import array

from vfcharger.control.night import UNMET, Night
from vfcharger.control.stay import SLACK_J, Stay
from vfcharger.control.store import pack, unpack

TYPE_CHECKING = False
if TYPE_CHECKING:
    from vfcharger.control.store import Store
    from vfcharger.outputs import Output

_SAVE_MS = 900000  # while a car draws, the state is saved after each slot, and at least this often


class Control:
    STORED = ("meter_j", "squeezed")
    LAYOUT = "<qi"

    def __init__(self, output: "Output", store: "Store") -> None:
        self.output, self.store = output, store
        self.night = night = Night()
        self.stay = Stay()
        self.meter_j = -1  # the last reading that was counted
        self.squeezed = -1  # the slot, if any, whose energy is being drawn in less than its length
        self._unsaved = False
        self._recovering = True
        self._day: tuple[int, ...] = (0, 0, 0)  # the last three fields of a poll
        state = store.load()
        if state:
            start = unpack(self.stay, state, unpack(night, state, unpack(self, state, 0)))
            middle = start + 4 * night.slots
            end = middle + 4 * night.slots + 8
            night.allowed_w = array("I", state[start:middle])
            night.record, night.last_record = array("I", state[middle:end]), array("I", state[end:])
        self._saved_ms = night.now_ms
        self._was_sure, night.sure = night.sure, False
        night.boot_ms = night.now_ms = night.now_ms + 1

    def save(self) -> bool:
        night = self.night
        head = pack(self) + pack(night) + pack(self.stay)
        size = len(head) + 4 * (2 * night.slots + 2 + len(night.last_record))
        self._saved_ms = night.now_ms
        try:
            self.store.save([head, night.allowed_w, night.record, night.last_record], size)
            self._unsaved = False
        except OSError:  # the car goes on charging, and the next slot tries again
            self._unsaved = True
        return not self._unsaved

    def stop(self) -> None:
        """Pause the car, because the firmware is about to end."""
        self.output.stop()
        if self._unsaved:
            self.save()

    def tick(self, elapsed_ms: int) -> None:
        """Let any length of time pass, in steps within which nothing changes."""
        night, stay, output = self.night, self.stay, self.output
        self.sense(0)
        while elapsed_ms > 0:
            watts, most_j = self._decide()
            span_ms = min(elapsed_ms, output.offer(watts), night.slot_ms - night.now_ms % night.slot_ms)
            if watts and output.draw_w:
                span_ms = min(span_ms, max(most_j * 1000 // output.draw_w, 1))
            if stay.plugged:
                span_ms = min(span_ms, stay.patience_ms(output.offered_w, output.draw_w))
            output.run(span_ms)
            if stay.plugged:
                stay.watch(output.offered_w, output.draw_w, span_ms)
            self.sense(span_ms)
            elapsed_ms -= span_ms

    def sense(self, span_ms: int) -> None:
        """Move the clock on, and take in what the meter and the plug did meanwhile."""
        night, stay, output = self.night, self.stay, self.output
        self._count(span_ms)
        night.now_ms += span_ms
        # The meter comes first after a restart: what it gained belongs to the car that was there.
        if not self._recovering and output.plugged is not None and output.plugged != stay.plugged:
            self._end_stay() if stay.plugged else self.begin_stay()
            self.save()
        elif self._unsaved and (
            night.now_ms // night.slot_ms != self._saved_ms // night.slot_ms
            or night.now_ms - self._saved_ms >= _SAVE_MS
        ):
            self.save()

    def begin_stay(self) -> None:
        self.stay.plugged = True
        self.stay.change()
        self._fix_departure()

    def _end_stay(self) -> None:
        self.night.add(UNMET, self._lack_j())
        self.stay.clear()

    def _lack_j(self) -> int:
        """What the car lacks, unless its stay ended before this night or is left to the next."""
        night, stay = self.night, self.stay
        until_ms = night.now_ms if stay.day_s >= 0 else min(night.now_ms, stay.leave_ms)
        later = until_ms > night.slots * night.slot_ms and not stay.scheduled
        return 0 if until_ms <= 0 or later else stay.left_j()

    def _fix_departure(self) -> None:
        """Turn the driver's time of day into a moment, once there is a car and the time is known."""
        stay, now_s = self.stay, self.night.now_ms // 1000
        if stay.plugged and stay.day_s >= 0 and self.night.sure:
            start_day_s, change_s, by_s = self._day
            day_s = start_day_s + now_s + (by_s if now_s >= change_s else 0)
            leave_s = now_s + (stay.day_s - day_s) % 86400
            stay.leave_ms = 1000 * (leave_s - by_s if now_s < change_s <= leave_s else leave_s)
            stay.day_s, stay.floating = -1, False

    def _rates_w(self) -> "tuple[int, int]":
        """The most and the least that car and output can do together."""
        stay, output = self.stay, self.output
        return min(stay.max_w or output.max_w, output.max_w), max(stay.min_w, output.min_w)

    def _count(self, span_ms: int) -> None:
        reading = self.output.meter_j
        if reading is None:
            return
        joules = 0 if self.meter_j < 0 else reading if reading < self.meter_j else reading - self.meter_j
        self.meter_j = reading
        if joules:
            if self._recovering:
                self.night.recover(joules, self._was_sure)
            else:
                self.night.book(joules, span_ms)
            if self.stay.plugged:
                self.stay.delivered_j += joules
            self._unsaved = True
        self._recovering = False

    def _decide(self) -> "tuple[int, int]":
        """The power to offer now, and the energy after which to think again."""
        night, stay = self.night, self.stay
        most_j = stay.left_j()
        if not most_j or stay.rest_ms or self._recovering or self.output.fault:
            return 0, 0
        max_w, min_w = self._rates_w()
        slot = night.now_ms // night.slot_ms
        watts = night.fallback_w if night.sure else night.unsure_w()
        if night.sure and 0 <= slot < night.slots:
            allowed_w = night.allowed_w[slot]
            watts = min(watts, allowed_w)
            if allowed_w and stay.scheduled and slot < night.lease:
                watts = self._scheduled_w(slot, min_w)
            if slot == self.squeezed:
                most_j = min(most_j, night.room_j(slot))
        watts = min(watts, max_w)
        return watts if watts >= min_w and most_j > 0 else 0, most_j

    def _scheduled_w(self, slot: int, min_w: int) -> int:
        """A schedule holds means over whole slots. Twice in a stay a car takes that energy in less time."""
        night = self.night
        watts = allowed_w = night.allowed_w[slot]
        here_ms = self.stay.leave_ms - slot * night.slot_ms
        if 0 < here_ms < night.slot_ms:  # it leaves within the slot; the extra watt makes up for rounding
            watts = (watts + 1) * night.slot_ms // here_ms
        if watts < min_w and self.stay.left_j() <= night.room_j(slot) + SLACK_J:  # it fills up within it
            watts = min_w
        if watts > allowed_w:
            self.squeezed = slot
        return watts
