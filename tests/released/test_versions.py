"""A coordinator of one version with the boards and the gateway of the other, each in its own process."""

import time
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import pytest
from pytest import approx

from tests.live.street import car, street
from tests.released.frames import Recorder
from tests.released.messages import Client
from tests.released.programs import TODAY, V1, Version, mosquitto, private_copy, wait_until
from tests.released.results import (
    QUICK_HEADROOM_KW,
    QUICK_SLOT_S,
    STREET_KWH,
    assert_has_keys,
    assert_same_load,
    quick_scenario,
    read_json,
    sums,
)

# The versions of the coordinator, of the gateway if there is one, and of the boards.
SETUPS = {
    "released boards": ("today", None, "release"),
    "released gateway": ("today", "release", "release"),
    "released coordinator": ("release", None, "today"),
    "released coordinator with a gateway": ("release", "today", "today"),
}


class Setup(NamedTuple):
    coordinator: Version
    options: tuple  # These lead the coordinator to the boards.
    port_options: tuple  # These lead a command straight to the boards' port.
    port: Recorder


@pytest.fixture(scope="module", params=SETUPS)
def setup(request, release, tmp_path_factory):
    coordinator, gateway, boards = map({"today": TODAY, "release": release}.get, SETUPS[request.param])
    folder = tmp_path_factory.mktemp("site")
    keys = private_copy(V1 / "keys.json", folder)
    with ExitStack() as stack:
        [url] = stack.enter_context(boards.emulate(V1 / "street", keys))
        port = stack.enter_context(Recorder(url))
        options = port_options = "--port", port.url, "--keys", keys
        if gateway:
            broker = stack.enter_context(mosquitto(folder))
            options = "--broker", broker
            with Client(broker) as client:
                process = stack.enter_context(gateway.start("gateway", *options, *port_options))
                client.wait_for(process, kind="knock")
        yield Setup(coordinator, options, port_options, port)


def test_plan(setup, tmp_path):
    setup.coordinator.run("plan", V1 / "street", "--out", tmp_path, *setup.options)
    boards = read_json(tmp_path / "summary.json")["boards"]
    assert_has_keys(boards, read_json(V1 / "results" / "pair" / "summary.json")["boards"])
    assert boards["count"] == len(STREET_KWH)  # No model has stood in for a board.
    assert_same_load(tmp_path, V1 / "results" / "exact")


def test_a_rehearsal_with_every_kind_of_fault(setup, tmp_path):
    faults = "--faults", V1 / "faults.toml"
    setup.coordinator.run(
        "run", V1 / "street", "--simulate", *faults, "--out", tmp_path, *setup.options, status=3
    )
    summary = read_json(tmp_path / "summary.json")
    assert summary["live"]["complete"] and summary["limits_hold"]
    assert summary["boards"]["count"] > 0
    [short] = summary["short"]  # This is ev5, which is unplugged early.
    expected_kwh = STREET_KWH | {"ev5": STREET_KWH["ev5"] - short["shortfall_kwh"]}
    assert sums(tmp_path, "id") == approx(
        {key: kwh for key, kwh in expected_kwh.items() if kwh > 0.02}, abs=0.02
    )


@pytest.mark.parametrize("setup", ["released boards"], indirect=True)
def test_a_stay_goes_on_through_the_rolls_of_the_window(setup, tmp_path):
    """These boards drop their schedules at each roll."""
    cars = [car("ev1", "near", (1, 30), kwh=40), car("ev2", "near", (20, 27), kwh=25)]
    folder = street(tmp_path / "long", cars, factors=[0.9] * 32, limit_kw=47)
    setup.coordinator.run("run", folder, "--simulate", "--out", tmp_path, *setup.options)
    assert sums(tmp_path, "id") == approx({"ev1": 40, "ev2": 25}, abs=0.02)


def test_a_real_run(setup, tmp_path):
    """The run is stopped once the car has drawn more in a slot than a fallback of 6 A would give it."""
    coordinator, port, out = setup.coordinator, setup.port, tmp_path / "out"
    coordinator.run("driver", "ev1", "--plug", "--need-kwh", 0.09, "--hours", 1, *setup.port_options)
    # The scenario's own night was yesterday, so tonight's begins now.
    start = datetime.fromtimestamp(int(time.time()), UTC) - timedelta(days=1)
    scenario = quick_scenario(tmp_path / "quick", start)
    port.lines.clear()
    with coordinator.start("run", scenario, "--out", out, *setup.options) as run:
        wait_until(lambda: any(max(joules) > 1500 * QUICK_SLOT_S for joules in port.metered_joules()), run)
        run.stop()

    summary = read_json(out / "summary.json")
    assert summary["live"]["replans"] > 0 and summary["rounds"] > 0
    # In slots this short, a poll's delay shifts metered energy between slots. So the grants are checked.
    assert 1.5 < max(kw for *_, kw in port.granted_kw()) <= QUICK_HEADROOM_KW + 0.01
    metered_joules = max(map(sum, port.metered_joules()))
    assert sums(out, "id") == approx({"ev1": metered_joules / 1000 / QUICK_SLOT_S}, abs=0.01)


def test_the_release_compiles_its_own_firmware_into_its_own_cache(release, tmp_path, keys):
    """Today's commands are not told of that cache, and every process checks where its source comes from."""
    release.run("flash", "--out", tmp_path / "board", "--keys", keys)
    cached = [path.read_bytes() for path in (release.source.parent / "cache" / "mpy").iterdir()]
    compiled = [path.read_bytes() for path in (tmp_path / "board").rglob("*.mpy")]
    assert compiled and all(any(entry.endswith(code) for entry in cached) for code in compiled)
    with Version(release.source).start("--version") as process:  # It has today's environment.
        wait_until(lambda: not process.running)
        assert f"is not in {release.source}" in process.stderr


def test_a_released_board_refuses_a_drivers_new_option_with_advice(release, valleyfill, tmp_path):
    keys = private_copy(V1 / "keys.json", tmp_path)
    with release.emulate(V1 / "pair", keys) as [url]:
        done = valleyfill("driver", "ev1", "--now", "--need-kwh", 5, "--port", url, "--keys", keys, status=1)
    assert "Flash it again" in done.stderr
