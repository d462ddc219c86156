import re
import subprocess
import sys
from dataclasses import replace

import pytest

from tests.inputs.scenario_folder import (
    FEEDER,
    FLEET,
    FLEET_HEADER,
    epoch_s,
    horizon_at,
    values_of,
    warnings_of,
)
from valleyfill.errors import InputError
from valleyfill.inputs.load import load_baseline, load_scenario
from valleyfill.inputs.size_limits import MAX_FILE_BYTES, MAX_NODES, MAX_ROWS

FLAT_DAY = "time,factor\n00:00,1\n"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"fleet_keys": "eficiency = 1"},
            r'row \d+: unknown key "eficiency" in \[fleet\] \(did you mean "efficiency"',
        ),
        ({"feeder_keys": "min_voltage = 0.9"}, 'did you mean "min_voltage_pu"'),
        ({"fleet_keys": "peak_kw = 1"}, r"it belongs in \[baseline\]"),
        ({"fleet_keys": "[flet]"}, 'unknown key "flet" .*"fleet"'),
        (
            {"feeder_keys": "loads = { file = 'x', shet = 'y' }"},
            r'in \[feeder.loads\] \(did you mean "sheet"',
        ),
        ({"fleet_keys": "efficiency = 90"}, r"\[fleet\] efficiency = 90 must be at most 1"),
        ({"fleet_keys": "max_kw = nan"}, r"\[fleet\] max_kw"),
        ({"fleet_keys": "max_kw = 3\nmin_kw = 4"}, "min_kw above its max_kw"),
        ({"fleet_keys": "columns = 3"}, r"\[fleet\] columns must be like"),
        ({"fleet_keys": "encoding = 'hex'"}, "not the name of an encoding"),
        ({"feeder_keys": "kv = 4160"}, "kv = 4160 must be at most 800"),
        ({"feeder_keys": "model = 'dc'"}, "'ac' or 'lindistflow'"),
        ({"horizon": {"slots": "true"}}, "cannot be true or false"),
        ({"horizon": {"slots": 0}}, "slots = 0 must be at least 1"),
        ({"horizon": {"timezone": '"Oslo"'}}, 'did you mean "Europe/Oslo"'),
        ({"horizon": {"timezone": '"../x"'}}, "not the name of a time zone"),
        ({"horizon": {"start": "19:00:00"}}, "must be a date and time"),
        ({"horizon": {"start": "2026-01-15T19:00"}}, "row 3: this is not a valid TOML.*Write a time as"),
        ({"horizon": {"start": "2026-03-29T02:30:00"}}, "the hour that the clocks skip"),
        ({"top": "version = 2\nnovelty = 1"}, "has version 2, and this valleyfill reads up to 1"),
        (
            {"fleet_keys": "[[spmds.groups]]\nnodes = [1, 4]\nvoltages = [1, 3]"},
            r"nodes = \[1, 4\] .* 1 to 3",
        ),
        (
            {"fleet_keys": "[[spmds.groups]]\nnodes = [1]\nvoltages = [1, 3]"},
            r"nodes must be \[first, last\]",
        ),
    ],
)
def test_a_bad_scenario_is_refused_with_its_key(folder, changes, message):
    assert re.match(f"scenario.toml.*{message}", folder.error(**changes))


def test_a_missing_file_or_table_is_named(folder):
    folder.write()
    assert 'no such file (did you mean "fleet.csv"?)' in folder.error(fleet=folder.path / "fleets.csv")
    folder.write_file("scenario.toml", "[horizon]\n")
    with pytest.raises(InputError, match=r"\[horizon\] start is missing"):
        load_scenario(folder.path)


@pytest.mark.parametrize("start", ['"2026-01-15 22:00"', "2026-01-15T21:00:00Z", "2026-01-15T14:00:00-07:00"])
def test_the_start_may_be_text_or_have_an_offset(folder, start):
    assert folder.load(horizon={"start": start}).horizon.start_s == epoch_s("2026-01-15 21:00Z")


def test_a_scenario_saved_by_notepad_is_read_by_path_or_by_folder(folder):
    clean = folder.load(top="version = 1")
    folder.write_file("scenario.toml", clean.path.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert values_of(load_scenario(str(clean.path))) == values_of(clean)


def test_a_key_that_does_nothing_is_a_warning(folder):
    assert "[feeder] ratings has no effect" in warnings_of(folder.load(feeder_keys="ratings = true"))


def test_the_baseline_is_read_again_for_another_night(folder):
    scenario = folder.load()
    tomorrow = replace(scenario.horizon, start_s=scenario.horizon.start_s + 86_400)
    with pytest.raises(InputError, match="does not cover"):
        load_baseline(scenario, tomorrow)
    scenario.baseline_path.write_text("time,factor\n00:00,0.5\n18:00,1\n")
    assert load_baseline(scenario, tomorrow).factor.tolist() == [1, 1, 0.5, 0.5]


def test_a_later_baseline_is_used_when_the_curve_no_longer_covers_the_horizon(folder):
    path = folder.write(horizon=horizon_at("2026-01-14T22:00:00"))

    def later(days):
        return lambda horizon: replace(horizon, start_s=horizon.start_s + days * 86_400)

    assert load_scenario(path, or_baseline_of=later(1)).baseline.factor.tolist() == [1, 0.75, 0.5, 0.25]
    with pytest.raises(InputError, match="the horizon from 2026-01-14"):
        load_scenario(path, or_baseline_of=later(2))


def test_sizes_past_the_limits_are_refused(folder):
    assert "at most 105408" in folder.error(horizon={"slots": 10**9})
    assert "366 days" in folder.error(horizon={"slots": 10_000})
    assert f"the limit is {MAX_ROWS:,}" in folder.error(fleet=FLEET + "x\n" * MAX_ROWS)
    assert f"lines, and the limit is {MAX_NODES:,}" in folder.error(feeder=FEEDER + "a,b\n" * MAX_NODES)
    assert "cells, and the limit is" in folder.error(fleet=FLEET + "x\n" * 9000 + "x," * 9000)
    cars = FLEET_HEADER + "".join(f"x{i},b,2026-01-15 22:00,2026-01-16 06:00,5,7\n" for i in range(25_000))
    week = horizon_at("2026-01-15T22:00:00", slots=2016, slot_minutes=5)
    assert "chargers times slots" in folder.error(fleet=cars, baseline=FLAT_DAY, horizon=week)
    with (folder.path / "huge.csv").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    assert "bytes, and the limit is" in folder.error(baseline=folder.path / "huge.csv")


def test_plain_tables_need_no_heavy_library(folder):
    script = "import sys, valleyfill.inputs.load as m; m.load_scenario(sys.argv[1]); print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script, folder.write()], capture_output=True, text=True, check=True
    )
    assert {"pandas", "openpyxl", "scipy", "charset_normalizer"}.isdisjoint(done.stdout.split())
