import json

import pytest

from tests.inputs.scenario_folder import FLEET, curve
from valleyfill.files import EXAMPLES
from valleyfill.inputs.load import load_scenario


def test_init_writes_a_scenario_that_check_reads(valleyfill, tmp_path):
    folder = tmp_path / "a new" / "night"
    assert "valleyfill check" in valleyfill("init", folder).stdout
    done = valleyfill("check", folder, "--json")
    figures = json.loads(done.stdout)
    assert (figures["nodes"], figures["load_kw"], figures["cars"]) == (12, 2050, 500)
    assert (len(figures["baseline_kw"]), figures["baseline_kw"][0]) == (52, pytest.approx(0.98 * 2050))
    assert figures["baseline_min_voltage_pu"] == pytest.approx(0.9514, abs=1e-4)
    assert done.stderr == ""


def test_init_never_overwrites(valleyfill, tmp_path):
    (tmp_path / "fleet.csv").write_text("mine")
    assert "nothing was written" in valleyfill("init", tmp_path, "--example", "mixed123", status=2).stderr
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("fleet.csv", "mine")]
    assert "cannot write" in valleyfill("init", tmp_path / "fleet.csv", status=2).stderr


@pytest.mark.parametrize(("name", "cars"), [("paper13", 500), ("paper123", 600), ("mixed123", 600)])
def test_each_example_loads_and_says_what_is_made_up(name, cars):
    scenario = load_scenario(EXAMPLES / name)
    assert len(scenario.fleet.ids) == cars
    assert "balanced reduction" in scenario.path.read_text() and "made up" in scenario.path.read_text()


def test_check_says_how_each_file_was_understood_and_lists_every_skipped_row(valleyfill, folder):
    export = FLEET.replace("arrival", "Plugged in").replace(",", ";") + "x;b;;;1;1\n" * 6
    done = valleyfill("check", folder.write(fleet=export, feeder_keys="min_voltage_pu = 0.999"))
    assert "semicolons" in done.stdout and 'arrival from "Plugged in"' in done.stdout
    assert all(f'skipped row {row}: "Plugged in" is missing' in done.stdout for row in range(4, 10))
    assert (
        "skipped 6 of 8 rows" in done.stderr and "the baseline alone breaks 3 voltage limits" in done.stderr
    )


def test_check_reports_a_baseline_that_the_feeder_cannot_carry(valleyfill, folder):
    done = valleyfill(
        "check", folder.write(baseline=curve("time,mw", "2026-01-15 22:00", 60, [6000] * 4)), "--json"
    )
    figures = json.loads(done.stdout)
    assert (figures["baseline_kw"], figures["baseline_min_voltage_pu"]) == (pytest.approx([6e6] * 4), None)
    assert "no solution" in done.stderr


def test_check_refuses_bad_input_with_status_2(valleyfill, folder):
    done = valleyfill("check", folder.write(fleet=FLEET.replace(",c,", ",d,")), "--json", status=2)
    assert (done.stdout, 'fleet.csv, row 3: bus "d" is not in feeder.csv' in done.stderr) == ("", True)
