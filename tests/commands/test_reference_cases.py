"""The real command on the reference cases, scored by the independent referee."""

import json

import pytest

CASES = [
    "paper13",
    "paper123",
    "mixed123",
    "norway123",
    "cables123",
    "overload123",
    "stepped123",
    "european_lv",
]
SLOW_WHEN_EMULATED = ["mixed123", "norway123", "cables123", "overload123"]


@pytest.fixture
def plan(valleyfill, reference, referee, tmp_path):
    def run(case, *options, status=0, flags=()):
        valleyfill("plan", reference / "cases" / case, "--out", tmp_path, *options, status=status)
        referee(case, tmp_path, *flags)
        return json.loads((tmp_path / "summary.json").read_text())

    return run


@pytest.mark.parametrize(
    ("case", "chargers"),
    [
        *((case, "model") for case in ("town", *CASES)),
        *((case, "emulated") for case in CASES if case not in SLOW_WHEN_EMULATED),
        *(pytest.param(case, "emulated", marks=pytest.mark.slow) for case in SLOW_WHEN_EMULATED),
    ],
)
def test_exact_passes_strictly_and_stops_by_itself(plan, case, chargers):
    summary = plan(case, "--chargers", chargers, status=3 if case == "overload123" else 0)
    assert summary["converged"]
    assert summary["limits_hold"]
    assert summary["rounds"] <= (100 if case in ("overload123", "stepped123") else 30)
    if chargers == "emulated":
        assert summary["boards"]["kernel"] == "ulab"


@pytest.mark.parametrize("method", [pytest.param("spmds", marks=pytest.mark.slow), "spds"])
def test_the_papers_methods_pass_on_emulated_boards(plan, method):
    summary = plan("paper13", "--method", method, "--chargers", "emulated", flags=["--engineering"])
    assert summary["rounds"] <= 200


@pytest.mark.parametrize("case", ["cables123", "european_lv"])
def test_central_passes(plan, case):
    plan(case, "--method", "central")
