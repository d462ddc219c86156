"""The released commands, options, exit statuses and result files."""

import json
import math
import re
import shutil
from importlib.metadata import entry_points

import pytest
from pytest import approx

from tests.released import command_line
from tests.released.programs import TODAY, V1
from tests.released.results import assert_has_keys, assert_same_load, read_json, schedule, select

COMMANDS = read_json(V1 / "commands.json")
RESULTS = V1 / "results"
FIGURES = "peak_kw", "min_voltage_pu", "delivered_kwh", "shortfall_kwh"


def test_every_command_and_option_is_still_there():
    today = command_line.describe(TODAY)
    for command, released_options in COMMANDS.items():
        assert command in today
        for name, released in released_options.items():
            place = f"{command} {name}"
            assert name in today[command], place
            option = today[command][name]
            assert option.get("default") == released.get("default") or released.get("required"), place
            assert option.get("repeatable") or not released.get("repeatable"), place
            assert option.get("min", -math.inf) <= released.get("min", -math.inf), place
            assert option.get("max", math.inf) >= released.get("max", math.inf), place
            for key in "choices", "formats":
                assert key not in option or set(option[key]) >= set(released.get(key, ["anything"])), place
            assert accepts(option.get("type"), released.get("type")), place
        required = {name for name, option in today[command].items() if option.get("required")}
        assert all(released_options.get(name, {}).get("required") for name in required), command


def accepts(kind, released_kind):
    """Whether an option of this type takes every value that one of the released type took."""
    takes_text = kind in ("str", "Path") and released_kind != "bool"
    return kind == released_kind or takes_text or (kind, released_kind) == ("float", "int")


def test_init_writes_a_scenario_and_overwrites_nothing(tmp_path):
    TODAY.run("init", tmp_path)
    assert all((tmp_path / path.name).exists() for path in (V1 / "street").iterdir())
    TODAY.run("init", tmp_path, status=2)


def test_the_command_is_installed_and_prints_its_version():
    assert entry_points(group="console_scripts", name="valleyfill")
    assert re.match(r"valleyfill \d+\.\d+", TODAY.run("--version"))


def assert_same_plan(folder, released):
    summary, expected = read_json(folder / "summary.json"), read_json(released / "summary.json")
    assert_has_keys(summary, expected)
    verdict = "version", "method", "converged", "limits_hold"
    assert select(summary, *verdict) == select(expected, *verdict)
    for key in *FIGURES, "uncontrolled_peak_kw":
        assert summary[key] == approx(expected[key], rel=1e-3, abs=1e-3), key
    assert bool(summary["problems"]) == bool(expected["problems"])
    assert_same_load(folder, released)


def test_a_good_plan_exits_with_0_and_replaces_released_results(tmp_path):
    out = shutil.copytree(RESULTS / "uncontrolled", tmp_path / "out")
    (out / "notes.txt").write_text("The user's own file.")
    TODAY.run("plan", V1 / "street", "--out", out)
    assert_same_plan(out, RESULTS / "exact")
    assert (out / "schedule.csv").read_text().startswith("time,id,kw")
    assert (out / "report.html").stat().st_size and (out / "notes.txt").exists()


def test_a_plan_that_breaks_a_limit_exits_with_3_and_is_written(tmp_path):
    TODAY.run(
        "plan", V1 / "street" / "scenario.toml", "--out", tmp_path, "--method", "uncontrolled", status=3
    )
    assert_same_plan(tmp_path, RESULTS / "uncontrolled")
    assert schedule(tmp_path) == approx(schedule(RESULTS / "uncontrolled"), abs=1e-3)
    found, released = (read_json(each / "summary.json") for each in (tmp_path, RESULTS / "uncontrolled"))
    for violation, expected in zip(found["violations"], released["violations"], strict=True):
        assert select(violation, *expected) == approx(expected)


def test_bad_input_and_bad_usage_exit_with_2(tmp_path):
    TODAY.run("check", tmp_path / "missing", status=2)
    TODAY.run("plan", V1 / "street", status=2)


def test_any_other_failure_exits_with_1(tmp_path):
    TODAY.run("boards", "--port", tmp_path / "no-such-port", status=1)


def test_compare(tmp_path):
    pytest.importorskip("piqp", reason='the "central" extra is not installed')
    TODAY.run("compare", V1 / "street", "--out", tmp_path)
    found, released = read_json(tmp_path / "compare.json"), read_json(RESULTS / "compare.json")
    assert_has_keys(found, released)
    assert found["version"] == 1
    methods = {row["method"]: row for row in found["methods"]}
    for row in released["methods"]:
        assert select(methods[row["method"]], *FIGURES, "ok") == approx(select(row, *FIGURES, "ok"), rel=1e-3)
        assert schedule(tmp_path / row["method"])
        assert read_json(tmp_path / row["method"] / "summary.json")["method"] == row["method"]
    assert methods["exact"]["verdict"] == "good"
    assert (tmp_path / "report.html").exists()


def test_check_json():
    found, released = (
        json.loads(TODAY.run("check", V1 / "street", "--json")),
        read_json(RESULTS / "check.json"),
    )
    assert_has_keys(found, released)
    for key in released.keys() - {"notes", "warnings"}:
        assert found[key] == approx(released[key], rel=1e-4), key


def test_groups_json(tmp_path):
    found = json.loads(TODAY.run("groups", V1 / "street", "--json", "--out", tmp_path))
    released = read_json(RESULTS / "groups.json")
    assert_has_keys(found, released)
    assert select(found, "n", "d", "derived") == select(released, "n", "d", "derived")
    assert select(found["flops"], *released["flops"]) == approx(released["flops"])
    for group, expected in zip(found["groups"], released["groups"], strict=True):
        assert select(group, *expected) == expected
    assert (tmp_path / "report.html").exists()


@pytest.mark.parametrize("name", ["link", "memory"])
def test_bench_json(name, tmp_path):
    found = json.loads(TODAY.run("bench", name, "--quick", "--json", "--out", tmp_path))
    assert_has_keys(found, read_json(RESULTS / f"{name}.json"))
    assert found == read_json(tmp_path / f"{name}.json")
    assert (tmp_path / f"{name}.png").exists()
