"""schedule.csv and summary.json, and how a folder's results are replaced."""

import csv
import errno
import io
import json
import re
from dataclasses import replace
from datetime import datetime
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import valleyfill
from tests.report.helpers import write_scenario
from valleyfill.chargers.planning import BoardFigures, Schedules
from valleyfill.report.result_folder import replace_files
from valleyfill.report.schedule_csv import schedule_csv

NAMES = ("report.html", "schedule.csv", "summary.json")
MANUAL = Path(__file__).parents[2] / "docs" / "report.md"
BOARDS = BoardFigures(4, "MicroPython", "ulab", 49152, 40000, 506.0)


def schedule(folder):
    with (folder / "schedule.csv").open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def written(ids, horizon):
    """The text of a schedule in which each id draws in the one slot."""
    kw = np.ones((len(ids), 1))
    return "".join(schedule_csv(Schedules(tuple(ids), kw, kw, kw[:, 0]), replace(horizon, slots=1)))


def cells(text, delimiter=","):
    return list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter))[1:]


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.is_file()}


def test_the_schedule_reads_back_over_a_clock_change(tmp_path):
    plan = valleyfill.plan(write_scenario(tmp_path, start="2026-10-24T21:00"))
    valleyfill.save(plan, tmp_path / "out")
    horizon, kw = plan.scenario.horizon, np.zeros_like(plan.schedules.kw)
    rows = schedule(tmp_path / "out")
    for row in rows:
        assert re.fullmatch(r"\d+\.\d{4}", row["kw"]) and float(row["kw"]) > 0
        slot = (datetime.fromisoformat(row["time"]).timestamp() - horizon.start_s) / horizon.slot_s
        kw[plan.schedules.ids.index(row["id"]), round(slot)] += float(row["kw"])
    np.testing.assert_allclose(kw, plan.schedules.kw, atol=5.1e-5)
    assert {"2026-10-25T02:00:00+02:00", "2026-10-25T02:00:00+01:00"} <= {row["time"] for row in rows}
    assert json.loads((tmp_path / "out" / "summary.json").read_text()) == plan.summary
    assert {path.name for path in (tmp_path / "out").iterdir()} == set(NAMES)


def test_the_command_keeps_harmless_ids_and_escapes_formulas(tmp_path, valleyfill):
    kept = ["a,b", 'say "hi"', "Åse 充电", "ev-1", "a=b", "-5", "+4712345678", "007", "'quoted'"]
    formulas = ["=1+1", "@x", "-2+3", "+cmd|' /C calc'!A0", "\uff1d1+1"]
    write_scenario(tmp_path, ids=kept + formulas, kwh=2)
    valleyfill("plan", tmp_path, "--out", tmp_path / "out")
    assert {row["id"] for row in schedule(tmp_path / "out")} == {*kept, *(f"'{name}" for name in formulas)}
    assert (tmp_path / "out" / "schedule.csv").read_bytes().startswith(b"\xef\xbb\xbftime,id,kw\n")


def test_a_file_of_plain_ids_is_plain(scenario):
    assert written(["ev1"], scenario.horizon) == "time,id,kw\n2026-01-15T21:00:00+01:00,ev1,1.0000\n"


@given(ids=st.lists(st.text("=+-@'\";,\t\r\n a1.é", min_size=1, max_size=6), unique=True))
def test_no_id_is_a_formula_and_the_manual_tells_how_to_get_each_back(scenario, ids):
    text = written(ids, scenario.horizon)
    for delimiter in ",;\t":
        for cell in (cell for row in cells(text, delimiter) for cell in row):
            assert not cell.lstrip().startswith(tuple("=+-@")) or re.fullmatch(r"[-+][\d.]+", cell)
    pattern = re.search(r'MARK = re.compile\(r"""(.*)"""\)', MANUAL.read_text(encoding="utf-8"))[1]
    assert [re.sub(pattern, "", row[1]) for row in cells(text)] == ids


def test_the_manual_has_every_key_of_the_summary(tmp_path):
    scenario = write_scenario(tmp_path, kwh=60)
    short, broken = valleyfill.plan(scenario), valleyfill.plan(scenario, "uncontrolled")
    summary = replace(short, boards=BOARDS).summary
    keys = {*summary, *summary["boards"], *summary["short"][0], *broken.summary["violations"][0]}
    assert keys <= set(re.findall(r"`(\w+)`", MANUAL.read_text(encoding="utf-8")))


def test_a_number_that_is_not_finite_is_null(plan, tmp_path):
    valleyfill.save(replace(plan, outcome=replace(plan.outcome, gap=float("inf"))), tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["gap"] is None


def test_a_full_disk_leaves_the_earlier_results(tmp_path):
    def until_full():
        yield "new"
        raise OSError(errno.ENOSPC, "No space left on device")

    replace_files(tmp_path, {name: ["old"] for name in NAMES})
    with pytest.raises(valleyfill.ValleyfillError, match=r"could not be written.*No space left"):
        replace_files(tmp_path, {name: until_full() if name == "summary.json" else ["new"] for name in NAMES})
    assert contents(tmp_path) == dict.fromkeys(NAMES, "old")
    assert len(list(tmp_path.iterdir())) == len(NAMES)


@pytest.mark.parametrize("failure", [PermissionError, KeyboardInterrupt])
@pytest.mark.parametrize("failing", range(2 * len(NAMES)))
def test_old_and_new_files_are_never_mixed_whichever_move_fails(tmp_path, monkeypatch, failing, failure):
    replace_files(tmp_path, {name: ["old"] for name in NAMES})
    move, calls = Path.replace, count()

    def move_and_check(source, target):
        if next(calls) == failing:
            raise failure
        move(source, target)
        found = contents(tmp_path)  # as a power cut would leave it
        assert len(set(found.values())) <= 1
        assert "summary.json" not in found or len(found) == len(NAMES)

    monkeypatch.setattr(Path, "replace", move_and_check)
    with pytest.raises(valleyfill.ValleyfillError if failure is PermissionError else failure):
        replace_files(tmp_path, {name: ["new"] for name in NAMES})
    assert contents(tmp_path) == dict.fromkeys(NAMES, "old")
    assert len(list(tmp_path.iterdir())) == len(NAMES)


def test_earlier_results_that_cannot_be_put_back_are_kept(tmp_path, monkeypatch):
    replace_files(tmp_path, {name: ["old"] for name in NAMES})
    move, calls = Path.replace, count()

    def failing(source, target):
        if next(calls) >= len(NAMES):
            raise OSError(errno.EIO, "Input/output error")
        move(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises(valleyfill.ValleyfillError):
        replace_files(tmp_path, {name: ["new"] for name in NAMES})
    assert contents(next(tmp_path.glob(".results-*/old"))) == dict.fromkeys(NAMES, "old")


def test_a_folder_in_a_files_place_is_left_alone(plan, tmp_path):
    (tmp_path / "summary.json").mkdir()
    (tmp_path / "summary.json" / "mine.txt").write_text("mine")
    with pytest.raises(valleyfill.ValleyfillError, match=r"summary\.json"):
        valleyfill.save(plan, tmp_path)
    assert [path.name for path in tmp_path.rglob("*")] == ["summary.json", "mine.txt"]
