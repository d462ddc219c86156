"""`plan`, `compare` and `demo`, as a user runs them."""

import json
import signal
import subprocess
import sys

import pytest

from valleyfill.cli.main import COMMANDS
from valleyfill.files import EXAMPLES

PAPER13 = EXAMPLES / "paper13"


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def test_the_help_lists_every_command(valleyfill):
    text = valleyfill("--help").stdout
    assert all(f" {name} " in text for name in COMMANDS)


def test_results_go_to_stdout_and_progress_and_warnings_to_stderr(valleyfill, tmp_path):
    done = valleyfill("plan", PAPER13, "--out", tmp_path / "new" / "folder")
    assert "hold in the linear model" in done.stdout
    assert "round 1:" in done.stderr
    assert "but in the AC power flow" in done.stderr
    summary = summary_of(tmp_path / "new" / "folder")
    assert (summary["method"], summary["converged"], summary["shortfall_kwh"]) == ("exact", True, 0)
    assert summary["min_voltage_pu"] < 0.954


def test_a_broken_limit_gives_results_and_status_3(valleyfill, tmp_path):
    done = valleyfill("plan", PAPER13, "--method", "uncontrolled", "--out", tmp_path, status=3)
    assert "bus 652 falls to 0.90453 pu" in done.stderr
    assert summary_of(tmp_path)["peak_kw"] == pytest.approx(5350, abs=0.1)


def test_a_plan_that_is_cut_short_says_so_and_holds_the_limits(valleyfill, tmp_path):
    done = valleyfill("plan", EXAMPLES / "paper123", "--max-rounds", 2, "--out", tmp_path, status=3)
    assert "has not converged: it reached 2 rounds" in done.stderr
    summary = summary_of(tmp_path)
    assert (summary["rounds"], summary["converged"], summary["limits_hold"]) == (2, False, True)


def test_ctrl_c_stops_with_a_plan_within_the_limits(tmp_path):
    command = [
        sys.executable,
        "-m",
        "valleyfill",
        "plan",
        PAPER13,
        "--chargers",
        "emulated",
        "--out",
        tmp_path,
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True) as process:
        next(line for line in process.stderr if line.startswith("round 1:"))
        process.send_signal(signal.SIGINT)
        stderr = process.stderr.read()
    assert process.returncode == 3
    assert "it was interrupted" in stderr
    assert summary_of(tmp_path)["limits_hold"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--out", PAPER13 / "fleet.csv" / "results"], "needs a folder"),
        (["--out", "results", "--heap-kib", 48], "add --chargers emulated"),
        (["--out", "results", "--method", "spds", "--slice-rows", 4], "slice of 12 rows"),
    ],
)
def test_bad_usage_is_refused_and_nothing_is_written(valleyfill, tmp_path, options, cause):
    assert cause in valleyfill("plan", PAPER13, *options, status=2, cwd=tmp_path).stderr
    assert not list(tmp_path.iterdir())


def test_compare_runs_what_it_can_and_says_why_not_the_rest(valleyfill, tmp_path):
    done = valleyfill("compare", PAPER13, "--slice-rows", 8, "--out", tmp_path)
    found = json.loads((tmp_path / "compare.json").read_text())
    peaks = {row["method"]: row["peak_kw"] for row in found["methods"]}
    assert list(peaks) == ["exact", "spmds", "central", "uncontrolled"]
    assert peaks["exact"] == pytest.approx(peaks["central"], rel=1e-3)
    assert "spds did not run" in done.stderr
    assert all(method in done.stdout for method in peaks)
