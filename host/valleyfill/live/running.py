"""A whole run: the journal and the chargers are opened, and one night follows another."""

import logging
import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from itertools import count
from pathlib import Path

from threadpoolctl import threadpool_limits

from valleyfill.chargers.live.base import LiveChargers, Status
from valleyfill.chargers.live.connect import connect_live, simulate
from valleyfill.errors import InputError
from valleyfill.grid.build import build_grid
from valleyfill.inputs.load import load_scenario
from valleyfill.inputs.scenario import Scenario
from valleyfill.live.asked import Run, facts
from valleyfill.live.coordinator import Coordinator, Orders
from valleyfill.live.faults import Script, read_script
from valleyfill.live.forecast import Forecast, same
from valleyfill.live.glance import Glance, glance
from valleyfill.live.journal import Journal, another_run
from valleyfill.live.nights import drivers_on, night_number, number_at
from valleyfill.live.pacing import Pace, RealTime, Rehearsal
from valleyfill.live.record import Progress, Record
from valleyfill.live.results import NightRun, night_run
from valleyfill.live.roster import tell
from valleyfill.live.site import Site
from valleyfill.methods.base import SolveOptions
from valleyfill.problem.horizon import Horizon

Save = Callable[[NightRun, list[Path]], None]  # writes a night's results into each folder
Show = Callable[[Callable[[], Glance]], None]  # hears of each poll, and may take a glance

_log = logging.getLogger(__name__)

_TAPE = "world.sqlite"
_STOPPED = "stopped. The boards keep to their schedules, and the same command carries on"


def load(path: Path, asked: Run) -> Scenario:
    """By the time a real run is started again, its baseline file may hold only the coming nights."""

    def tonight(own: Horizon) -> Horizon:
        return night_number(own, max(number_at(own, time.time()), 0))

    scenario = load_scenario(path, or_baseline_of=None if asked.simulate else tonight)
    for warning in scenario.warnings:
        _log.warning("%s", warning)
    return scenario


def run(scenario: Scenario, asked: Run, save: Save, show: Show) -> NightRun:
    """Carry on from wherever the journal in `asked.out` ends. Returns the last night, as far as it came."""
    fleet, first = scenario.fleet, night_number(scenario.horizon, 0)
    script = read_script(asked.faults, fleet.ids, first) if asked.faults else Script()
    points = build_grid(scenario).points
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1, "blas"))
        journal = stack.enter_context(Journal(asked.out, durable=not asked.simulate))
        journal.bind(facts(scenario, asked, script), dict(zip(fleet.ids, fleet.buses, strict=True)))
        nights = _Nights(scenario, asked, journal, Site.of(fleet, points), save, show)
        if not asked.simulate:
            chargers = stack.enter_context(connect_live(fleet, points, asked.hardware))
            return nights.run(chargers, RealTime(len(fleet.ids), asked.stop))
        if finished := nights.finished_simulation():
            return finished
        if not journal.nights(1):
            for path in asked.out.glob(f"{_TAPE}*"):  # left by a journal that was deleted
                path.unlink()
        chargers, world = stack.enter_context(
            simulate(fleet, first, points, asked.hardware, asked.out / _TAPE)
        )
        return nights.run(chargers, Rehearsal(world, fleet, first, script, asked.stop))


