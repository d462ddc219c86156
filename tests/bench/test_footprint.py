"""The footprint that the firmware promises, and the commands that measure it."""

import json

import pytest

from valleyfill.bench import link, memory
from valleyfill.bench.cases import load_case
from valleyfill.bench.trial import run_trial
from valleyfill.files import EXAMPLES

PNG = b"\x89PNG"


@pytest.fixture(scope="module")
def paper123():
    return load_case(122, 52)


def test_every_board_plans_paper123_in_48_kib_and_900_bytes_a_round(valleyfill, tmp_path):
    valleyfill("plan", EXAMPLES / "paper123", "--out", tmp_path, "--chargers", "emulated", "--heap-kib", 48)
    boards = json.loads((tmp_path / "summary.json").read_text())["boards"]
    assert (boards["count"], boards["kernel"], boards["heap_limit_bytes"]) == (600, "ulab", 48 * 1024)
    assert 0 < boards["peak_heap_bytes"] < 48 * 1024
    assert 0 < boards["bytes_per_round"] <= 900


@pytest.mark.parametrize(("method", "rows"), [("exact", 0), ("spmds", 68)])
def test_48_kib_hold_with_an_output_loaded_too(paper123, method, rows):
    trial = run_trial(paper123, method, max_rounds=30, heap_kib=48, output=True)
    assert trial.link.rows == rows and trial.link.rounds > 5


def test_8_kib_fail_with_a_message_about_memory(valleyfill, tmp_path):
    options = "--out", tmp_path, "--chargers", "emulated", "--heap-kib", 8
    assert "memory" in valleyfill("plan", EXAMPLES / "paper123", *options, status=1).stderr


def test_the_peak_under_exact_does_not_depend_on_the_feeder():
    small, large = load_case(12, 52), load_case(1200, 52)
    assert (small.feeder.nodes, large.feeder.nodes) == (12, 1200)
    heaps = [run_trial(scenario, "exact").heap for scenario in (small, large)]
    assert heaps[1].peak_bytes == pytest.approx(heaps[0].peak_bytes, rel=0.05)
    # That peak may be the boot's, which no feeder can move. This one follows the plan, as its slots show.
    assert heaps[1].working_peak_bytes == pytest.approx(heaps[0].working_peak_bytes, rel=0.05)
    assert run_trial(load_case(12, 96), "exact").heap.working_peak_bytes > heaps[0].working_peak_bytes


def test_the_heap_does_not_grow_with_the_rounds(paper123):
    run = memory.run_endurance(paper123, 2_000)  # `bench memory` plays 10,000
    # The collector is conservative, so a few blocks come and go. One lost in 100 rounds would show.
    assert run.late.live_bytes <= run.early.live_bytes + 256
    assert run.late.working_peak_bytes <= run.early.working_peak_bytes + 256


def test_the_computed_time_on_a_bus_is_what_a_bus_carries(paper123):
    alone = run_trial(paper123, "exact", max_rounds=8).link
    bus = run_trial(paper123, "exact", max_rounds=8, boards=link.BUS_BOARDS).link
    # Uploads differ from car to car, and a busy machine repeats some frames.
    assert link.wire_time(alone).bus_s == pytest.approx((bus.shared_bytes + bus.own_bytes) / 11520, rel=0.35)


def test_bench_memory(valleyfill, tmp_path):
    printed = valleyfill("bench", "memory", "--quick", cwd=tmp_path).stdout
    figures = json.loads((tmp_path / "out" / "memory.json").read_text())
    heap = {(each["method"], each["nodes"]): each for each in figures["measured"]["heap"]}
    assert all(0 < each["live_bytes"] < each["peak_bytes"] for each in heap.values())
    assert heap["dense", 122]["live_bytes"] > 68 * 52 * 52 * 8 > 20 * heap["spmds", 122]["peak_bytes"]
    short = {
        (each["method"], each["nodes"])
        for each in figures["computed"]["headroom"]
        if each["headroom_bytes"] < 0
    }
    assert short == {("dense", 12), ("dense", 122)}
    assert all(each["kib"] <= 48 for each in figures["measured"]["smallest_heap"])
    assert "Measured" in printed and "Computed" in printed and "esp32-c3" in printed
    assert (tmp_path / "out" / "memory.png").read_bytes().startswith(PNG)


def test_bench_link(valleyfill, tmp_path):
    figures = json.loads(valleyfill("bench", "link", "--quick", "--json", "--out", tmp_path).stdout)
    assert figures == json.loads((tmp_path / "link.json").read_text())
    for measured, computed in zip(figures["measured"]["plans"], figures["computed"]["plans"], strict=True):
        # The host's own count and the emulator's, which also includes the discovery of the board.
        counted = measured["bytes_per_round"] * measured["rounds"]
        assert counted == pytest.approx(measured["shared_bytes"] + measured["own_bytes"], abs=2000)
        assert 0 < computed["own_link_s"] < computed["bus_s"]
    assert 14_144 in [each["dense_duals_bytes"] for each in figures["computed"]["plans"]]
    assert (tmp_path / "link.png").read_bytes().startswith(PNG)
