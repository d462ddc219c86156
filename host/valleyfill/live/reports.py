"""Decides which results are due, and into which folders they go."""

import logging
import math
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from valleyfill.live.event_log import log_event
from valleyfill.live.journal import Journal
from valleyfill.live.nights import Day, day_at, days_of, nth_night, slots_of, slots_until
from valleyfill.live.options import RunOptions
from valleyfill.live.results import Judge, NightResult
from valleyfill.problem.horizon import Horizon
from valleyfill.wording import abbreviate, counted

Save = Callable[[NightResult, list[Path]], None]  # writes results into each folder


class Reports:
    """The output folder has the latest night that has begun, and its folder nights/ has each day.

    A real run writes the files in another thread, since its cars and its meter cannot wait.
    """

    def __init__(self, own: Horizon, options: RunOptions, save: Save, journal: Journal, judge: Judge) -> None:
        self._own, self._options, self._save, self._journal = own, options, save, journal
        self._judge = judge
        self._writer, self._writing = ThreadPoolExecutor(1), list[Future[None]]()
        self._outdated: list[Horizon] = []
        self._failed: dict[float, str] = {}  # the folders of the days that had problems, by their ends
        self._newest_s = -math.inf  # the end of the latest day that the output folder may have
        # A kill may have come before the results of the last day were written.
        if last := journal.last_window(self._own):
            self._newest_s = day_at(self._own, last.key).begin_s
            if before := journal.last_window(self._own, last.key):
                self.note_change(before.window)

    def note_change(self, window: Horizon) -> None:
        self._outdated.append(window)

    def write_due(self, until_s: float, now_s: float) -> None:
        """Writes each day that had ended by `until_s`, and that overlaps a window which has changed."""
        while self._writing and self._writing[0].done():
            self._writing.pop(0).result()
        days = {
            day for window in self._outdated for day in days_of(self._own, window) if day.end_s <= until_s
        }
        self._outdated = []
        for day in sorted(days, key=lambda day: day.end_s):
            _log_result(self._write(day, day.end_s, is_last=False), now_s)

    def finish(self, window: Horizon, now_s: float) -> NightResult:
        """Writes all that is due, up to the moment at which the run stops. Returns the last night."""
        begun = [day for day in days_of(self._own, window) if day.begin_s < now_s]
        day = begun[-1] if begun else day_at(self._own, window.start_s)
        self.note_change(window)
        self.write_due(day.begin_s, now_s)
        result = self._write(day, now_s, is_last=True)
        self._writer.shutdown()
        for writing in self._writing:
            writing.result()
        self._log_what_is_not_shown(result, now_s)
        return result

    def _log_what_is_not_shown(self, last: NightResult, now_s: float) -> None:
        """The command sums up only its last night, and only if that is complete."""
        horizon = last.scenario.horizon
        if not last.complete:
            for problem in replace(last, outcome=replace(last.outcome, stopped=None)).problems:
                log_event(logging.WARNING, horizon, now_s, problem)
        if days := [name for end_s, name in sorted(self._failed.items()) if end_s <= horizon.start_s + 1e-3]:
            text = f"{counted(len(days), 'earlier day')} had problems. See {abbreviate(days)}"
            log_event(logging.WARNING, horizon, now_s, text)

    def _write(self, day: Day, now_s: float, *, is_last: bool) -> NightResult:
        options, night = self._options, nth_night(self._own, day.night)
        several_days = day.part != night
        daily, name = [], f"nights/{day.part.time(0).date()}"
        if not options.simulate or several_days or (options.nights or 1) > 1:
            daily = [options.out / name]
        latest, begun = [], now_s > night.start_s or options.simulate
        if (begun and day.end_s >= self._newest_s) or not (options.out / "summary.json").exists():
            latest, self._newest_s = [options.out], max(day.end_s, self._newest_s)
        result = self._judge.result(self._period(day, now_s))
        if result.ok:
            self._failed.pop(day.end_s, None)
        else:
            self._failed[day.end_s] = name
        if not (several_days and (is_last or day.end_s == night.end_s)):
            self._store(result, latest * (not several_days or not options.simulate) + daily)
            return result
        self._store(result, daily)
        whole = slots_of(night, 0, slots_until(night, day.end_s))
        all_days = day_at(self._own, night.start_s)._replace(part=whole)
        result = self._judge.result(self._period(all_days, now_s))
        self._store(result, latest)
        return result

    def _period(self, day: Day, now_s: float) -> Horizon:
        """The day's part of the horizon, and as much of the time before that as the run has controlled."""
        windows = [stored.window for stored in self._journal.windows(self._own, day.begin_s, day.end_s)]
        from_s = max(day.begin_s, min(each.start_s for each in (day.part, *windows)))
        to_s = now_s if from_s <= now_s <= day.part.start_s and from_s < day.part.start_s else day.end_s
        grid = windows[-1] if windows else day.part
        first = slots_until(grid, from_s)
        return slots_of(grid, first, max(slots_until(grid, to_s), first + 1))

    def _store(self, result: NightResult, folders: list[Path]) -> None:
        if self._options.simulate:
            self._save(result, folders)
        else:
            self._writing.append(self._writer.submit(self._save, result, folders))


def _log_result(result: NightResult, now_s: float) -> None:
    horizon, summary = result.scenario.horizon, result.summary
    text = (
        f"up to {horizon.time(horizon.slots):%Y-%m-%d %H:%M} the cars drew "
        f"{summary['delivered_kwh']:,.1f} kWh, and the load peaked at {summary['peak_kw']:,.1f} kW"
    )
    log_event(logging.INFO, horizon, now_s, text)
    for problem in result.problems:
        log_event(logging.WARNING, horizon, now_s, problem)
