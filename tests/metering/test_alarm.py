"""A cut does not wait for the next poll or for a slow plan, and what boards get wrong does not prevent it."""

import logging
import time
from dataclasses import replace
from threading import Event
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tests.live.street import fault, rehearse
from tests.metering.garage import FLAT, HUNGRY, MAIN_KW, START_S, bay, cars_kw, garage
from valleyfill.chargers.model.planners import ModelPlanners
from valleyfill.chargers.requests import Grant, Lower
from valleyfill.live.clock import WallClock
from valleyfill.problem.horizon import Horizon
from valleyfill.simulation.simulator import Simulator


def test_the_real_clock_wakes_for_the_alarm(monkeypatch):
    now_s = [0.0]
    monkeypatch.setattr(time, "sleep", lambda seconds: now_s.append(now_s[-1] + seconds))
    clock, window = WallClock(lambda: now_s[-1], lambda: now_s[-1]), Horizon(0, ZoneInfo("UTC"), 1, 900)
    polls = clock.polls(window, 150, 60, Event(), lambda: 0, lambda: 70 <= clock.now() < 75)
    assert [clock.now() for _ in polls] == pytest.approx([0, 60, 70, 72, 74, 134], abs=0.35)


def test_a_slow_plan_is_broken_off_for_a_cut_and_made_again(tmp_path, monkeypatch, caplog):
    """Each round takes 5 s. The last car's arrival brings a plan, and the load rises in its third round."""
    caplog.set_level(logging.INFO)
    simulators, update = [], ModelPlanners.update
    monkeypatch.setattr(
        Simulator,
        "planners",
        lambda self, request: simulators.append(self) or self._backend.planners(request),
    )

    def slow_update(*arguments):
        if (simulator := simulators[-1]).now_s >= START_S + 60 * 18:
            simulator.advance(simulator.now_s + 5)
        return update(*arguments)

    monkeypatch.setattr(ModelPlanners, "update", slow_update)
    cars = [*(bay(number, kwh=5, hours=(0, 1)) for number in range(5)), bay(5, kwh=1, hours=(0.3, 1))]
    night = rehearse(garage(tmp_path, cars, forecast=FLAT, actual=[(0, 10), (18.2, 28), (25, 10)], slots=4))
    assert 0 < night.longest_overload_s <= 5  # the plan would take two minutes
    events = [line.split(" ", 2)[2] for line in caplog.messages if line.startswith("2026-01-15 20:18")]
    assert events[0].startswith("cut")
    assert events[-1].startswith("re-planned 6 cars")


def test_others_make_room_for_a_board_that_does_not_hear_the_cut(tmp_path):
    folder = garage(tmp_path, HUNGRY, forecast=FLAT, actual=[(0, 10), (20, 20)], slots=3)
    night = rehearse(folder, fault("cut_link", ids=["bay0"], at="20:10"))
    assert not night.violations
    assert len(set(night.power[0].kw_at(START_S + 60.0 * np.array([19, 21])))) == 1


def test_others_make_room_for_a_charger_that_acknowledges_a_cut_and_draws_on(tmp_path, monkeypatch):
    send = Simulator.send

    def send_without_effect(self, requests):
        own = requests.get("bay3")
        if isinstance(own, Lower | Grant) and self.now_s > START_S + 60:
            requests = {**requests, "bay3": replace(own, schedule_w=(6000,) * len(own.schedule_w))}
        return send(self, requests)

    monkeypatch.setattr(Simulator, "send", send_without_effect)
    cars = [
        bay(number, kwh=60 if number != 3 else 12, hours=(0, 3 if number != 3 else 9)) for number in range(6)
    ]
    night = rehearse(
        garage(tmp_path, cars, forecast=FLAT, actual=[(0, 10), (20, 28), (20.5, 28.01)], slots=3)
    )
    assert night.power[3].kw_at(START_S + 60 * 22.0) == 6
    assert cars_kw(night, 22, 40).max() <= MAIN_KW - 28
