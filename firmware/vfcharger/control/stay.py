"""The car at this charger: what its driver asked for, what it has had, and how it behaves."""

from vfcharger.outputs import FOREVER_MS

SLACK_J = 36000  # 10 Wh: no car is started, and no plan made again, for less
_PATIENCE_MS = 120000  # with a car that does not follow; doubled after each wake-up
_REST_MS = 10000  # a wake-up is this pause and a new offer
_WAKE_UPS = 2


class Stay:
    STORED = (
        "usual_need_j", "usual_day_s", "usual_max_w", "usual_min_w", "need_j", "day_s", "max_w", "min_w",
        "leave_ms", "floating", "plugged", "delivered_j", "scheduled", "stale", "short_j", "starts", "tries",
        "percent", "seen_w",
    )  # fmt: skip
    LAYOUT = "<qiIIqiIIqBBqBBqBBBI"

    def __init__(self) -> None:
        # Until a driver says otherwise: 20 kWh by 07:00, at the output's own rates.
        self.usual_need_j, self.usual_day_s = 72000000, 25200
        self.usual_max_w = self.usual_min_w = 0
        self.leave_ms = 0  # on the night's clock; it counts only while `day_s` is negative
        self.floating = False  # `leave_ms` was set on a clock that had lost time
        self.clear()

    def clear(self) -> None:
        """No car is here. The next one gets the stored default."""
        self.need_j, self.day_s = self.usual_need_j, self.usual_day_s
        self.max_w, self.min_w = self.usual_max_w, self.usual_min_w
        self.plugged = self.scheduled = self.drawing = False
        self.delivered_j = self.short_j = self.starts = self.tries = self._doubt_ms = self.rest_ms = 0
        self.percent, self.seen_w = 100, 0  # the least part of an offer that it took, and its draw then
        self.change()

    def change(self) -> None:
        """Whatever was planned, or is being planned, no longer suits the car."""
        self.stale, self.asked = True, False

    def left_j(self) -> int:
        left_j = self.need_j - self.delivered_j
        return left_j if self.plugged and left_j > (0 if self.drawing else SLACK_J) else 0

    def asleep(self) -> bool:
        return self.tries > _WAKE_UPS

    def patience_ms(self, offered_w: int, draw_w: int) -> int:
        """How long before `watch` must act, if offer and draw stay as they are."""
        if self.rest_ms:
            return self.rest_ms
        if 100 * draw_w >= (self.percent - 2) * offered_w or (self.asleep() and not draw_w):
            return FOREVER_MS
        return max((_PATIENCE_MS << self.tries) - self._doubt_ms, 1)

    def watch(self, offered_w: int, draw_w: int, span_ms: int) -> None:
        """Count starts, and notice a car that does not wake or takes less than it is offered."""
        if draw_w:
            if not self.drawing:
                self.starts = min(self.starts + 1, 255)
            if self.asleep():
                self.change()
            if 10 * draw_w > 11 * self.seen_w and 100 * draw_w >= 98 * offered_w:
                self.percent = 100  # it was only slow, or cold
            self.tries = 0
        self.drawing = draw_w > 0
        patience_ms = self.patience_ms(offered_w, draw_w)
        if self.rest_ms:
            self.rest_ms = max(self.rest_ms - span_ms, 0)
        elif patience_ms == FOREVER_MS:
            self._doubt_ms = 0
        elif span_ms < patience_ms:
            self._doubt_ms += span_ms
        else:
            self._doubt_ms = 0
            self._act(offered_w, draw_w)

    def _act(self, offered_w: int, draw_w: int) -> None:
        if not draw_w:
            self.tries += 1
            self.rest_ms = 0 if self.asleep() else _REST_MS
        elif self.percent > 25:  # a car that is nearly full must not claim the whole night
            self.percent, self.seen_w = max(100 * draw_w // offered_w, 25), draw_w
            self.change()