class _Nights:
    def __init__(
        self, scenario: Scenario, asked: Run, journal: Journal, site: Site, save: Save, show: Show
    ) -> None:
        self._scenario, self._asked, self._journal, self._site = scenario, asked, journal, site
        self._save, self._show = save, show
        self._late: tuple[Record, Forecast] | None = None  # the last closed night
        self._last: tuple[int, Progress] | None = None  # the journal's last night at the start, by its number
        for start_s, progress in journal.nights(1):
            self._last = number_at(scenario.horizon, start_s), Progress(**progress)

    def finished_simulation(self) -> NightRun | None:
        """Its results once more, if it has run all its nights."""
        if not (self._last and self._last[1].closed and self._last[0] + 1 >= (self._asked.nights or 1)):
            return None
        if not same(self._open(0)[1].scenario.baseline, self._scenario.baseline):
            raise another_run(self._asked.out, "baseline")
        record, forecast = self._open(self._last[0])
        tell(logging.INFO, record.night, record.night.end_s, "this simulation has already ended")
        return self._report(record, forecast)

    def run(self, chargers: LiveChargers, pace: Pace) -> NightRun:
        asked, number = self._asked, self._take_up(pace)
        # A night that is over is taken up only to read its meters, and is not one of those asked for.
        over = pace.now() >= night_number(self._scenario.horizon, number).end_s
        for done in count(0 if over else 1):
            result = self._run_night(number, chargers, pace)
            enough = number + 1 >= (asked.nights or 1) if asked.simulate else done == asked.nights
            if enough or asked.stop.is_set():
                break
            _sum_up(result, pace.now())
            number = self._after(number, pace)
        return result

    def _take_up(self, pace: Pace) -> int:
        """The night to begin with. One that was left open is taken even if it is over, to read its meters."""
        if self._last is None:
            return self._after(-1, pace)
        number, progress = self._last
        if not self._asked.simulate and number > max(number_at(self._scenario.horizon, pace.now()), 0):
            date = night_number(self._scenario.horizon, number).time(0).date()
            cause = (
                f"this run has reached {date} already. Check the computer's clock, or choose another --out"
            )
            raise InputError(cause, self._asked.out)
        if progress.closed:
            self._late = self._open(number)
            self._report(*self._late)  # a kill may have come before its results were written
            return self._after(number, pace)
        for start_s, _ in self._journal.nights(2)[1:]:
            self._late = self._open(number_at(self._scenario.horizon, start_s))
        return number

    def _after(self, number: int, pace: Pace) -> int:
        if self._asked.simulate:
            return number + 1
        return max(number + 1, 0, number_at(self._scenario.horizon, pace.now()))

    def _run_night(self, number: int, chargers: LiveChargers, pace: Pace) -> NightRun:
        asked = self._asked
        record, forecast = self._open(number)
        night = record.night
        control = SolveOptions(max_rounds=asked.max_rounds, interrupt=asked.stop)
        orders = Orders(control, None if asked.simulate else pace.now, asked.method == "uncontrolled")
        _announce(record, max(pace.now(), night.start_s) if asked.simulate else pace.now())
        coordinator = Coordinator(chargers, self._site, record, forecast.grid, orders)
        for was_down in pace.moments(night, number):
            if was_down:
                record, forecast = self._open(number)
                coordinator = Coordinator(chargers, self._site, record, forecast.grid, orders)
            if forecast.refresh():
                tell(logging.INFO, night, pace.now(), "the baseline forecast has changed")
                coordinator.adopt(forecast.grid)
            status = coordinator.step(pace.now())
            self._read_late_meters(chargers, status, pace.now())
            self._show(partial(glance, self._site, record, forecast.grid, status, pace.now()))

        if math.isfinite(now_s := pace.now()):
            coordinator.close(now_s)
            if now_s >= night.end_s:
                record.advance(closed=True)
                self._late = record, forecast
            tell(logging.INFO, night, now_s, "the night is over" if record.progress.closed else _STOPPED)
        return self._report(record, forecast)

    def _read_late_meters(self, chargers: LiveChargers, status: Status, now_s: float) -> None:
        """A board that was silent when its night ended still has that night's record."""
        if self._late is None or not (back := self._late[0].unread & status.heard).any():
            return
        record, forecast = self._late
        meters = chargers.meters(record.night)
        record.book(meters, now_s)
        record.read_s[back] = now_s  # those that have no such record are not asked again
        if (back & meters.heard).any():
            self._report(record, forecast)

    def _open(self, number: int) -> tuple[Record, Forecast]:
        night = night_number(self._scenario.horizon, number)
        record = Record(self._journal, self._site.ids, night)
        return record, Forecast(self._scenario, record)

    def _report(self, record: Record, forecast: Forecast) -> NightRun:
        """The folder itself has the latest night that has begun, and nights/ has each of them."""
        asked, scenario, night = self._asked, self._scenario, record.night
        drivers = drivers_on(scenario.fleet, scenario.horizon, night) if asked.simulate else None
        result = night_run(forecast.scenario, forecast.grid, record, asked.method, drivers, asked.max_rounds)
        begun = record.progress.closed or record.progress.slots_watched > 0
        folders = [asked.out] if begun or not (asked.out / "summary.json").exists() else []
        if begun and (not asked.simulate or (asked.nights or 1) > 1):
            folders.append(asked.out / "nights" / night.time(0).date().isoformat())
        self._save(result, folders)
        return result


def _announce(record: Record, now_s: float) -> None:
    night = record.night
    span = f"{night.time(0):%Y-%m-%d %H:%M} to {night.time(night.slots):%Y-%m-%d %H:%M %Z}"
    verb = "carrying on with" if record.progress.slots_watched else "beginning"
    tell(
        logging.INFO,
        night,
        now_s,
        f"{'waiting for' if now_s < night.start_s else verb} the night from {span}",
    )


def _sum_up(result: NightRun, now_s: float) -> None:
    night, summary = result.scenario.horizon, result.summary
    text = "the cars drew {delivered_kwh:,.1f} kWh, and the load peaked at {peak_kw:,.1f} kW".format(
        **summary
    )
    tell(logging.INFO, night, now_s, text)
    for problem in result.problems:
        tell(logging.WARNING, night, now_s, problem)
