"""The record of what a rehearsal's cars truly drew, whatever their boards have metered."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from operator import itemgetter

from valleyfill.chargers.requests import TrueDraw
from valleyfill.live.rehearsed_night import PowerChange


class PowerTrace:
    """Times in milliseconds count from the epoch."""

    def __init__(self, ids: Sequence[str]) -> None:
        self._changes: dict[str, list[PowerChange]] = {name: [] for name in ids}
        self._full: list[tuple[str, float]] = []
        self._news_s: dict[str, float] = {}

    def add(self, name: str, from_ms: int, draw: TrueDraw) -> int:
        """Record a charger's report of a wait that began at `from_ms`. Returns when that wait ended."""
        self._full += [(name, (from_ms + after_ms) / 1000) for after_ms in draw.full_ms]
        if draw.news_ms is None:
            self._news_s.pop(name, None)
        else:
            self._news_s[name] = (from_ms + draw.news_ms) / 1000
        for span_ms, watts in draw.spans:
            self.add_change(name, from_ms, watts)
            from_ms += span_ms
        return from_ms

    def add_change(self, name: str, at_ms: int, watts: float) -> None:
        if (changes := self._changes.get(name)) is None:
            return
        if changes and changes[-1].time_s == at_ms / 1000:
            changes.pop()
        if watts / 1000 != (changes[-1].kw if changes else 0):
            changes.append(PowerChange(at_ms / 1000, watts / 1000))

    def leave_out(self, name: str) -> None:
        """This charger cannot tell what its car draws."""
        self._changes.pop(name, None)

    def kw_before(self, name: str, time_s: float) -> float | None:
        """What the charger drew just before this time, or None if it cannot tell."""
        if (changes := self._changes.get(name)) is None:
            return None
        begun = bisect_left(changes, round(time_s, 3), key=itemgetter(0))
        return changes[begun - 1].kw if begun else 0.0

    def news_s(self, after_s: float) -> float:
        """When a faulty car is next expected to change by itself, or infinity."""
        return min((at_s for at_s in self._news_s.values() if at_s > after_s), default=math.inf)

    def since(self, from_s: float) -> tuple[dict[str, list[PowerChange]], list[tuple[str, float]]]:
        """The `power` and the `full` of a `RehearsedNight`. All that is earlier is forgotten."""
        power = {}
        for name, changes in self._changes.items():
            if begun := bisect_right(changes, from_s, key=itemgetter(0)):
                kw = changes[begun - 1].kw
                changes[:begun] = [PowerChange(from_s, kw)] if kw else []
            power[name] = list(changes)
        self._full = [(name, at_s) for name, at_s in self._full if at_s > from_s]
        return power, sorted(self._full)
