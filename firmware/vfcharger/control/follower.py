"""Offers the car the allowed power as time passes, meters its energy, and saves both for a power cut."""

import struct
from array import array

from vfcharger.control.night import NightState
from vfcharger.control.stay import NEGLIGIBLE_J, StayState
from vfcharger.control.store import pack, unpack
from vfwire.live import TOTALS_LAYOUT

TYPE_CHECKING = False
if TYPE_CHECKING:
    from vfcharger.control.store import StateStore
    from vfcharger.outputs import ChargerOutput

_SAVE_EVERY_MS = 900000  # while a car draws, the state is saved after each slot, and at least this often
_DAY_S = 86400
_U32_BYTES = 4


class ScheduleFollower:
    STORED = ("meter_j", "boosted_slot")
    LAYOUT = "<qi"

    def __init__(self, output: "ChargerOutput", store: "StateStore") -> None:
        self.output, self.store = output, store
        self.night = night = NightState()
        self.stay = StayState()
        self.meter_j = -1  # the last reading that was counted
        self.boosted_slot = -1  # the slot, if any, whose energy is drawn at a higher power in less time
        self._unsaved = False
        self._recovering = True  # until the meter's first reading after a restart
        # From the last poll: the local time of day at the night's start, and daylight saving's next change.
        self._start_day_s = self._clock_change_s = self._clock_change_by_s = 0
        state = store.load()
        if state:
            self._restore(state)
        self._saved_ms = night.now_ms
        self._was_synced, night.synced = night.synced, False
        night.boot_ms = night.now_ms = night.now_ms + 1

    def _restore(self, state: bytes) -> None:
        night = self.night
        allowed_at = unpack(self.stay, state, unpack(night, state, unpack(self, state, 0)))
        drawn_at = allowed_at + _U32_BYTES * night.slots
        totals_at = drawn_at + _U32_BYTES * night.slots
        night.allowed_w = array("I", state[allowed_at:drawn_at])
        night.drawn_j = array("I", state[drawn_at:totals_at])
        night.outside_j, night.unmet_j = struct.unpack_from(TOTALS_LAYOUT, state, totals_at)
        night.last_reading = state[totals_at + struct.calcsize(TOTALS_LAYOUT) :]

    def save(self) -> bool:
        """Returns whether the state was written."""
        night = self.night
        fields, totals = pack(self) + pack(night) + pack(self.stay), night.totals(0)
        size = len(fields) + 2 * _U32_BYTES * night.slots + len(totals) + len(night.last_reading)
        self._saved_ms = night.now_ms
        try:
            self.store.save([fields, night.allowed_w, night.drawn_j, totals, night.last_reading], size)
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
        """Let any length of time pass, in spans within which the offer and the draw stay the same."""
        night, stay, output = self.night, self.stay, self.output
        self.sense(0)
        while elapsed_ms > 0:
            watts, max_j = self._choose_offer()
            span_ms = min(elapsed_ms, output.offer(watts), night.slot_ms - night.now_ms % night.slot_ms)
            if watts and output.draw_w:
                span_ms = min(span_ms, max(max_j * 1000 // output.draw_w, 1))
            if stay.plugged:
                span_ms = min(span_ms, stay.timeout_ms(output.offered_w, output.draw_w))
            output.run(span_ms)
            if stay.plugged:
                stay.observe(output.offered_w, output.draw_w, span_ms)
            self.sense(span_ms)
            elapsed_ms -= span_ms

    def sense(self, span_ms: int) -> None:
        """Advance the clock, count the energy of that time, and notice a car that has come or gone."""
        night, stay, output = self.night, self.stay, self.output
        self._count_energy(span_ms)
        night.now_ms += span_ms
        # After a restart the meter is read first, since what it gained belongs to the car that was there.
        if not self._recovering and output.plugged is not None and output.plugged != stay.plugged:
            self._end_stay() if stay.plugged else self.begin_stay()
            self.save()
        elif self._unsaved and (
            night.now_ms // night.slot_ms != self._saved_ms // night.slot_ms
            or night.now_ms - self._saved_ms >= _SAVE_EVERY_MS
        ):
            self.save()

    def begin_stay(self) -> None:
        self.stay.plugged = True
        self.stay.mark_stale()
        self._resolve_departure()

    def _end_stay(self) -> None:
        self.night.unmet_j += self._unmet_j()
        self.stay.clear()

    def _unmet_j(self) -> int:
        """What the car still needs, or 0 if its stay ended before this night or belongs to the next."""
        night, stay = self.night, self.stay
        until_ms = night.now_ms if stay.leave_day_s >= 0 else min(night.now_ms, stay.leave_ms)
        next_night = until_ms > night.slots * night.slot_ms and not stay.scheduled
        return 0 if until_ms <= 0 or next_night else stay.remaining_j()

    def _resolve_departure(self) -> None:
        """Turn the driver's time of day into `leave_ms`, once there is a car and the time is known."""
        stay, now_s = self.stay, self.night.now_ms // 1000
        if stay.plugged and stay.leave_day_s >= 0 and self.night.synced:
            change_s, by_s = self._clock_change_s, self._clock_change_by_s
            day_s = self._start_day_s + now_s + (by_s if now_s >= change_s else 0)
            leave_s = now_s + (stay.leave_day_s - day_s) % _DAY_S
            stay.leave_ms = 1000 * (leave_s - by_s if now_s < change_s <= leave_s else leave_s)
            stay.leave_day_s, stay.leave_unsynced = -1, False

    def _max_w(self) -> int:
        """The highest power that both the car and the output allow."""
        return min(self.stay.max_w or self.output.max_w, self.output.max_w)

    def _min_w(self) -> int:
        return max(self.stay.min_w, self.output.min_w)

    def _count_energy(self, span_ms: int) -> None:
        reading = self.output.meter_j
        if reading is None:
            return
        # A reading below the last one means that the meter has started again from zero.
        joules = 0 if self.meter_j < 0 else reading if reading < self.meter_j else reading - self.meter_j
        self.meter_j = reading
        if joules:
            if self._recovering:
                self.night.recover(joules, self._was_synced)
            else:
                self.night.record(joules, span_ms)
            if self.stay.plugged:
                self.stay.delivered_j += joules
            self._unsaved = True
        self._recovering = False

    def _choose_offer(self) -> "tuple[int, int]":
        """The power to offer now, and the energy after which that offer must end."""
        night, stay = self.night, self.stay
        max_j = stay.remaining_j()
        if not max_j or stay.pause_ms or self._recovering or self.output.fault:
            return 0, 0
        min_w = self._min_w()
        slot = night.now_ms // night.slot_ms
        watts = night.fallback_w if night.synced else night.unsynced_w()
        if night.synced and 0 <= slot < night.slots:
            allowed_w = night.allowed_w[slot]
            watts = min(watts, allowed_w)
            if allowed_w and stay.scheduled and slot < night.lease:
                watts = self._scheduled_w(slot, min_w)
            if slot == self.boosted_slot:
                max_j = min(max_j, night.room_j(slot))
        watts = min(watts, self._max_w())
        return watts if watts >= min_w and max_j > 0 else 0, max_j

    def _scheduled_w(self, slot: int, min_w: int) -> int:
        """The power for a scheduled slot. A schedule holds each slot's mean power.

        In two cases the car must take the slot's energy in less time, at a higher power: if it leaves within
        the slot, and if it fills up within a slot whose mean is below its minimum rate.
        """
        night = self.night
        watts = allowed_w = night.allowed_w[slot]
        present_ms = self.stay.leave_ms - slot * night.slot_ms
        if 0 < present_ms < night.slot_ms:
            watts = (watts + 1) * night.slot_ms // present_ms  # the extra watt makes up for rounding
        if watts < min_w and self.stay.remaining_j() <= night.room_j(slot) + NEGLIGIBLE_J:
            watts = min_w
        if watts > allowed_w:
            self.boosted_slot = slot
        return watts
