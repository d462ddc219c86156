"""A whole run: the journal and the chargers are loaded, and one night follows another."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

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
from valleyfill.live.earlier_hours import whole_day_grid
from valleyfill.live.event_log import LOG, log_event
from valleyfill.live.journal import open_journal
from valleyfill.live.loaded_night import LoadedNight
from valleyfill.live.nights import nth_night, number_at
from valleyfill.live.options import RunOptions, run_identity
from valleyfill.live.rehearsed_night import RehearsedNight
from valleyfill.live.results import NightResult, Save, write_results
from valleyfill.live.site import Site, Statuses
from valleyfill.live.snapshot import Snapshot, take_snapshot
from valleyfill.live.window_record import Progress, WindowRecord
from valleyfill.methods.base import SolveOptions
from valleyfill.problem.horizon import Horizon

Show = Callable[[Callable[[], Snapshot]], None]  # is called after each poll, and may take a snapshot
Observe = Callable[[Horizon], RehearsedNight]  # is called when a night of a rehearsal ends, or is stopped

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
    nights = Run(scenario, options, save, show)
    connection = ConnectOptions(options.hardware, Purpose.RUN, scenario.fleet)
    with nights.hold_journal(run_identity(scenario, options)), connect(connection) as backend:
        return nights.run_nights(backend, WallClock(), options.nights)


class LastNight(NamedTuple):
    number: int
    progress: Progress


class Run:
    """Nights are numbered from the scenario's own, which is night 0."""

    def __init__(self, scenario: Scenario, options: RunOptions, save: Save, show: Show) -> None:
        self._scenario, self._options, self._show = scenario, options, show
        self._points = build_grid(scenario).points
        self.report = partial(write_results, scenario, options, save)
        self._last_closed: LoadedNight | None = None
        self._warnings = BoardWarnings(scenario.fleet)

    @contextmanager
    def hold_journal(self, identity: Mapping[str, Any]) -> Iterator[None]:
        """The other methods work within this block. It refuses a journal that has another `identity`."""
        fleet, durable = self._scenario.fleet, not self._options.simulate
        with threadpool_limits(1, "blas"), open_journal(self._options.out, durable=durable) as self._journal:
            self._journal.bind(identity, dict(zip(fleet.ids, fleet.buses, strict=True)))
            yield

    def last_night(self) -> LastNight | None:
        for start_s, progress in self._journal.nights(1):
            return LastNight(number_at(self._scenario.horizon, start_s), Progress(**progress))
        return None

    def load_night(self, number: int) -> LoadedNight:
        night = nth_night(self._scenario.horizon, number)
        return LoadedNight(self._scenario, WindowRecord(self._journal, self._scenario.fleet.ids, night))

    def run_nights(
        self, backend: Backend, clock: Clock, nights: int | None, observe: Observe | None = None
    ) -> NightResult:
        """Runs so many more nights, or until it is stopped. Returns the last, as far as it came."""
        site, number = Site(self._scenario.fleet, self._points, backend), self._first_night(clock)
        # A night that is over is opened only to read its meters, and is not one of those asked for.
        over = clock.now() >= nth_night(self._scenario.horizon, number).end_s
        for done in count(0 if over else 1):
            result = self._run_night(number, site, clock, observe)
            if (nights is not None and done >= nights) or self._options.stop.is_set():
                break
            _log_result(result, clock.now())
            number = max(number + 1, self._night_at(clock))
        return result

    def _night_at(self, clock: Clock) -> int:
        return max(number_at(self._scenario.horizon, clock.now()), 0)

    def _first_night(self, clock: Clock) -> int:
        """A night that was left open is taken even if it is over, to read its meters."""
        if (last := self.last_night()) is None:
            return self._night_at(clock)
        number, progress = last
        if number > self._night_at(clock):
            date = nth_night(self._scenario.horizon, number).time(0).date()
            advice = "Check the computer's clock, or choose another --out"
            raise InputError(f"this run has reached {date} already. {advice}", self._options.out)
        if progress.closed:
            self._last_closed = self.load_night(number)
            self.report(self._last_closed)  # a kill may have come before its results were written
            return max(number + 1, self._night_at(clock))
        for start_s, _ in self._journal.nights(2)[1:]:
            self._last_closed = self.load_night(number_at(self._scenario.horizon, start_s))
        return number

    def _run_night(self, number: int, site: Site, clock: Clock, observe: Observe | None) -> NightResult:
        tonight, options = self.load_night(number), self._options
        record, night = tonight.record, tonight.record.window
        _log_start(record, clock.now())
        objective = self._scenario.objective
        each_plan = SolveOptions(
            options.max_rounds, interrupt=options.stop, objective=objective, now=clock.now
        )
        coordinator = Coordinator(site, record, each_plan, options.method)
        coordinator.set_grids(tonight.grid, whole_day_grid(tonight))
        interval_s = poll_interval_s(len(site.ids), night)
        draws = DrawLog(record, interval_s)
        for _ in clock.polls(night, interval_s, options.stop, coordinator.next_due_s):
            if tonight.refresh_baseline():
                log_event(logging.INFO, night, clock.now(), "the baseline forecast has changed")
                coordinator.set_grids(tonight.grid, whole_day_grid(tonight))
            polled_s, status = clock.now(), coordinator.step()
            draws.update(status, polled_s)
            self._warnings.update(site, record, status, polled_s)
            self._read_late_meters(site, status, clock.now())
            self._show(partial(take_snapshot, site, record, tonight.grid, status, clock.now()))

        now_s = clock.now()
        draws.close()
        coordinator.close(now_s)
        if observe:
            record.store_rehearsed(observe(night))
        if now_s >= night.end_s:
            record.update_progress(closed=True)
            self._last_closed = tonight
        log_event(logging.INFO, night, now_s, "the night is over" if record.progress.closed else _STOPPED)
        return self.report(tonight)

    def _read_late_meters(self, site: Site, status: Statuses, now_s: float) -> None:
        """A charger that was silent when its night ended still has that night's record."""
        if self._last_closed is None:
            return
        record = self._last_closed.record
        if (back := record.unread & status.heard).any():
            record.store_meters(site.read_meters(record.window), now_s)
            answered = back & ~record.unread
            record.read_s[back] = now_s  # those that have no such record are not asked again
            if answered.any():
                self.report(self._last_closed)


def _log_start(record: WindowRecord, now_s: float) -> None:
    night = record.window
    span = f"{night.time(0):%Y-%m-%d %H:%M} to {night.time(night.slots):%Y-%m-%d %H:%M %Z}"
    begun = "carrying on with" if record.progress.slots_watched else "beginning"
    verb = "waiting for" if now_s < night.start_s else begun
    log_event(logging.INFO, night, now_s, f"{verb} the night from {span}")


def _log_result(result: NightResult, now_s: float) -> None:
    night, summary = result.scenario.horizon, result.summary
    drawn_kwh, peak_kw = summary["delivered_kwh"], summary["peak_kw"]
    text = f"the cars drew {drawn_kwh:,.1f} kWh, and the load peaked at {peak_kw:,.1f} kW"
    log_event(logging.INFO, night, now_s, text)
    for problem in result.problems:
        log_event(logging.WARNING, night, now_s, problem)
