"""The car at this charger: what its driver asked for, what it has received, and how it follows an offer."""

from vfcharger.outputs import FOREVER_MS
from vfcharger.planning.need import MAX_STARTS

NEGLIGIBLE_J = 36000  # 10 Wh: for less than this, no car is started and no plan is made again
_TIMEOUT_MS = 120000  # how long a car may fail to follow its offer; doubled after each wake-up
_WAKE_PAUSE_MS = 10000  # a wake-up is a pause of this length, and then a new offer
_WAKE_UPS = 2  # after so many, the car counts as asleep; it is still woken, at the longest timeout
_STOPPED_MS = 10000  # a car that stops under an offer which lasts this much longer has stopped by itself
_LEAST_CHARGE_J = 900000  # 0.25 kWh: one that stops sooner has not shown that it is full
_MIN_UPTAKE_PERCENT = 10  # a car at 6 A on one phase takes an eighth of 11 kW


class StayState:
    """The default for every stay, and the present stay (or the next, while no car is plugged in).

    number:          counts the stays, so that the coordinator notices one that began between two polls
    need_j:          the energy that the driver asked for
    leave_day_s:     the departure as a local time of day, or -1 once `leave_ms` holds it
    leave_ms:        the departure on the night's clock
    leave_unsynced:  `leave_ms` was set while that clock was behind, and must be corrected along with it
    max_w, min_w:    the car's own rates, or 0 where the output's apply
    phases:          the car's own, or 0 if its driver has not stated them
    until_full:      the need is only a guess, and the car may go on until it stops by itself
    charge_now:      the driver wants the energy as soon as there is room
    earlier_j:       the part of `delivered_j` that came before this night
    scheduled:       the granted schedule was planned for this car
    stale:           the car needs a new plan
    replanning:      the planner has been given this stay, and the stay has not changed since
    planned_short_j: the part of the need that the schedule did not cover when it was granted
    starts:          how often the car has started to draw
    no_draws:        how many timeouts in a row have passed without the car drawing
    uptake_percent:  the least share of an offer that the car has taken
    uptake_w:        what it drew then
    tried:           it is known what the car does with a large offer
    stopped:         the car's last draw ended by the car's own choice
    """

    STORED = (
        "default_need_j", "default_leave_day_s", "default_max_w", "default_min_w",
        "need_j", "leave_day_s", "max_w", "min_w", "leave_ms", "leave_unsynced", "plugged", "delivered_j",
        "scheduled", "stale", "planned_short_j", "starts", "no_draws", "uptake_percent", "uptake_w",
        "default_phases", "default_until_full", "default_charge_now", "phases", "until_full", "charge_now",
        "earlier_j", "tried", "stopped", "number",
    )  # fmt: skip
    LAYOUTS = ("<qiIIqiIIqBBqBBqBBBI", "<qiIIqiIIqBBqBBqBBBI6BqBBB")

    def __init__(self) -> None:
        # Until a driver says otherwise: 20 kWh by 07:00, at the output's own rates.
        self.default_need_j, self.default_leave_day_s = 20 * 3600000, 7 * 3600
        self.default_max_w = self.default_min_w = self.leave_ms = 0
        self.default_phases = self.default_until_full = self.default_charge_now = self.number = 0
        self.leave_unsynced = False
        self.clear()

    def clear(self) -> None:
        """Forget the car. The next one gets the default."""
        self.number = (self.number + 1) & 0xFF
        self.need_j, self.leave_day_s = self.default_need_j, self.default_leave_day_s
        self.max_w, self.min_w = self.default_max_w, self.default_min_w
        self.phases, self.until_full = self.default_phases, self.default_until_full
        self.charge_now = self.default_charge_now
        self.plugged = self.scheduled = self.drawing = self.tried = self.stopped = False
        self.delivered_j = self.earlier_j = self.planned_short_j = self.starts = self.no_draws = 0
        self._lagging_ms = self.pause_ms = 0
        self.uptake_percent, self.uptake_w = 100, 0
        self.mark_stale()

    def mark_stale(self) -> None:
        """Note that neither the granted schedule nor one that is being planned suits the car any more."""
        self.stale, self.replanning = True, False

    def remaining_j(self) -> int:
        """The energy still to deliver. A negligible rest counts only while the car is drawing."""
        remaining_j = self.need_j - self.delivered_j
        return remaining_j if self.plugged and remaining_j > (0 if self.drawing else NEGLIGIBLE_J) else 0

    def try_again(self) -> None:
        """Give a car that has not been drawing a new chance, because its driver has done something."""
        self.no_draws = 0
        self.mark_stale()

    def full(self) -> bool:
        """A full car stops in the middle of an offer, whereas one that sleeps fails to start."""
        return self.stopped and self.no_draws > 0

    def asleep(self) -> bool:
        return self.no_draws > _WAKE_UPS and not self.stopped

    def timeout_ms(self, offered_w: int, draw_w: int) -> int:
        """How long it is until `observe` must act, if the offer and the draw stay as they are."""
        if self.pause_ms:
            return self.pause_ms
        stays_full = self.stopped and self.no_draws > _WAKE_UPS
        if 100 * draw_w >= (self.uptake_percent - 2) * offered_w or (stays_full and not draw_w):
            return FOREVER_MS
        return max((_TIMEOUT_MS << self.no_draws) - self._lagging_ms, 1)

    def observe(self, offered_w: int, draw_w: int, max_w: int, span_ms: int) -> None:
        """Count starts, and notice a car that is full, does not wake, or takes less than it is offered."""
        follows = 100 * draw_w >= 98 * offered_w
        if draw_w:
            if not self.drawing:
                self.starts = min(self.starts + 1, 255)
            if self.no_draws:  # a car that was hard to start is planned without further pauses
                self.starts = max(self.starts, MAX_STARTS)
                self.mark_stale()
            if follows and 10 * draw_w > 11 * self.uptake_w:
                self.uptake_percent = 100  # it takes a larger offer in full, so it was only slow or cold
            self.no_draws, self.stopped = 0, False
        elif offered_w:
            self.stopped = self.stopped or (self.drawing and self.delivered_j > _LEAST_CHARGE_J)
        elif 0 < self._lagging_ms < _STOPPED_MS and not self.no_draws:
            self.stopped = False
        self.drawing = draw_w > 0
        timeout_ms = self.timeout_ms(offered_w, draw_w)
        if 2 * offered_w >= max_w and (follows or span_ms >= timeout_ms):
            self.tried = True
        if self.pause_ms:
            self.pause_ms = max(self.pause_ms - span_ms, 0)
        elif timeout_ms == FOREVER_MS:
            self._lagging_ms = 0
        elif span_ms < timeout_ms:
            self._lagging_ms += span_ms
        else:
            self._lagging_ms = 0
            self._on_timeout(offered_w, draw_w)

    def _on_timeout(self, offered_w: int, draw_w: int) -> None:
        if not draw_w:
            self.no_draws, self.pause_ms = min(self.no_draws, _WAKE_UPS) + 1, _WAKE_PAUSE_MS
        elif self.uptake_percent > _MIN_UPTAKE_PERCENT:
            self.uptake_percent = max(100 * draw_w // offered_w, _MIN_UPTAKE_PERCENT)
            self.uptake_w = draw_w
            self.mark_stale()
