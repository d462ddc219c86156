"""[meter], [grid_limit] and [baseline] actual in scenario.toml."""

import re
import socket
import tomllib
from dataclasses import replace
from pathlib import Path

import pytest

from tests.inputs.scenario_folder import NOMINAL_KW, ScenarioFolder, curve, warnings_of
from valleyfill.errors import InputError
from valleyfill.inputs.load import load_actual, load_baseline, load_scenario
from valleyfill.inputs.meter_settings import GridLimitSettings, MeterSettings

HTTP = '[meter]\nurl = "http://127.0.0.1"\nunit = "W"\n'
MQTT = '[meter]\nurl = "mqtt://127.0.0.1"\nunit = "W"\n'
MODBUS = '[meter]\nurl = "modbus://127.0.0.1"\nunit = "W"\n'
LIMIT = '[grid_limit]\nurl = "http://127.0.0.1"\ncaps = "chargers"\n'
MANUAL = (Path(__file__).parents[2] / "docs" / "meters.md").read_text(encoding="utf-8")


@pytest.fixture
def folder(tmp_path):
    return ScenarioFolder(tmp_path)


def without_baseline(folder, tables):
    path = folder.write() / "scenario.toml"
    path.write_text(path.read_text().replace("[baseline]\nfile = 'baseline.csv'", tables))
    return load_scenario(path)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("[meter]", r"\[meter\] url is missing"),
        ('[meter]\nurl = "127.0.0.1"', r"\[meter\] url must be like scheme://host:port"),
        ('[meter]\nurl = "http://127.0.0.1:99999/?key=hunter2"', "url must be like"),
        ('[meter]\nurl = "http://127.0.0.1/a b"', "cannot have a space"),
        ('[meter]\nurl = "http://me:hunter2@127.0.0.1"', "url takes no user or password"),
        ('[meter]\nurl = "mqtt://127.0.0.1/load"', "The topic is a key of its own"),
        ('[meter]\nurl = "http://127.0.0.1"', r"\[meter\] needs a unit"),
        (HTTP + 'password = "hunter2"', 'unknown key "password" in .*credentials = "FILE"'),
        (HTTP + 'credentials = { password = "hunter2" }', "credentials must be the name of a file"),
        (HTTP + "max_age = 5", 'did you mean "max_age_s"'),
        (HTTP + "scale = 0", "scale = 0 would make every reading zero"),
        (HTTP + "poll_s = 45", "at least twice its poll_s"),
        (HTTP + 'path = ["a", "b"]', "path must be a dotted path .* or a list of three"),
        (HTTP + 'path = ["a", "b", "a"]', "must be different for each phase"),
        (HTTP + 'path = "p"\namps_path = "a"', "amps for all three phases"),
        (HTTP + 'amps_path = ["a", "b", "c"]', "needs a path to the power"),
        (HTTP + 'topic = "a"', "has the key topic, which is not for a url like http://127.0.0.1"),
        (HTTP + 'preset = "sdm630"', 'has the preset "sdm630", which is not for'),
        (HTTP + 'preset = "sdm120"', "must be 'sdm630', 'shelly-pro-3em' or 'homewizard-p1'"),
        (MQTT, "needs a topic"),
        (MQTT + 'topic = "site/#"', "without the wildcards"),
        (MQTT + 'topic = ["a", "b", "c"]\npath = ["a", "b", "c"]', "takes one path"),
        (MODBUS, "needs an address"),
        (MODBUS + "address = 0", "needs a type"),
        (MODBUS + "address = 300013", "must be from 0 to 65535"),
        (MODBUS + "address = [1, true, 3]", "must be a whole number"),
        (MODBUS + "address = 0\nfunction = 2", "cannot read a power with function 2"),
        (MODBUS + "address = 0\nfunction = 6", "function = 6 must be 1, 2, 3 or 4"),
        ('[grid_limit]\nurl = "http://127.0.0.1"', "caps is missing"),
        (LIMIT, r"\[grid_limit\] needs a unit"),
        (LIMIT + 'limit_when = "off"', "needs a limit_kw"),
        (LIMIT + 'limit_kw = 4\nunit = "W"', "has no unit"),
        (LIMIT + 'unit = "W"\npath = ["a", "b", "c"]', "is one value"),
        (LIMIT + "limit_kw = 4\nfailsafe_kw = -1", "failsafe_kw = -1 must be at least 0"),
    ],
)
def test_a_bad_source_is_refused_by_its_key_and_no_secret_is_repeated(folder, table, message):
    error = folder.error(fleet_keys=table)
    assert re.match(f"scenario.toml.*{message}", error) and "hunter2" not in error


