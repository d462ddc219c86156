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
_RESEAT_MS = 180000  # a plug that is back within this time is taken for the same real car's
PREHEAT_MS = 1800000  # for this long before it leaves, a charged car is offered the least power again
_METER_SLACK_S = 15  # the energy and the draw are read at different moments, and may differ by this much
_DAY_S = 86400
_U32_BYTES = 4


class ScheduleFollower:
    STORED = ("meter_j", "boosted_slot")
    LAYOUTS = ("<qi", "<qi")

    def __init__(self, output: "ChargerOutput", store: "StateStore") -> None:
        self.output, self.store = output, store
        self.night = night = NightState()
        self.stay = StayState()
        self.meter_j = -1  # the last reading that was counted
        self.boosted_slot = -1  # the slot, if any, whose energy is drawn at a higher power in less time
        self._expected_mj = 0  # what the draw has come to since that reading
        self._unwatched_ms = 0  # since then, the time in which a fault may have hidden the draw
        self._unplugged_ms = 0  # for how long the plug has been out, plus 1; 0 while it is in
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
        night, allowed_at = self.night, 0
        for holder in self, night, self.stay:
            allowed_at = unpack(holder, state, allowed_at, self.store.version)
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
        output = self.output
        self.sense(0)
        while elapsed_ms > 0:
            span_ms = min(elapsed_ms, self.steady_ms())
            output.run(span_ms)
            if self.stay.plugged:
                self.stay.observe(self._urged_w(), self._of_car(output.draw_w), self._max_w(), span_ms)
            self.sense(span_ms)
            elapsed_ms -= span_ms

    def steady_ms(self) -> int:
        """Renew the offer. Returns for how long nothing will change, unless the car or a request does."""
        night, stay, output = self.night, self.stay, self.output
        watts, max_j = self._choose_offer()
        span_ms = min(output.offer(watts), night.slot_ms - night.now_ms % night.slot_ms)
        draw_w = self._of_car(output.draw_w)
        if watts and draw_w and max_j:
            span_ms = min(span_ms, max_j * 1000 // draw_w)
        if stay.plugged:
            span_ms = min(span_ms, stay.timeout_ms(self._urged_w(), draw_w))
            for due_ms in stay.leave_ms - PREHEAT_MS, stay.leave_ms:
                if output.rise_ms and due_ms > night.now_ms:
                    span_ms = min(span_ms, due_ms - night.now_ms)
        if self._unplugged_ms:
            span_ms = min(span_ms, _RESEAT_MS - self._unplugged_ms)
        return max(span_ms, 1)

    def sense(self, span_ms: int) -> None:
        """Advance the clock, count the energy of that time, and notice a car that has come or gone."""
        night, stay, plugged = self.night, self.stay, self.output.plugged
        self._count_energy(span_ms)
        night.now_ms += span_ms
        # After a restart the meter is read first, since what it gained belongs to the car that was there.
        if self._recovering or plugged is None:
            pass
        elif plugged and not stay.plugged:
            self.begin_stay()
            self.save()
        elif plugged and self._unplugged_ms:
            self._unplugged_ms = 0
            stay.try_again()
        elif stay.plugged and not plugged:
            self._unplugged_ms += span_ms if self._unplugged_ms else 1
            due_to_leave = stay.leave_day_s < 0 and night.now_ms + _RESEAT_MS >= stay.leave_ms
            if due_to_leave or self._unplugged_ms >= _RESEAT_MS or not self.output.rise_ms:
                self.end_stay()
                self.save()
        if self._unsaved and (
            night.now_ms // night.slot_ms != self._saved_ms // night.slot_ms
            or night.now_ms - self._saved_ms >= _SAVE_EVERY_MS
        ):
            self.save()

    def begin_stay(self) -> None:
        self.stay.plugged = True
        self.stay.mark_stale()
        self._resolve_departure()

    def end_stay(self) -> None:
        self.night.unmet_j += self._unmet_j()
        self.stay.clear()
        self._unplugged_ms = 0

    def _unmet_j(self) -> int:
        """What the car still needs, or 0 if it is full, or if its stay is that of another night."""
        night, stay = self.night, self.stay
        until_ms = night.now_ms if stay.leave_day_s >= 0 else min(night.now_ms, stay.leave_ms)
        next_night = until_ms > night.slots * night.slot_ms and not stay.scheduled
        return 0 if until_ms <= 0 or next_night or stay.full() else stay.remaining_j()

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
        return self._on_step(min(self._to_offer(self.stay.max_w) or self.output.max_w, self.output.max_w), 1)

    def _min_w(self) -> int:
        return self._on_step(max(self._to_offer(self.stay.min_w), self.output.min_w), -1)

    def _on_step(self, watts: int, direction: int) -> int:
        """Rounds to a power that the output can set: down if `direction` is 1, and up if it is -1."""
        step_dw = self.output.step_da * self.output.amp_w  # in tenths of a watt
        if not step_dw:
            return watts
        return -(10 * watts * direction // step_dw * direction * step_dw // -10)

    def _of_car(self, amount: int) -> int:
        """Corrects a power or an energy for the car's phases, since an output counts all of its own."""
        phases = self.stay.phases
        return int(amount * phases // self.output.phases) if 0 < phases < self.output.phases else amount

    def _to_offer(self, car_w: int) -> int:
        """The inverse of `_of_car`: the offer on which the car draws this power."""
        phases = self.stay.phases
        return int(car_w * self.output.phases // phases) if 0 < phases < self.output.phases else car_w

    def _urged_w(self) -> int:
        """The offer, where the car is expected to take it. One that is charged may ignore its offer."""
        return self.output.offered_w if self.stay.remaining_j() or self.stay.until_full else 0

    def _count_energy(self, span_ms: int) -> None:
        """A reading that does not agree with the draw is replaced by what the draw has come to."""
        night, stay, output = self.night, self.stay, self.output
        reading = output.meter_j
        self._expected_mj += output.draw_w * span_ms
        if output.fault:
            self._unwatched_ms += span_ms
        if reading is None or (reading == self.meter_j and not self._recovering):
            return
        # A reading below the last one means that the meter has started again from zero.
        joules = 0 if self.meter_j < 0 else reading if reading < self.meter_j else reading - self.meter_j
        if self._recovering and night.estimated and reading < self.meter_j:
            joules = 0  # or that the last one was an estimate, which had gone on from a stuck meter
        expected_j = self._expected_mj // 1000
        slack_j = expected_j // 2 + (_METER_SLACK_S + self._unwatched_ms // 1000) * output.max_w
        doubtful = abs(joules - expected_j) > slack_j and not self._recovering
        fell = reading < self.meter_j
        joules = self._of_car(expected_j if doubtful else joules)
        self.meter_j, self._expected_mj, self._unwatched_ms = reading, 0, 0
        if joules:
            if self._recovering:
                night.recover(joules, self._was_synced)
            else:
                night.record(joules, span_ms)
            if stay.plugged:
                stay.delivered_j += joules
            # A real output measures one phase at most, so on more it cannot tell how many a car uses.
            if doubtful or output.estimated or (output.rise_ms and output.phases > 1 and not stay.phases):
                night.estimated = True
            self._unsaved = True
        if fell and self._unsaved and not self._recovering:  # a restart could no longer recover that energy
            self.save()
        self._recovering = False

    def _leaves_within(self, span_ms: int) -> bool:
        """Whether a real car's departure is so near."""
        stay, left_ms = self.stay, self.stay.leave_ms - self.night.now_ms
        return self.output.rise_ms > 0 and stay.leave_day_s < 0 and 0 < left_ms <= span_ms

    def _choose_offer(self) -> "tuple[int, int]":
        """The power to offer now, and the energy after which that offer must end, or 0 if there is none."""
        night, stay = self.night, self.stay
        if not stay.plugged or self._unplugged_ms or stay.pause_ms or self._recovering or self.output.fault:
            return 0, 0
        max_j, min_w, max_w = stay.remaining_j(), self._min_w(), self._max_w()
        if not (max_j or stay.until_full):
            max_w = min(min_w, max_w) * (night.is_ceiling and self._leaves_within(PREHEAT_MS))
        slot = night.now_ms // night.slot_ms
        watts = night.fallback_w if night.synced else night.unsynced_w()
        if night.synced and 0 <= slot < night.slots:
            allowed_w = night.allowed_w[slot]
            watts = min(watts, allowed_w)
            # A car that is not planned for is given spare room, and that needs no schedule.
            if allowed_w and slot < night.lease and (stay.scheduled or stay.no_draws or not max_j):
                watts = allowed_w if night.is_ceiling else self._scheduled_w(slot, min_w)
            if slot == self.boosted_slot and not night.is_ceiling:
                max_j = min(max_j, night.room_j(slot))
                max_w *= max_j > 0
        watts = min(watts, max_w)
        return watts if watts >= min_w else 0, max_j

    def _scheduled_w(self, slot: int, min_w: int) -> int:
        """The power for a slot whose allowance is a mean, as from a coordinator of version 0.1.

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
