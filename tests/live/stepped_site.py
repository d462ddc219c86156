"""A real run, on simulated boards and a stepped clock."""

from contextlib import contextmanager
from dataclasses import replace

from valleyfill.chargers.hardware import Hardware
from valleyfill.inputs.load import load_scenario
from valleyfill.live import run as real_run
from valleyfill.live.drivers import Drivers, with_later_stays
from valleyfill.live.options import RunOptions
from valleyfill.simulation.events import driver_events
from valleyfill.simulation.rehearsal import simulate

HOUR = 3600


class SteppedSite:
    """Stands in for the ports and the wall clock. The boards outlive each `run`."""

    def __init__(self, folder, monkeypatch):
        self.folder, self.scenario, self.saved = folder, load_scenario(folder), []
        own, drivers = self.scenario.horizon, Drivers(with_later_stays(self.scenario), [2])
        always = replace(drivers.span(0), start_s=own.start_s - 24 * HOUR, slots=10)
        self.events = [
            event for number in range(3) for event in driver_events(drivers.of_night(number), always)
        ]
        self.start_s = own.start_s
        monkeypatch.setattr(real_run, "connect", self._connect)
        monkeypatch.setattr(real_run, "WallClock", lambda *_: self)
        monkeypatch.setattr(real_run.time, "time", self.now)

    def run(self, from_hours, to_hours, **options):
        self._now_s, self._to_s = self.start_s + HOUR * from_hours, self.start_s + HOUR * to_hours
        self._options = RunOptions(out=self.folder / "out", hardware=Hardware(ports=("stand-in",)), **options)
        scenario = real_run.load(self.folder, self._options)
        return real_run.run(scenario, self._options, lambda *both: self.saved.append(both), lambda _: None)

    def now(self):
        return self._now_s

    def boards(self):
        return list(self._simulator._backend.services.values())

    def step_s(self, into_s):
        return 570 if into_s % 600 == 0 else 30

    def polls(self, _window, until_s, _interval_s, stop, *_):
        while self._now_s < min(until_s, self._to_s):
            yield
            self._now_s += self.step_s(self._now_s - self.start_s)
            self._catch_up()
        if self._now_s >= self._to_s:
            stop.set()

    def _catch_up(self):
        if self._now_s > self._simulator.now_s:
            self._simulator.advance(
                self._now_s, [e for e in self.events if self._simulator.now_s < e.at_s <= self._now_s]
            )

    @contextmanager
    def _connect(self, options):
        log_path = self.folder / "boards.sqlite"
        with simulate(options.fleet, self.scenario.horizon.slots, Hardware(), log_path) as self._simulator:
            self._catch_up()
            yield self._simulator
