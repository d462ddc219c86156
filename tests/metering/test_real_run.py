"""Real runs, by the computer's clock, that read real servers. The boards are in this process."""

import logging
import time
from contextlib import contextmanager
from datetime import UTC, datetime

import numpy as np
import pytest

from tests.metering.garage import MAIN_KW, bay, garage
from tests.meters.servers import HttpMeter, ModbusMeter, MqttMeter, toml_table
from valleyfill.chargers.base import Backend
from valleyfill.chargers.hardware import Hardware
from valleyfill.live import run as real_run
from valleyfill.live.options import RunOptions
from valleyfill.simulation.events import driver_events
from valleyfill.simulation.rehearsal import simulate

SHARE = np.array([[1, 0, 0, 1 / 3, 1, 0], [0, 1, 0, 1 / 3, 0, 1], [0, 0, 1, 1 / 3, 0, 0]])  # [phase, charger]


class RealTimeSite(Backend):
    """Its six cars take all the room that they get. After each poll it sets the meter, and runs a script."""

    def __init__(self, folder, meter, monkeypatch, other_kw, tables="", slot_minutes=0.5):
        self.meter, self.other_kw = meter, other_kw
        start = datetime.now(UTC).replace(tzinfo=None, microsecond=0)
        cars = [bay(number, kwh=60) for number in range(6)]
        tables += meter.toml(max_age_s=1)
        garage(
            folder, cars, forecast=[(0, 20)], tables=tables, start=start, slots=40, slot_minutes=slot_minutes
        )
        self.options = RunOptions(out=folder / "out", hardware=Hardware(ports=("stand-in",)))
        self.scenario = real_run.load(folder, self.options)
        meter.set_kw(*[other_kw / 3] * 3)
        monkeypatch.setattr(real_run, "connect", self._connect)
        monkeypatch.setattr(real_run, "poll_interval_s", lambda *_: 0.25)

    def run(self, script):
        """`script` is a generator of conditions, each with the seconds to wait for it."""
        condition, deadline_s = lambda: True, 0

        def after_poll(_):
            nonlocal condition, deadline_s
            self.set_meter()
            while condition():
                condition, seconds = next(script, (None, 0))
                deadline_s = time.monotonic() + seconds
                if condition is None:
                    self.options.stop.set()
                    return
                self.set_meter()
            assert time.monotonic() < deadline_s, f"the cars draw {self.cars_kw}"

        return real_run.run(self.scenario, self.options, lambda *_: None, after_poll)

    def set_meter(self):
        self._simulator.advance(max(round(time.time(), 3), self._simulator.now_s + 0.001))
        draw_kw = self._simulator.true_kw(self._simulator.now_s)
        self.cars_kw = draw_kw.sum()
        self.meter.set_kw(*(self.other_kw / 3 + SHARE @ draw_kw).tolist())

    @property
    def ids(self):
        return self._simulator.ids

    def planners(self, request):
        return self._simulator.planners(request)

    def send(self, requests):
        self._simulator.advance(max(round(time.time(), 3), self._simulator.now_s))
        return self._simulator.send(requests)

    @contextmanager
    def _connect(self, options):
        horizon = self.scenario.horizon
        with simulate(options.fleet, 96, Hardware()) as self._simulator:
            self._simulator.advance(horizon.start_s, driver_events(options.fleet, horizon)[:6])
            yield self


def wait(seconds):
    """A reading is settled only by a poll that comes two seconds after it."""
    until_s = time.monotonic() + seconds
    return lambda: time.monotonic() > until_s, seconds + 10


@pytest.mark.parametrize("server", [MqttMeter, ModbusMeter, HttpMeter])
def test_a_run_follows_its_meter_and_falls_back_while_the_server_is_dead(
    tmp_path, monkeypatch, caplog, server
):
    caplog.set_level(logging.INFO)

    def script():
        yield lambda: site.cars_kw > MAIN_KW - 12, 30  # more than the forecast of 20 kW would leave
        yield wait(2.5)
        meter.kill()
        yield lambda: "the higher of the forecast and the last reading" in caplog.text, 10
        yield lambda: 0 < site.cars_kw <= MAIN_KW - 20 + 0.01, 3
        meter.start()
        yield lambda: "the meter reads again" in caplog.text, 15
        site.other_kw = 32
        yield lambda: 0 < site.cars_kw <= MAIN_KW - 32, 12
        yield wait(2.5)

    with server(tmp_path) as meter:
        site = RealTimeSite(tmp_path, meter, monkeypatch, other_kw=5)
        night = site.run(script())
    found = night.summary["live"]["meter"]
    assert not night.violations
    assert 20 < found["other_peak_kw"] < 32.5  # the run stops before the cars have settled
    assert [failure["source"] for failure in found["failures"]] == ["meter"]
    assert found["failed_s"] >= 1
    assert "The other load in these results is what the meter measured, and not the forecast." in night.notes


def test_a_run_holds_the_operators_limit_and_keeps_it_when_the_server_is_dead(tmp_path, monkeypatch, caplog):
    def script():
        yield lambda: site.cars_kw > 20, 30
        signal.set_body("8.4")
        yield lambda: 0 < site.cars_kw <= 8.4, 5
        signal.kill()
        yield lambda: "The last limit stands" in caplog.text, 10
        assert 0 < site.cars_kw <= 8.4

    with HttpMeter(tmp_path) as meter, HttpMeter(tmp_path) as signal:
        signal.set_body("off")
        keys = {"url": signal.url, "unit": "kW", "caps": "chargers", "poll_s": 0.05, "max_age_s": 0.5}
        site = RealTimeSite(tmp_path, meter, monkeypatch, other_kw=5, tables=toml_table("grid_limit", keys))
        night = site.run(script())
    assert night.summary["live"]["meter"]["lowest_limit_kw"] == 8.4
