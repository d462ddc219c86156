"""Whole rehearsals: the option --output, and what they record of the truth."""

import csv
import json
from collections import defaultdict
from datetime import datetime
from itertools import pairwise
from threading import Event

import pytest
from pytest import approx

from tests.live.street import car, drawn_kwh, fault, rehearse, street
from tests.outputs.bench import Bench, ServiceBackend, one_charger
from valleyfill.chargers.base import ConnectOptions, Purpose
from valleyfill.chargers.connect import connect
from valleyfill.chargers.hardware import Hardware
from valleyfill.chargers.model.backend import ModelBackend
from valleyfill.chargers.serial.live import in_process, send_packed
from valleyfill.chargers.simulated_events import CarBehaviour, PowerCut
from valleyfill.errors import InputError
from valleyfill.live.options import RunOptions
from valleyfill.simulation.events import Event as At

CARS = [car("a", hours=(0.2, 3.5), kwh=6), car("b", "near", hours=(0, 4), kwh=9, kw=11)]
FAULTS = fault("cut_power", ids=["a"], at="21:30", minutes=5) + fault("weak_car", ids=["b"])


@pytest.fixture
def folder(tmp_path):
    return street(tmp_path, CARS, factors=(0.5, 0.4, 0.4, 0.5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"output": "simulated", "hardware": Hardware(ports=("loop://",))}, "only with --simulate"),
        ({"output": "pilot", "simulate": True, "hardware": Hardware(ports=("loop://",))}, "--port"),
        (
            {"output": "openevse", "simulate": True, "hardware": Hardware(broker="mqtt://localhost")},
            "--broker",
        ),
        ({"output": "ocpp", "simulate": True}, "must be one of simulated, openevse, pilot"),
    ],
)
def test_an_output_that_cannot_be_rehearsed_is_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        RunOptions(out=tmp_path, **options)


def test_the_command_writes_what_the_cars_truly_drew(valleyfill, folder):
    (folder / "faults.toml").write_text(fault("limited_car", ids=["b"], kw=5))
    options = (
        "--simulate",
        "--method",
        "uncontrolled",
        "--output",
        "openevse",
        "--faults",
        folder / "faults.toml",
    )
    valleyfill("run", folder, "--out", folder / "out", *options)
    rows = defaultdict(list)
    with (folder / "out" / "power.csv").open() as file:
        for row in csv.DictReader(file):
            rows[row["id"]].append((datetime.fromisoformat(row["time"]).timestamp(), float(row["kw"])))
    true_kwh = {
        name: sum(kw * (to_s - from_s) for (from_s, kw), (to_s, _) in pairwise(own)) / 3600
        for name, own in rows.items()
    }
    assert true_kwh == approx(drawn_kwh(folder / "out"), abs=0.02)
    assert all(kw / 0.23 == approx(round(kw / 0.23)) for _, kw in rows["a"])
    assert max(kw for _, kw in rows["b"]) <= 5
    assert "b: the car draws at most 5 kW" in json.dumps(
        json.loads((folder / "out/summary.json").read_text())
    )


@pytest.mark.parametrize("output", ["simulated", "openevse", "pilot"])
def test_a_rehearsal_repeats_itself_and_its_truth_outlives_the_coordinator(folder, output, monkeypatch):
    observed, stop, polls = [], Event(), []
    monkeypatch.setattr(
        "valleyfill.live.window_record.WindowRecord.store_rehearsed", lambda _, night: observed.append(night)
    )

    def stop_at_the_ninth_poll(_):
        polls.append(1)
        if len(polls) == 9:
            stop.set()

    for out in "one", "two":
        rehearse(folder, FAULTS, output=output, out=out)
    rehearse(folder, FAULTS, output=output, stop=stop, show=stop_at_the_ninth_poll)
    with pytest.raises(InputError, match="choice of chargers"):
        rehearse(folder, FAULTS, output="pilot" if output == "simulated" else None)
    rehearse(folder, FAULTS, output=output)
    one, two, begun, resumed = observed
    assert one == two and one.output == output and len(one.faults) == 2
    assert any(begun.power.values())
    for name, changes in begun.power.items():
        assert resumed.power[name][: len(changes)] == changes == one.power[name][: len(changes)]


@pytest.mark.parametrize("hardware", [Hardware(), Hardware(chargers="emulated", heap_kib=48)])
def test_a_simulated_car_reports_every_change_of_a_long_wait(hardware):
    with connect(ConnectOptions(hardware, Purpose.REHEARSAL, one_charger(), 8)) as backend:
        bench = Bench(backend=backend)
        bench.plug()
        bench.now(CarBehaviour, delay_s=30)
        bench.commit([1, 2, 3, 4, 3, 2, 5, 5])
        bench.to(8, At(bench.at(7.5), 0, PowerCut(100)))
    power, _ = bench.simulator.trace.since(bench.night.start_s)
    assert [(time_s - bench.at(0), kw) for time_s, kw in power["ev"]] == [
        *[(30, 1), (930, 2), (1830, 3), (2730, 4)],
        *[(3600, 3), (4500, 2), (5430, 5), (6750, 0)],
    ]


def test_a_board_that_cannot_report_its_draw_is_left_out_and_still_charges():
    class Older(ServiceBackend):
        def send(self, requests):
            return send_packed(requests, in_process(self.services), older=self.services)

    bench = Bench(backend=Older(Bench(backend=ModelBackend(["ev"])).backend.services))
    bench.plug()
    bench.commit([2])
    bench.to(8)
    assert bench.drawn()[0] == approx(2)
    assert bench.simulator.trace.since(bench.night.start_s) == ({}, [])
