"""Plans on boards that die, restart, lie, or sit behind a bad wire."""

import itertools
import json
import struct

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.firmware.nights import POINTS, awkward_fleet, night, rounds
from tests.links.rig import FakePort, LinkFaults, make_boards, relay
from tests.wire.peek import peek
from valleyfill.chargers.base import PlanRequest
from valleyfill.chargers.model.planners import ModelPlanners
from valleyfill.chargers.planning import Prices, Step
from valleyfill.chargers.serial.planners import BoardPlanners
from valleyfill.errors import InputError, ValleyfillError
from valleyfill.files import EXAMPLES
from valleyfill.inputs.load import load_scenario
from valleyfill.links.keys import Keys
from valleyfill.links.link import Timeouts
from valleyfill.links.network import Network
from valleyfill.simulation.emulator.emulator import Emulator
from vfwire import planning

FLEET, NIGHT = awkward_fleet(), night()
RISING = (Prices(np.linspace(-3, 3, NIGHT.slots), np.zeros((0, NIGHT.slots))),)


@pytest.fixture
def bench():
    """The boards by id, their port, and a way to make chargers of them."""
    keys = Keys.ephemeral()
    boards = make_boards(keys, FLEET.ids)
    timeouts = Timeouts(board_s=1, rest_s=0)
    with FakePort(boards) as port, Network([port.url], keys, FLEET.ids, timeouts) as network:

        def chargers(horizon=NIGHT):
            return BoardPlanners(network, PlanRequest(FLEET, horizon, POINTS))

        yield dict(zip(FLEET.ids, boards, strict=True)), port, chargers


def test_a_dead_boards_schedule_stays_reserved_until_it_returns(bench, caplog):
    boards, _, make = bench
    chargers = make()
    chargers.begin()
    before = chargers.finish().kw
    boards["all night"].dead = True
    sums = chargers.update(Step(0.1, bound=True), RISING)
    during = chargers.finish()
    assert during.silent == ("all night",)
    assert (during.kw[0] == before[0]).all() and (during.kw[1] != before[1]).any()
    assert_allclose(sums.kw.sum(axis=0), during.kw.sum(axis=0))
    assert caplog.text.count("all night: the board does not answer") == 1

    boards["all night"].restart()
    boards["all night"].dead = False
    chargers.update(Step(0.1), RISING)
    model = ModelPlanners(FLEET, NIGHT, POINTS)
    model.begin()
    model.update(Step(0.1), RISING)
    assert chargers.finish().silent == ()
    assert_allclose(chargers.finish().kw[0], model.finish().kw[0], atol=1e-3)


def with_figure(place, value):
    def lie(upload):
        figures = list(struct.unpack_from(planning.UPLOAD_LAYOUT, upload))
        figures[place] = value
        return struct.pack(planning.UPLOAD_LAYOUT, *figures) + upload[19:]

    return lie


LIES = {
    "cut short": lambda upload: upload[:-1],
    "empty": lambda upload: b"",
    "full power": lambda upload: upload[:19] + b"\xff" * (len(upload) - 19),
    "past the stay": with_figure(1, 500),
    "need": with_figure(2, float("inf")),
    "shortfall": with_figure(3, float("nan")),
    "change": with_figure(4, -1.0),
    "cheapest": with_figure(5, float("nan")),
}


@pytest.mark.parametrize("lie", LIES)
def test_a_broken_board_cannot_poison_the_sums(bench, caplog, lie):
    boards, _, make = bench
    chargers = make()
    chargers.begin()
    before = chargers.finish().kw[0]
    planner = boards["all night"].charger.planner
    honest = planner.handle

    def lying_step(payload):
        reply = yield from honest(planning.STEP, payload)
        return LIES[lie](reply) if reply[0] == planning.UPLOAD else reply

    planner.handle = lambda kind, payload: (
        lying_step(payload) if kind == planning.STEP else honest(kind, payload)
    )
    sums = chargers.update(Step(0.1, bound=True), RISING)
    assert np.isfinite([sums.change, sums.cheapest, sums.shortfall_kwh]).all()
    assert (chargers.finish().kw[0] == before).all()
    assert chargers.finish().silent == ("all night",)
    assert "all night: the board reports" in caplog.text


def test_a_plan_too_long_for_a_board_is_refused(bench):
    with pytest.raises(InputError, match="holds 96 slots, and this plan has 97"):
        bench[2](night(97))


