"""A whole run: the journal and the chargers are loaded, and one window follows another."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from threading import Event
from typing import Any

from threadpoolctl import threadpool_limits

from valleyfill.chargers.base import Backend, ConnectOptions, Purpose
from valleyfill.chargers.connect import connect
from valleyfill.errors import InputError
from valleyfill.grid.build import build_grid
from valleyfill.inputs.load import load_scenario
from valleyfill.inputs.scenario import Scenario
from valleyfill.live.board_warnings import BoardWarnings
from valleyfill.live.clock import Clock, WallClock, poll_interval_s
from valleyfill.live.coordinator import Coordinator
from valleyfill.live.draw_log import DrawLog
from valleyfill.live.drivers import Drivers, with_later_stays
from valleyfill.live.event_log import LOG, log_event
from valleyfill.live.forecast import Forecast
from valleyfill.live.handover import Handover
from valleyfill.live.journal import open_journal
from valleyfill.live.metering.findings import SiteTruth
from valleyfill.live.metering.guard import LoadGuard, Sources
from valleyfill.live.nights import day_at, nth_night, number_at
from valleyfill.live.options import RunOptions, run_identity
from valleyfill.live.rehearsed_night import RehearsedNight
from valleyfill.live.reports import Reports, Save
from valleyfill.live.results import Judge, NightResult
from valleyfill.live.site import Site
from valleyfill.live.snapshot import Snapshot, take_snapshot
from valleyfill.live.window_record import WindowRecord
from valleyfill.live.windows import Windows, window_slots
from valleyfill.meters.base import NoReading, ReadingSource
from valleyfill.meters.connect import open_grid_limit, open_meter
from valleyfill.methods.base import SolveOptions
from valleyfill.problem.horizon import Horizon

Show = Callable[[Callable[[], Snapshot]], None]  # is called after each poll, and may take a snapshot
Observe = Callable[[Horizon], RehearsedNight]  # in a rehearsal, what has truly happened since a window began

_FIRST_READING_S = 15  # a meter that reports every few seconds must not count as failed at each start
_STOPPED = "stopped. The boards keep to their schedules, and the same command carries on"


def load(path: Path, options: RunOptions) -> Scenario:
    """By the time a real run is started again, its baseline file may hold only the coming nights."""

    def tonight(own: Horizon) -> Horizon:
        return nth_night(own, max(number_at(own, time.time()), 0))

    scenario = load_scenario(path, or_baseline_of=None if options.simulate else tonight)
    for warning in scenario.warnings:
        LOG.warning("%s", warning)
    return scenario


def run(scenario: Scenario, options: RunOptions, save: Save, show: Show) -> NightResult:
    """A real run. It carries on from wherever the journal ends, and returns its last night."""
    _check_load_is_known(scenario)
    scenario = with_later_stays(scenario)
    nights = Run(scenario, options, save, show)
    connection = ConnectOptions(options.hardware, Purpose.RUN, scenario.fleet)
    with nights.hold_journal(run_identity(scenario, options)), ExitStack() as stack:
        folder, meter, limit = scenario.path.parent, scenario.meter, scenario.grid_limit
        nights.sources = Sources(
            stack.enter_context(open_meter(meter, folder)) if meter else None,
            stack.enter_context(open_grid_limit(limit, folder)) if limit else None,
        )
        backend = stack.enter_context(connect(connection))
        if source := nights.sources.meter:
            _wait_for_reading(source, options.stop)
        return nights.run_nights(backend, WallClock(), options.nights)


class Run:
    """Nights are numbered from the scenario's own, which is night 0."""

    def __init__(self, scenario: Scenario, options: RunOptions, save: Save, show: Show) -> None:
        self._scenario, self._options, self._save, self._show = scenario, options, save, show
        self._own, self._ids = scenario.horizon, scenario.fleet.ids
        self.forecast = Forecast(scenario)
        self.drivers: Drivers | None = None  # a rehearsal sets these, for its results to be judged by
        self.truth: SiteTruth | None = None  # and this
        self.sources = Sources()
        self._grid = build_grid(scenario)
        self._guard: LoadGuard | None = None
        self._warnings = BoardWarnings(scenario.fleet)

    @contextmanager
    def hold_journal(self, identity: Mapping[str, Any]) -> Iterator[None]:
        """The other methods work within this block. It refuses a journal that has another `identity`."""
        fleet, durable = self._scenario.fleet, not self._options.simulate
        with threadpool_limits(1, "blas"), open_journal(self._options.out, durable=durable) as self.journal:
            self.journal.bind(identity, dict(zip(fleet.ids, fleet.buses, strict=True)))
            yield

    def new_reports(self) -> Reports:
        judge = Judge(self._scenario, self._options, self.journal, self.forecast, self.drivers, self.truth)
        return Reports(self._own, self._options, self._save, self.journal, judge)

    def run_nights(
        self, backend: Backend, clock: Clock, nights: int | None, observe: Observe | None = None
    ) -> NightResult:
        """Runs for so many more nights, or until it is stopped. Returns the last, as far as it came."""
        site, tonight = Site(self._scenario.fleet, self._grid.points, backend), self._night_at(clock.now())
        end_s = math.inf if nights is None else nth_night(self._own, tonight + nights - 1).end_s
        record, reports, day = self._last_record(tonight), self.new_reports(), None
        site.describe(site.ids)
        if any(self.sources):
            self._guard = LoadGuard(self._scenario, self._grid, self.journal, self.sources, clock.now())
        while True:
            now_s, periods = clock.now(), (each.periods for each in site.capabilities.values())
            windows = Windows(self._own, window_slots(self._own, periods), end_s)
            if record is None or windows.roll_s(record.window) <= now_s < end_s:
                last, window = record, windows.next_window(record.window if record else None, now_s)
                if last:
                    reports.note_change(last.window)
                    _store_truth(last, observe)
                record = WindowRecord(self.journal, self._ids, window)
                record.begin(last)
            if day != (day := day_at(self._own, record.window.start_s)):
                _log_start(day.part, now_s, resumed=record.progress.slots_watched > 0 or record.overlaps_last)
            site.window_rolls = windows.rolls(record.window)
            until_s = min(windows.roll_s(record.window), end_s)
            handover = Handover(self.journal, site, record)
            coordinator = self._control(site, record, handover, clock, until_s, reports)
            now_s = clock.now()
            if (stopping := self._options.stop.is_set() or now_s >= end_s) or now_s >= day.end_s:
                handover.before_poll(now_s)
                coordinator.close(now_s)  # a board may answer this poll, and none before it
                self._after_poll(site, record, handover, reports, clock.now())
            if stopping:
                break
        _store_truth(record, observe)
        record.update_progress(closed=now_s >= end_s, stopped_s=now_s)
        log_event(logging.INFO, self._own, now_s, "the night is over" if now_s >= end_s else _STOPPED)
        return reports.finish(record.window, min(now_s, end_s))

    def _night_at(self, now_s: float) -> int:
        """Days before the scenario's own night are controlled too, but are not counted."""
        return max(number_at(self._own, now_s), 0)

    def _last_record(self, tonight: int) -> WindowRecord | None:
        if (last := self.journal.last_window(self._own)) is None:
            return None
        if (number := number_at(self._own, last.window.start_s)) > tonight:
            date = nth_night(self._own, number).time(0).date()
            advice = "Check the computer's clock, or choose another --out"
            raise InputError(f"this run has reached {date} already. {advice}", self._options.out)
        return WindowRecord(self.journal, self._ids, last.window)

    def _control(
        self,
        site: Site,
        record: WindowRecord,
        handover: Handover,
        clock: Clock,
        until_s: float,
        reports: Reports,
    ) -> Coordinator:
        window, options, objective = record.window, self._options, self._scenario.objective
        each_plan = SolveOptions(
            options.max_rounds, interrupt=options.stop, objective=objective, now=clock.now
        )
        coordinator = Coordinator(site, record, each_plan, options.method, self._guard)
        self._use_forecast(coordinator, record)
        interval_s = poll_interval_s(len(site.ids), window)
        draws = DrawLog(record, interval_s)
        for _ in clock.polls(
            window, until_s, interval_s, options.stop, coordinator.next_due_s, coordinator.alarm_rings
        ):
            if self.forecast.refresh():
                log_event(logging.INFO, window, clock.now(), "the baseline forecast has changed")
                self._use_forecast(coordinator, record)
            handover.before_poll(clock.now())
            polled_s, status = clock.now(), coordinator.step()
            draws.update(status, polled_s)
            self._after_poll(site, record, handover, reports, clock.now())
            reports.write_due(window.start_s, clock.now())
            self._show(partial(take_snapshot, site, record, coordinator.grid, status, clock.now()))
        draws.close()
        if self._guard:
            self._guard.flush(clock.now())
        return coordinator

    def _after_poll(
        self, site: Site, record: WindowRecord, handover: Handover, reports: Reports, now_s: float
    ) -> None:
        status = site.last_status
        assert status is not None
        self._warnings.update(site, record, status, now_s)
        for earlier in handover.after_poll(status, now_s):
            reports.note_change(earlier)

    def _use_forecast(self, coordinator: Coordinator, record: WindowRecord) -> None:
        window, forecast = record.window, self.forecast
        scenario = replace(self._scenario, horizon=window, baseline=forecast.over(window))
        grid, whole_day = build_grid(scenario), forecast.loads_of_the_day(window)
        coordinator.set_grids(grid, build_grid(replace(scenario, baseline=whole_day)))
        if self._guard:
            self._guard.set_forecast(scenario, whole_day)
        forecast.warn_of_guesses(window)
        record.store_baseline(scenario.baseline)