def test_check_tells_of_the_sources_without_connecting(folder, valleyfill):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
        tables = HTTP + LIMIT + "limit_kw = 4.2\nfailsafe_kw = 3"
        without_baseline(folder, tables.replace("127.0.0.1", f"{address}/?key=hunter2"))
        shown = " ".join(valleyfill("check", folder.path).stdout.split())
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
    assert f"reads the total power from http://{address} every 1 s" in shown and "hunter2" not in shown
    assert "holds the chargers to 4.2 kW" in shown and "the limit is 3 kW" in shown
    assert "there is no baseline file" in shown


@pytest.mark.parametrize("tables", [HTTP, f"[baseline]\n{HTTP}", "[baseline]\nactual = 'baseline.csv'"])
def test_a_metered_site_needs_no_baseline(folder, tables):
    scenario = without_baseline(folder, tables)
    assert scenario.baseline.factor.tolist() == [1] * 4 and scenario.baseline_path is None
    assert load_baseline(scenario, replace(scenario.horizon, slots=9)).factor.tolist() == [1] * 9


@pytest.mark.parametrize("tables", ["", "[baseline]", LIMIT + "limit_kw = 1"])
def test_any_other_site_needs_one(folder, tables):
    with pytest.raises(InputError, match=r"\[baseline\]( file)? is missing. Only a site with a \[meter\]"):
        without_baseline(folder, tables)


def actual_kw(scenario, horizon=None):
    return (load_actual(scenario, horizon or scenario.horizon).factor * NOMINAL_KW).tolist()


def test_the_actual_load_is_read_by_the_baselines_keys_and_takes_its_scale(folder, caplog):
    folder.write_file("actual.csv", curve("time,load", "2026-01-15 22:00", 60, [1, 3, 1, 0.5]))
    forecast = curve("time,load", "2026-01-15 22:00", 60, [2, 1, 1, 1])
    keys = "actual = 'actual.csv'\nunit = 'kW'\npeak_kw = 100"
    scenario = folder.load(baseline=forecast, baseline_keys=keys)
    assert actual_kw(scenario) == pytest.approx([50, 150, 50, 25])
    assert actual_kw(scenario, scenario.horizon.from_slot(2)) == pytest.approx([50, 25])
    assert not caplog.messages
    alone = without_baseline(folder, f"[baseline]\n{keys}")
    assert actual_kw(alone) == pytest.approx([100 / 3, 100, 100 / 3, 50 / 3])


def test_a_bad_actual_file_fails_only_what_reads_it(folder):
    scenario = folder.load(baseline_keys="actual = 'actual.csv'")
    assert "there is no file actual.csv" in warnings_of(scenario)
    folder.write_file("actual.csv", "time,factor\n2026-01-15 22:00,oops\n")
    assert not load_scenario(folder.path).warnings
    with pytest.raises(InputError, match=r"actual\.csv"):
        actual_kw(scenario)


def test_the_manual_has_every_key_and_its_examples_are_valid(folder):
    for key in MeterSettings.model_fields | GridLimitSettings.model_fields:
        assert f"| `{key}` |" in MANUAL
    examples = re.findall(r"```toml\n(\[(?:meter|grid_limit)\].*?)```", MANUAL, re.DOTALL)
    assert len(examples) >= 5
    for example in examples:
        (table,) = tomllib.loads(example)
        assert getattr(folder.load(fleet_keys=example), table)