def test_boards_that_all_run_out_of_memory_end_the_plan(bench):
    def fail(*_):
        raise MemoryError

    boards, _, make = bench
    for board in boards.values():
        board.charger.planner.handle = fail
    with pytest.raises(ValleyfillError, match="ran out of memory"):
        make().begin()


def test_a_bad_wire_changes_no_round(bench):
    _, port, make = bench
    port.faults = LinkFaults(seed=0, damage=0.05, restarts=0.02)
    chargers, model = make(), ModelPlanners(FLEET, NIGHT, POINTS)
    assert_allclose(chargers.begin().sums.kw, model.begin().sums.kw, atol=5e-3)
    for slices, step, prices in list(rounds(seed=2, rows=30))[:7]:
        chargers.set_slices(slices)
        model.set_slices(slices)
        assert_allclose(chargers.update(step, prices).kw, model.update(step, prices).kw, atol=5e-3)
    assert port.faults.count > 10


@pytest.fixture(scope="module")
def plan_on_a_bad_wire(valleyfill, tmp_path_factory):
    out = tmp_path_factory.mktemp("faulty")
    keys = Keys.open(out / "keys.json")
    ids = load_scenario(EXAMPLES / "paper13").fleet.ids
    down, up, restarted = LinkFaults(seed=1, damage=0.05), LinkFaults(seed=2, damage=0.05), []

    def damage_or_restart(line):
        if down.random.random() < 0.005:
            restarted.append(down.random.choice(ids))
            emulator.restart(restarted[-1])
        return down.mangle(line, "down")

    with (
        Emulator(dict.fromkeys(ids, ()), keys, heap_kib=48, ports=1) as emulator,
        relay(emulator.urls[0], damage_or_restart, lambda line: up.mangle(line, "up")) as url,
    ):
        valleyfill("plan", EXAMPLES / "paper13", "--port", url, "--keys", keys.path, "--out", out)
    assert min(down.count, up.count) > 300 and len(restarted) > 30
    return out


def test_paper13_is_planned_with_5_percent_of_frames_damaged_and_boards_restarting(plan_on_a_bad_wire):
    summary = json.loads((plan_on_a_bad_wire / "summary.json").read_text())
    assert summary["converged"] and summary["boards"]["count"] == 500


def test_that_plan_passes_the_referee(referee, plan_on_a_bad_wire):
    referee("paper13", plan_on_a_bad_wire)


def test_cars_without_a_board_have_stand_ins_and_strange_boards_are_named(valleyfill, tmp_path):
    scenario = EXAMPLES / "paper13"
    with FakePort(make_boards(Keys.open(), [*load_scenario(scenario).fleet.ids[:2], "garage"])) as port:
        done = valleyfill("plan", scenario, "--port", port.url, "--port", tmp_path / "tty", "--out", tmp_path)
    assert "498 of 500 chargers have no board" in done.stderr
    assert "garage: not in this night's fleet" in done.stderr
    assert "no such port" in done.stderr
    assert json.loads((tmp_path / "summary.json").read_text())["boards"]["count"] == 2


@pytest.mark.parametrize("dying", [1, 3])
def test_a_plan_ends_and_names_the_boards_that_died_in_it(valleyfill, tmp_path, dying):
    scenario = EXAMPLES / "paper13"
    ids = load_scenario(scenario).fleet.ids[:3]
    boards, steps = make_boards(Keys.open(), ids), itertools.count()

    def die_in_the_third_round(line):
        if peek(line)[0] == planning.STEP and next(steps) == 12:
            for board in boards[:dying]:
                board.dead = True

    with FakePort(boards) as port:
        port.before_line = die_in_the_third_round
        done = valleyfill("plan", scenario, "--port", port.url, "--out", tmp_path, status=3)
    assert f"{', '.join(ids[:dying])}: the board does not answer" in done.stderr
    assert f",{ids[0]}," in (tmp_path / "schedule.csv").read_text()


def test_a_port_with_no_usable_board_is_an_error(valleyfill, tmp_path):
    with FakePort(make_boards(Keys.ephemeral(), ["ev0001"])) as port:
        done = valleyfill("plan", EXAMPLES / "paper13", "--port", port.url, "--out", tmp_path, status=1)
    assert "ev0001: its key is not in" in done.stderr
