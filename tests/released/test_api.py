"""Everything that the released docs/api.md promises."""

import inspect
import logging
import shutil
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import valleyfill
from tests.released.programs import V1, mosquitto, private_copy
from tests.released.results import STREET_KWH, assert_same_load, read_json

STREET = V1 / "street"
BASELINE_KW = 45 * np.array([1.0, 0.95, 0.8, 0.6, 0.45, 0.4, 0.4, 0.4, 0.45, 0.5, 0.6, 0.7])
REQUIRED = inspect.Parameter.empty
HARDWARE = {
    "chargers": "model",
    "ports": (),
    "broker": None,
    "credentials": None,
    "allow_plaintext": False,
    "keys": None,
    "board": None,
    "heap_kib": None,
    "slice_rows": None,
}


@pytest.fixture(scope="module")
def scenario():
    return valleyfill.load_scenario(STREET)


@pytest.fixture(scope="module")
def plan(scenario):
    return valleyfill.plan(scenario)


@pytest.fixture
def street(tmp_path):
    return shutil.copytree(STREET, tmp_path / "street")


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_the_names():
    names = {"Hardware", "InputError", "Plan", "Scenario", "ValleyfillError", "load_scenario", "plan", "save"}
    assert names <= set(valleyfill.__all__)
    assert all(callable(getattr(valleyfill, name)) for name in names)


@pytest.mark.parametrize(
    ("name", "positional", "keywords"),
    [
        ("load_scenario", {"path": REQUIRED}, {}),
        (
            "plan",
            {"scenario": REQUIRED, "method": "exact"},
            dict.fromkeys(["hardware", "max_rounds", "deadline_s", "on_round"]),
        ),
        ("save", {"plan": REQUIRED, "folder": REQUIRED}, {}),
        ("Hardware", {}, HARDWARE),
    ],
)
def test_the_signatures(name, positional, keywords):
    signature = inspect.signature(getattr(valleyfill, name))
    assert list(signature.bind(*positional, **keywords).arguments)[: len(positional)] == list(positional)
    signature.bind(**positional, **keywords)
    signature.bind(*(key for key, default in positional.items() if default is REQUIRED))
    for key, default in (positional | keywords).items():
        assert default is REQUIRED or signature.parameters[key].default == default, key


def test_hardware_has_its_arguments_as_fields():
    assert {name: getattr(valleyfill.Hardware(), name) for name in HARDWARE} == HARDWARE


def test_a_scenario(scenario):
    assert isinstance(scenario, valleyfill.Scenario)
    assert (scenario.min_voltage_pu, scenario.model) == (0.95, "ac")
    assert (scenario.horizon.slots, scenario.horizon.slot_hours) == (12, 1)
    assert scenario.horizon.time(5).isoformat() == "2025-01-16T01:00:00+01:00"
    assert list(scenario.fleet.ids) == list(STREET_KWH)
    assert list(scenario.fleet.buses) == ["far", "far", "middle", "middle", "near", "near"]
    assert scenario.notes and all(isinstance(text, str) for text in [*scenario.notes, *scenario.warnings])
    assert list(valleyfill.load_scenario(str(STREET / "scenario.toml")).fleet.ids) == list(STREET_KWH)


def test_a_plan(plan, scenario):
    assert isinstance(plan, valleyfill.Plan)
    assert plan.ok and plan.method == "exact"
    assert not any(map(len, [plan.problems, plan.violations, plan.ac_violations, plan.shortfalls]))
    assert list(plan.scenario.fleet.ids) == list(plan.schedules.ids) == list(scenario.fleet.ids)
    for kw, total_kw in [
        (plan.schedules.kw, plan.total_kw),
        (plan.schedules.uncontrolled_kw, plan.uncontrolled_total_kw),
    ]:
        assert kw.shape == (6, 12)
        assert kw.sum(axis=1) == approx(list(STREET_KWH.values()), abs=0.01)
        assert total_kw == approx(BASELINE_KW + kw.sum(axis=0), abs=0.01)
    assert plan.schedules.shortfall_kwh == approx(np.zeros(6), abs=0.01)
    assert plan.uncontrolled_total_kw.max() == approx(60.75)


def test_the_power_flow_has_a_row_for_each_limit(plan):
    assert (plan.flow.voltage_pu.shape, plan.flow.loading.shape) == ((3, 12), (2, 12))
    assert plan.flow.voltage_pu.min() == approx(0.968, abs=1e-3)
    assert plan.flow.loading[:, 0] == approx([0.75, 0.8333], rel=1e-3)
    assert [(limit.name, limit.kind, limit.bound, limit.unit) for limit in plan.grid.limits][:5] == [
        ("bus near", "voltage", 0.95, "pu"),
        ("bus middle", "voltage", 0.95, "pu"),
        ("bus far", "voltage", 0.95, "pu"),
        ("line source-near", "rating", 60.0, "kW"),
        ("line middle-far", "rating", 18.0, "kW"),
    ]