def _check_load_is_known(scenario: Scenario) -> None:
    """A scenario that was rehearsed with `[baseline] actual` may rely on a meter that a real run lacks."""
    if scenario.meter or not scenario.actual:
        return
    if scenario.curve is None:
        cause = (
            "a real run needs a [meter] or [baseline] file, since only a rehearsal reads [baseline] actual"
        )
        raise InputError(cause, scenario.path)
    LOG.warning("there is no [meter], so unlike its rehearsals this run goes by the baseline file alone")


def _wait_for_reading(source: ReadingSource, stop: Event) -> None:
    until_s = time.monotonic() + _FIRST_READING_S
    while isinstance(source.latest(), NoReading) and time.monotonic() < until_s and not stop.is_set():
        time.sleep(0.1)


def _store_truth(record: WindowRecord, observe: Observe | None) -> None:
    """That of a window in which a rehearsal has ended is stored already."""
    if observe and not record.progress.closed:
        record.store_rehearsed(observe(record.window))


def _log_start(night: Horizon, now_s: float, *, resumed: bool) -> None:
    span = f"{night.time(0):%Y-%m-%d %H:%M} to {night.time(night.slots):%Y-%m-%d %H:%M %Z}"
    verb = (
        "serving the hours before"
        if now_s < night.start_s
        else "carrying on with"
        if resumed
        else "beginning"
    )
    log_event(logging.INFO, night, now_s, f"{verb} the night from {span}")
