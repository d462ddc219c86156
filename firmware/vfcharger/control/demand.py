"""Works out what the car asks of the coordinator: a plan for its need, a trial, or spare room."""

from vfcharger.control.follower import PREHEAT_MS, ScheduleFollower
from vfcharger.control.stay import NEGLIGIBLE_J
from vfcharger.planning.need import MAX_STARTS, Need
from vfwire.output_faults import DISABLED, STOP_BUTTON

_LARGE_BATTERY_J = 75 * 3600000  # a car that is to be full is left the time to take this much in all
# A car is tried early unless a quarter of its highest power would give it one and a half times its need.
_TRIAL_DIVISOR = 6


class CarDemand(ScheduleFollower):
    def _wants_energy(self) -> bool:
        stay = self.stay
        idle = stay.asleep() or stay.full() or self.output.fault in (STOP_BUTTON, DISABLED)
        return stay.remaining_j() > NEGLIGIBLE_J and not idle and self.night.now_ms < stay.leave_ms

    def _running(self) -> bool:
        """Whether the car draws, or is about to in a slot that is under way."""
        return self.stay.drawing or (
            self.night.now_ms % self.night.slot_ms > 0 and self._choose_offer()[0] > 0
        )

    def _starts_left(self) -> int:
        """A car that is paused can always be started once more, so that it is not left uncharged."""
        stay, running = self.stay, self._running()
        return max(MAX_STARTS - stay.starts - (running > stay.drawing), 1 - running)

    def _wants_trial(self) -> bool:
        """Whether the car should be tried now, since its schedule would find out too late that it is weak."""
        night, stay = self.night, self.stay
        if stay.tried or (stay.starts and not stay.drawing) or not (stay.scheduled and self._wants_energy()):
            return False
        slot = max(night.now_ms // night.slot_ms + 1, 0)
        while slot < night.lease and not night.allowed_w[slot]:
            slot += 1
        least_w = self._max_w() // _TRIAL_DIVISOR
        return 1000 * stay.remaining_j() > least_w * (stay.leave_ms - slot * night.slot_ms)

    def _top_up_ms(self) -> int:
        """The time to keep for filling the car after its guessed need, or 0 if there is too little."""
        night, stay = self.night, self.stay
        if not stay.until_full:
            return 0
        draw_w = max(self._max_w() * stay.uptake_percent // 100, 1)
        top_up_ms = 1000 * max(_LARGE_BATTERY_J - stay.need_j, stay.need_j // 4) // draw_w
        time_ms = stay.leave_ms - top_up_ms - max(night.now_ms, 0) - 2 * night.slot_ms
        return top_up_ms * (1000 * stay.remaining_j() < draw_w * time_ms)

    def _spare_w(self) -> int:
        """The power that the car can use beyond any schedule, if the other cars leave room for it."""
        night, stay, max_w = self.night, self.stay, self._max_w()
        if not (stay.plugged and night.is_ceiling and night.now_ms < stay.leave_ms):
            return 0
        if self._wants_energy():
            return max_w * (stay.charge_now or (stay.until_full and not self._top_up_ms()))
        idle = stay.asleep() or stay.full()
        if stay.until_full and not idle:
            return max_w
        may_draw = idle or self._leaves_within(PREHEAT_MS + night.slot_ms)
        return min(self._min_w() or 6 * self.output.amp_w, max_w) * may_draw

    def _short_j(self, until_ms: int) -> int:
        """What the car will still need at that time, if it follows its present schedule."""
        stay = self.stay
        granted_j = self.night.granted_j(min(until_ms, stay.leave_ms), self.output.rise_ms) * stay.scheduled
        return max(stay.remaining_j() - granted_j * stay.uptake_percent // 100, 0)

    def _needs(self, from_ms: int, rolls: bool) -> "list[Need]":
        """For the planner: the energy that will still be missing at that time, if there is any to plan.

        If the window `rolls` and the stay outlasts it, the need is shared in proportion to the time. The
        window takes a quarter at least, since a driver who names a distant departure may well come sooner.
        """
        night, stay = self.night, self.stay
        need_j = self._short_j(from_ms) * 100 // stay.uptake_percent  # a car that takes less is offered more
        max_w, min_w = self._max_w(), self._min_w()
        if not (
            self._wants_energy() and need_j > NEGLIGIBLE_J and from_ms < stay.leave_ms and min_w <= max_w
        ):
            return []
        leave_ms, end_ms = stay.leave_ms - self._top_up_ms(), night.slots * night.slot_ms
        part_ms = leave_ms % night.slot_ms
        # Under a ceiling a car holds its power for the whole of a slot, however soon it leaves. So the slot
        # that it leaves in is planned as a whole one, and only if it nearly is or the others are not enough.
        if night.is_ceiling and part_ms and leave_ms < end_ms:
            leave_ms -= part_ms
            if 64 * part_ms > 63 * night.slot_ms or 1000 * need_j > max_w * (leave_ms - from_ms):
                leave_ms += night.slot_ms
                need_j += min(max_w, 1000 * need_j // part_ms) * (night.slot_ms - part_ms) // 1000
        running, night_ms = self._running(), 1000 * night.id
        # One start is kept for a trial, and one for the part of the need that a later window is to serve.
        starts = self._starts_left() - (night.is_ceiling and not (stay.starts or running))
        if rolls and leave_ms > end_ms and starts + running > 1:
            need_j = max(need_j * (end_ms - from_ms) // (leave_ms - from_ms), need_j // 4)
            starts -= 1
        rates_kw = max_w / 1e3, min_w / 1e3
        return [Need(night_ms + from_ms, night_ms + leave_ms, need_j / 3.6e6, *rates_kw, starts, running)]