def test_save_writes_the_summary(plan, tmp_path):
    valleyfill.save(plan, str(tmp_path / "results"))
    assert read_json(tmp_path / "results" / "summary.json") == plan.summary
    assert_same_load(tmp_path / "results", V1 / "results" / "exact")
    assert (tmp_path / "results" / "report.html").exists()


def test_a_broken_limit_is_returned_and_not_raised():
    plan = valleyfill.plan(str(STREET), "uncontrolled")
    assert not plan.ok and all(isinstance(problem, str) for problem in plan.problems) and plan.problems
    released = read_json(V1 / "results" / "uncontrolled" / "summary.json")["violations"]
    for violation, expected in zip(plan.violations, released, strict=True):
        assert (violation.limit.name, violation.slots) == (expected["limit"], expected["slots"])
        assert violation.value == approx(expected["value"], rel=1e-3)
        assert violation.time == datetime.fromisoformat(expected["time"])
        assert not violation.by_baseline


def test_replace_changes_the_limit_and_the_model(scenario):
    assert valleyfill.plan(replace(scenario, min_voltage_pu=0.97)).violations[0].by_baseline
    linear = valleyfill.plan(replace(scenario, min_voltage_pu=0.96, model="lindistflow"), "uncontrolled")
    [violation] = [each for each in linear.ac_violations if each.limit.name == "bus far"]
    assert violation.value == approx(0.9552, abs=1e-4)
    assert violation.slots and violation.time and not violation.by_baseline


def test_a_car_that_is_short(street):
    edit(street / "feeder.csv", "15,3,18", "15,3,15")
    edit(street / "fleet.csv", "2025-01-16T08:00,12,", "2025-01-15T22:00,4,")
    plan = valleyfill.plan(street)
    [short] = plan.shortfalls
    assert (short.id, short.kwh, short.need_kwh) == ("ev1", approx(4.25, abs=0.02), approx(5))
    assert isinstance(short.reason, str) and not plan.ok
    assert plan.schedules.shortfall_kwh[0] == approx(4.25, abs=0.02)


def test_on_round_and_the_two_ways_to_stop_early(scenario):
    rounds, hardware = [], valleyfill.Hardware(chargers="model", slice_rows=1)
    plan = valleyfill.plan(scenario, hardware=hardware, on_round=rounds.append)
    assert [each.number for each in rounds] == list(range(1, plan.summary["rounds"] + 1))
    last = rounds[-1]
    assert last.peak_kw == approx(45, abs=0.01)
    assert max(last.load_change, last.undervoltage_pu, last.overload, last.gap) < 1e-2
    assert valleyfill.plan(scenario, max_rounds=2).summary["rounds"] <= 2
    assert not valleyfill.plan(scenario, deadline_s=0).summary["converged"]


def test_bad_input_names_the_file_the_row_and_the_cause(street):
    edit(street / "fleet.csv", "ev2,far", "ev2,nowhere")
    with pytest.raises(valleyfill.InputError) as raised:
        valleyfill.load_scenario(street)
    assert isinstance(raised.value, valleyfill.ValleyfillError)
    assert (Path(raised.value.file).name, raised.value.row) == ("fleet.csv", 3)
    assert "nowhere" in raised.value.cause


def test_warnings_go_to_the_valleyfill_logger(street, caplog, monkeypatch):
    edit(street / "fleet.csv", "2025-01-16T08:00,4,", "2025-01-16T08:00,40,")
    monkeypatch.setattr(logging.getLogger("valleyfill"), "handlers", [caplog.handler])
    assert valleyfill.plan(street, "uncontrolled").scenario.warnings
    assert any(record.name.partition(".")[0] == "valleyfill" for record in caplog.records)


def test_the_certificate_in_the_credentials_is_looked_for_beside_them(scenario, tmp_path):
    """It is missing, so no connection is tried."""
    credentials = private_copy(V1 / "credentials.toml", tmp_path)
    with mosquitto(tmp_path) as url, pytest.raises(valleyfill.InputError) as raised:
        hardware = valleyfill.Hardware(broker=url.replace("mqtt:", "mqtts:"), credentials=credentials)
        valleyfill.plan(scenario, hardware=hardware)
    assert Path(raised.value.file) == tmp_path / "ca.crt"
