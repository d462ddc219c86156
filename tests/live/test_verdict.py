"""The verdict comes from the scenario and from what was drawn, whatever a board or a method says."""

import csv
import sqlite3
from contextlib import closing
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import valleyfill
from tests.live.street import car, fault, rehearse, street
from tests.report.helpers import save_report
from valleyfill.assessment import assess
from valleyfill.assessment.moments import check_moments
from valleyfill.chargers import planning, requests
from valleyfill.chargers.hardware import Hardware
from valleyfill.chargers.model import backend as model_backend
from valleyfill.chargers.requests import Acknowledged, MeterRecord, Status
from valleyfill.grid.build import build_grid
from valleyfill.live import run as live_run
from valleyfill.live.drivers import Drivers
from valleyfill.live.options import RunOptions, run_identity
from valleyfill.live.rehearsed_night import PowerChange, RehearsedNight
from valleyfill.problem.power_curve import PowerCurve, Source
from valleyfill.simulation.rehearsal import rehearse as rehearse_scenario

FAULTS = Path(__file__).with_name("faults")
HOUR = 3600
LINE = "held back by the rating of line source-near"


class Killed(BaseException):
    pass


class ScriptedNight:
    """An hour in which each board reports `script(id, seconds)`, whatever it is allowed.

    It is the run's clock and its backend. The houses take 22.5 kW, and the line carries 45 kW. A script gives
    the fields of a `Status` that differ from those of a car that asks for nothing, or None for silence.
    """

    ids = ("a", "b", "c")

    def __init__(self, folder, script, *, from_s=0, simulate=False):
        cars = [car(name, "near", (0, 1), kwh=0, kw=11) for name in self.ids]
        self.folder = street(folder, cars, slot_minutes=15, factors=[0.5] * 4, limit_kw=45)
        self.script, self.time_s, self.simulate = script, from_s, simulate
        self.joules = {name: np.zeros(5) for name in self.ids}  # the last is for the time outside the night
        self.unmet_kwh = 0

    def run(self, *, observe=None, killed_s=None):
        scenario, self._killed_s = valleyfill.load_scenario(self.folder), killed_s
        self.start_s = scenario.horizon.start_s
        hardware = Hardware() if self.simulate else Hardware(ports=("scripted",))
        options = RunOptions(out=self.folder / "out", hardware=hardware, simulate=self.simulate)
        run = live_run.Run(scenario, options, lambda *_: None, lambda _: None)
        run.drivers = Drivers(scenario, [0]) if self.simulate else None
        with run.hold_journal(run_identity(scenario, options)):
            return run.run_nights(self, self, 1, observe)

    def rows(self, table):
        with closing(sqlite3.connect(self.folder / "out" / "journal.sqlite")) as journal:
            return journal.execute(f"SELECT * FROM {table}").fetchall()

    def now(self):
        return self.start_s + self.time_s

    def polls(self, *_):
        while self.time_s < HOUR:
            if self.time_s == self._killed_s:
                raise Killed
            yield
            self.let_pass(10)

    def let_pass(self, seconds):
        for _ in range(seconds // 10):
            for name, joules in self.joules.items():
                draw_w = (self.script(name, self.time_s) or {}).get("draw_w", 0)
                joules[max(self.time_s // 900, -1)] += 10 * draw_w
            self.time_s += 10

    def send(self, sent):
        return {
            name: self._reply(name, sent[name]) for name in sent if self.script(name, self.time_s) is not None
        }

    def _reply(self, name, request):
        if isinstance(request, requests.Poll):
            usual = Status(plugged=True, detailed=True, leave_s=HOUR, max_w=11040, watts_per_amp=690)
            return replace(usual, **self.script(name, self.time_s))
        if isinstance(request, requests.ReadMeter):
            *drawn_j, outside_j = self.joules[name].astype(int).tolist()
            return MeterRecord(tuple(drawn_j), outside_j, round(3.6e6 * self.unmet_kwh * (name == "a")))
        return requests.Capabilities() if isinstance(request, requests.Describe) else Acknowledged()


@pytest.fixture
def scripted(tmp_path, monkeypatch):
    """Its boards do not plan, so the coordinator leaves every allowance at zero."""
    monkeypatch.setattr(live_run.Coordinator, "_plan_is_due", lambda *_: False)
    return lambda script, **keys: ScriptedNight(tmp_path, script, **keys)


def only_a(script):
    return lambda name, time_s: script(time_s) if name == "a" else {"plugged": False}


def power_rows(folder):
    with (folder / "power.csv").open() as file:
        return [
            (datetime.fromisoformat(row["time"]).strftime("%H:%M:%S"), row["id"], float(row["kw"]))
            for row in csv.DictReader(file)
        ]


def truth(power, full=()):
    def observe(night):
        changes = {name: [PowerChange(night.start_s + s, kw) for s, kw in own] for name, own in power.items()}
        filled = [(name, night.start_s + s) for name, s in full]
        return RehearsedNight("openevse", ["a follows late"], changes, filled)

    return observe


def rehearse_fault(name, tmp_path):
    options = RunOptions(out=tmp_path, simulate=True)
    return rehearse_scenario(
        valleyfill.load_scenario(FAULTS / name), options, lambda *_: None, lambda _: None
    )


# Each moment


def test_an_overload_that_the_slots_mean_hides_is_a_violation(scripted, tmp_path):
    night = scripted(lambda _, s: {"draw_w": 11000 * (900 <= s < 1190)}).run()
    [violation] = night.violations
    assert night.summary["peak_kw"] < 45 and not night.summary["limits_hold"]
    assert (violation.value, violation.duration_s) == approx((55.5, 280))
    assert f"{violation.time:%H:%M:%S}" == "20:15:00"
    page = save_report(night, tmp_path)
    assert max(page.trace("valley", "At each moment")["y"]) == approx(55.5)
    assert power_rows(tmp_path) == [
        (time, name, kw) for time, kw in [("20:15:00", 11), ("20:19:40", 0)] for name in "abc"
    ]


@pytest.mark.parametrize(("seconds", "holds"), [(20, True), (21, False)])
def test_a_spell_no_longer_than_a_reduction_is_only_a_figure(scripted, seconds, holds):
    """The line is full all night, so the spell puts the mean of two slots over the limit too."""
    power = {"a": [(0, 11.25)], "b": [(0, 11.25)], "c": [(890, 11), (890 + seconds, 0)]}
    night = scripted(lambda *_: {}, simulate=True).run(observe=truth(power))
    assert night.summary["peak_kw"] > 45.1
    assert (night.ok, night.summary["live"]["longest_overload_s"]) == (holds, seconds)


@pytest.mark.parametrize("model", ["ac", "lindistflow", "opendss"])
def test_the_moments_agree_with_a_power_flow_of_each(tmp_path, model):
    buses = ("end.1", "end.1", "end.2") if model == "opendss" else ("far", "far", "middle")
    folder = street(tmp_path, [car(f"ev{i}", bus) for i, bus in enumerate(buses)], factors=[0.5, 0.6])
    if model == "opendss":
        from tests.live.test_phases import unbalanced

        unbalanced(folder, [car(f"ev{i}", bus) for i, bus in enumerate(buses)])
    scenario = valleyfill.load_scenario(folder)
    scenario = replace(scenario, model=model.replace("opendss", "ac"))
    grid, horizon, random = build_grid(scenario), scenario.horizon, np.random.default_rng(1)
    point, times_s = scenario.fleet.points_of(grid.points), horizon.start_s + 60 * np.arange(30)
    kw = random.uniform(0, 4 if model == "opendss" else 16, (3, 30)).round(2)
    curves = [PowerCurve.until(times_s[-1] + 60, times_s, own, Source.EXACT) for own in kw]

    headroom = []
    for moment_kw in kw.T:
        point_kw = np.zeros((len(grid.points), horizon.slots))
        np.add.at(point_kw[:, 0], point, moment_kw)
        headroom.append(
            (grid.headroom(point_kw) if grid.linear else grid.flow(point_kw).headroom(grid.limits))[:, 0]
        )
    worst = {
        limit.name: limit.value_at(least, linear=grid.linear)
        for limit, least in zip(grid.limits, np.min(headroom, axis=0), strict=True)
        if least < -limit.momentary_tolerance
    }
    found = check_moments(grid, horizon, point, curves).violations
    assert worst and {v.limit.name: v.value for v in found} == approx(worst, rel=1e-3)


def test_readings_of_different_ages_make_no_overload(scripted):
    """Two cars take turns beside a third, and for one poll both seem to draw."""

    def script(name, s):
        return {"draw_w": 11000 * {"a": s % 60 <= 30, "b": s % 60 >= 30 or s % 60 == 0, "c": True}[name]}

    night = scripted(script).run()
    assert night.ok and night.summary["live"]["longest_overload_s"] == 0


def test_ammeter_noise_writes_few_rows_and_breaks_no_limit(scripted):
    random = np.random.default_rng(0).normal(1, 0.01, HOUR + 1)
    site = scripted(lambda _, s: {"draw_w": int(7500 * random[s])})
    assert site.run().ok
    assert len(site.rows("draws")) < 3 * 360 / 8


def test_a_kill_loses_no_poll_and_the_meters_fill_the_gap(scripted):
    site = scripted(lambda _, s: {"draw_w": 11000 if 100 <= s < 400 else 4000})
    with pytest.raises(Killed):
        site.run(killed_s=600)
    site.let_pass(1500)
    night = site.run()
    assert [violation.duration_s for violation in night.violations] == [290]
    assert night.power[0].kw_at(site.start_s + np.array([50, 200, 1000, 3000])) == approx([4, 11, 4, 4])
    assert any(note.startswith("No poll saw") for note in night.notes)


def test_an_overload_that_no_poll_saw_is_found_in_the_meters(scripted):
    site = scripted(lambda _, s: {"draw_w": 11000 * (900 <= s < 1800)})
    with pytest.raises(Killed):
        site.run(killed_s=600)
    site.let_pass(1500)
    assert [(violation.value, violation.duration_s) for violation in site.run().violations] == [(55.5, 900)]


# All hours


def test_stays_beyond_the_horizon_are_reported(tmp_path):
    night = rehearse_fault("stay-past-end", tmp_path)
    assert [(car["id"], car["unmet_kwh"]) for car in night.summary["unmet"]] == [
        ("night-nurse", approx(28, abs=0.02)),
        ("noon", 20),
    ]
    [problem] = night.problems
    assert "48.00 kWh" in problem and "[horizon] slots, or --nights" in problem


def test_a_real_car_that_stays_past_the_horizon_is_reported(scripted):
    night = scripted(only_a(lambda _: {"draw_w": 11000, "need_wh": 30000, "leave_s": 6 * HOUR})).run()
    assert [(car.kwh, car.causes) for car in night.unmet] == [
        (approx(19), ("the horizon ends before its stay does",))
    ]
    assert not night.ok and not night.shortfalls


# Plans


def test_a_car_that_is_short_for_two_reasons_is_counted_once(tmp_path):
    for result in valleyfill.plan(FAULTS / "short-count"), rehearse_fault("short-count", tmp_path):
        summary = result.summary
        assert (summary["unmet_kwh"], summary["shortfall_kwh"]) == approx((36, 26), abs=0.02)
        assert [len(car["causes"]) for car in summary["unmet"]] == [2]
    assert "1 car short" in save_report(result, tmp_path).text


def test_chargers_that_halve_every_need_are_found_out(tmp_path, monkeypatch):
    honest = model_backend.ModelBackend.planners

    def halving(self, request):
        fleet = replace(request.fleet, energy_kwh=request.fleet.energy_kwh / 2)
        return honest(self, replace(request, fleet=fleet))

    monkeypatch.setattr(model_backend.ModelBackend, "planners", halving)
    plan = valleyfill.plan(street(tmp_path, [car("a"), car("b")]))
    assert (plan.ok, plan.summary["shortfall_kwh"]) == (False, approx(10, abs=0.01))
    assert plan.schedules.uncontrolled_kw.sum() == approx(20)
    assert {short.reason for short in plan.shortfalls} == {
        "it was given too little, though the limits left room"
    }


def test_impossible_schedules_are_problems_and_one_stay_cannot_serve_another(tmp_path):
    cars = [car("a", "near", (0, 2), kwh=5), car("a", "near", (6, 8), kwh=5), car("b", "near", (3, 6), kwh=5)]
    good = valleyfill.plan(street(tmp_path, cars))
    kw = np.zeros((2, 12))
    kw[0, 0], kw[1, 2] = 10, 5
    schedules = planning.Schedules(("a", "b"), kw, kw, np.zeros(2), ())
    plan = assess(good.scenario, good.grid, "exact", good.outcome, schedules)
    assert plan.schedules.shortfall_kwh == approx([5, 5])
    assert "outside the car's stay: b." in plan.problems[-2] and "rating: a." in plan.problems[-1]


def test_the_cars_that_a_deep_overload_leaves_with_nothing_are_named(tmp_path):
    cars = [*(car(f"near{i}", "near", (0, 2), kwh=14) for i in range(16)), car("last", "far", (0, 2), kwh=14)]
    plan = valleyfill.plan(street(tmp_path, cars, factors=[1, 1], limit_kw=200))
    assert plan.summary["little_or_nothing"] == ["last"]
    assert "1 car gets little or nothing, under a quarter of the need: last." in plan.problems


# A real run's requests and causes


def test_the_request_is_the_drivers_last_and_the_boards_own_figure_is_ignored(scripted):
    site = scripted(only_a(lambda s: {"draw_w": 4000, "need_wh": 3000 if s < 600 else 9000}))
    site.unmet_kwh = 50
    assert [short.kwh for short in site.run().shortfalls] == approx([5])


def test_a_car_that_replaces_another_between_two_polls_has_its_own_request(scripted):
    first, second = {"draw_w": 4000, "need_wh": 5000, "stay_number": 3}, {"need_wh": 2000, "stay_number": 4}
    night = scripted(only_a(lambda s: first if s < 1800 else second)).run()
    assert (night.summary["shortfall_kwh"], night.cars) == (approx(3 + 2), 1)


def test_a_wiped_board_erases_neither_energy_nor_the_request(scripted):
    def script(s):
        return {"draw_w": 8000, "need_wh": 8000 if s < 2400 else 20000, "restarted": s == 2400}

    site = scripted(only_a(script))
    let_pass = site.let_pass

    def wiping(seconds):
        let_pass(seconds)
        site.joules["a"] *= site.time_s != 2400

    site.let_pass = wiping
    night = site.run()
    assert night.schedules.kw[0] == approx([8] * 4, abs=0.05) and night.ok


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        (
            lambda s: {"fault": s > 900, "fault_cause": "the stop button was pressed"},
            "the stop button was pressed",
        ),
        (lambda s: {"asleep": s > 3400}, "the car did not wake, or came full"),
        (lambda s: {"plugged": s < 1800}, "it left before the stated time"),
        (lambda s: {"max_w": 4140, "draw_w": 4140}, "the charger offers at most 4.14 kW, and is rated 11 kW"),
        (lambda s: {} if s < 900 else None, "the board did not answer"),
        (lambda s: {"restarted": s == 60}, "it was given too little, though the limits left room"),
    ],
)
def test_the_cause_of_a_shortfall(scripted, caplog, script, cause):
    night = scripted(
        only_a(lambda s: script(s) if script(s) is None else script(s) | {"need_wh": 10000})
    ).run()
    assert [car.causes for car in night.unmet] == [(cause,)]
    assert caplog.text.count("a: the charger offers at most") == ("offers" in cause)


def test_a_limit_is_named_before_an_old_or_slight_event(tmp_path):
    cars = [car(name, "near", (0, 6), kwh=40) for name in "ab"]
    faults = fault("cut_power", ids=["a"], at="20:30", minutes=2) + fault("weak_car", ids=["b"], draws=0.95)
    night = rehearse(street(tmp_path, cars, factors=[1] * 6, limit_kw=51), faults)
    assert [car.causes for car in night.unmet] == [(LINE,), (LINE,)]


@pytest.mark.parametrize(
    ("until_full", "full", "unmet_kwh", "note"),
    [(False, True, 12, "1 car became full"), (True, True, 0, None), (True, False, 0, "did not get it: a")],
)
def test_a_full_car_does_not_fail_the_night(scripted, until_full, full, unmet_kwh, note):
    request = {"need_wh": 20000 if full else 8000, "until_full": until_full}
    night = scripted(
        only_a(lambda s: request | {"draw_w": 9600 * (s < 3000), "full": full and s > 3100})
    ).run()
    assert (night.ok, night.summary["unmet_kwh"]) == (True, approx(unmet_kwh))
    assert [note in found for found in night.notes] == [True] * bool(note)


def test_old_firmware_is_named_once_and_its_own_unmet_figure_counts(scripted, caplog):
    site = scripted(only_a(lambda _: {"detailed": False, "draw_w": 4000}))
    site.unmet_kwh = 3
    night = site.run()
    assert night.summary["shortfall_kwh"] == approx(3)
    assert night.summary["live"]["old_firmware"] == ["a"] and "sleeping" in night.notes[0]
    assert caplog.text.count("a: firmware 0.1.0") == 1


def test_estimated_energy_is_called_so(scripted):
    night = scripted(only_a(lambda s: {"estimated": s > 100})).run()
    assert night.summary["live"]["estimated"] == ["a"] and "one phase of three" in night.notes[0]


# Rehearsals


def test_a_rehearsal_has_the_truth_and_says_what_the_meter_believed(scripted, tmp_path):
    """The first car uses one phase, which is counted as three. The second is full early."""
    site = scripted(lambda name, _: {"draw_w": 9000 * (name == "a")}, simulate=True)
    cars = [car(name, "near", (0, 1), kwh=9 * (name != "c"), kw=11) for name in "abc"]
    street(tmp_path, cars, slot_minutes=15, factors=[0.5] * 4, limit_kw=45)
    night = site.run(observe=truth({"a": [(0, 3)], "b": [(0, 8), (1800, 0)]}, full=[("b", 1800)]))
    assert night.schedules.kw.tolist() == [[3] * 4, [8, 8, 0, 0], [0] * 4]
    assert [(car.id, car.kwh, car.causes) for car in night.unmet] == [
        ("a", 6, ("the charger counted more energy than the car drew",)),
        ("b", 5, ("the car was full",)),
    ]
    assert "a 9.00 for 3.00 kWh" in night.notes[-1] and night.summary["live"]["simulated"]
    page = save_report(night, tmp_path / "out")
    assert (
        "rehearsal, with simulated cars on the openevse output. Faults played: a follows late." in page.text
    )


def test_an_ended_rehearsal_writes_the_same_files_and_a_plan_removes_its_power(tmp_path):
    folder, out = street(tmp_path, [car("a", hours=(0.4, 3))], factors=[0.5] * 3), tmp_path / "out"
    written = []
    for _ in range(2):
        valleyfill.save(rehearse(folder), out)
        written.append([(out / name).read_text() for name in ("power.csv", "schedule.csv", "summary.json")])
    assert written[0] == written[1] and power_rows(out)
    valleyfill.save(valleyfill.plan(folder), out)
    assert not (out / "power.csv").exists()
