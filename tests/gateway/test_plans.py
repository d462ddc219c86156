"""Plans through gateways that run in threads, with model chargers."""

import json
from dataclasses import replace

import numpy as np
import pytest

from tests.gateway.rig import Tap, ThreadGateway, kind_of, planners_behind, until
from valleyfill import Hardware, InputError, ValleyfillError, load_scenario, plan, save
from valleyfill.chargers.model.backend import ModelBackend
from valleyfill.chargers.model.planners import ModelPlanners
from valleyfill.chargers.planning import Action, Prices, Slices, Step


def assert_same(one, other):
    for name, value in vars(one).items():
        np.testing.assert_allclose(value, getattr(other, name), rtol=1e-5, atol=1e-4, err_msg=name)


@pytest.mark.parametrize("method", ["exact", "spmds", "uncontrolled"])
def test_a_method_cannot_tell_gateways_from_local_chargers(broker, start, paper13, method):
    for third in range(3):
        start(third)
    far = plan(paper13, method, hardware=Hardware(broker=broker.url), max_rounds=25)
    near = plan(paper13, method, max_rounds=25)
    assert len(far.outcome.history) == len(near.outcome.history)
    np.testing.assert_allclose(far.schedules.kw, near.schedules.kw, atol=0.01)


def test_a_restarted_gateway_is_brought_back_to_all_that_it_held(broker, start, paper13):
    """Its slices, lowered needs, chosen slots and the schedules set aside, whenever it restarts."""
    fleet = replace(paper13.fleet, min_kw=0.2 * paper13.fleet.max_kw)
    horizon, points, random = paper13.horizon, sorted(set(fleet.buses)), np.random.default_rng(7)
    gateways = [start(third) for third in range(3)]
    near = ModelPlanners(fleet, horizon, points)
    steps = [
        Step(0.3, bound=True),
        Step(30.0, action=Action.SHARE),
        Step(0.3, accept=True, relaxed=(0, 100), precise=True),
        Step(0.0, action=Action.TRIM, keep=True, relaxed=(0, 100)),
        Step(0.1, exponent=2, shrink=0.98, relaxed=(0, 0), bound=True),
    ]
    with planners_behind(broker.url, fleet, horizon, points) as far:
        assert_same(far.begin().sums, near.begin().sums)
        for number, step in enumerate(steps):
            if number % 2 == 0:
                rows = 1 + number
                slices = Slices(random.integers(0, 4, len(points)), random.random((len(points), rows)))
                far.set_slices(slices)
                near.set_slices(slices)
            prices = tuple(
                Prices(random.random(horizon.slots), random.random((rows, horizon.slots)) / 9) for _ in "abcd"
            )
            assert_same(far.update(step, prices), near.update(step, prices))
            gateways[number % 3].kill()
            gateways[number % 3] = start(number % 3)
        ours, theirs = far.finish(kept=True), near.finish(kept=True)
    order = [ours.ids.index(name) for name in theirs.ids]
    np.testing.assert_allclose(ours.kw[order], theirs.kw, atol=1e-6)
    assert ours.shortfall_kwh.sum() == pytest.approx(theirs.shortfall_kwh.sum()) != 0


def test_a_round_carries_sums_and_own_prices_however_many_cars_there_are(broker, own, paper13):
    fleet, horizon = paper13.fleet, paper13.horizon
    points = sorted(set(fleet.buses))
    here = np.flatnonzero(np.isin(fleet.points_of(points), [0, 1]))
    own(ThreadGateway(broker.url, ModelBackend([fleet.ids[i] for i in here])))
    tap = own(Tap(broker.url))
    for cars in (here[::10], here):
        with planners_behind(broker.url, fleet.select(cars), horizon, points) as chargers:
            chargers.begin()
            chargers.set_slices(Slices(np.arange(len(points)), np.zeros((len(points), 0))))
            chargers.update(Step(0.1), (Prices(np.arange(52.0), np.zeros((0, 52))),) * len(points))
    until(lambda: len(tap.of_kind("sums")) >= 2)
    for order, reply in zip(tap.of_kind("update"), tap.of_kind("sums"), strict=False):
        assert json.loads(order)["task"]["signal"]["shape"] == [2, 52]
        answer = json.loads(reply)["answer"]
        assert answer.keys() == {"kind", "kw", "free_kw", "change", "shortfall_kwh", "cheapest"}
        assert answer["kw"]["shape"] == answer["free_kw"]["shape"] == [2, 52]
        assert not any(name.encode() in order + reply for name in fleet.ids)


def test_boards_that_no_gateway_names_get_stand_ins_and_a_warning(broker, start, paper13, caplog):
    start(0)
    result = plan(paper13, hardware=Hardware(broker=f"{broker.url}?wait=2"))
    assert result.ok
    assert f"NO GATEWAY has named 333 of the 500 boards within 2 s: {paper13.fleet.ids[1]}" in caplog.text
    assert "333 of 500 chargers have no board, and models play them" in caplog.text


def test_a_gateway_may_join_after_the_plan_has_started(broker, own, start, paper13, caplog):
    start(0)
    start(1)
    late = []
    own(
        Tap(broker.url, on_message=lambda _, text: late or kind_of(text) != "roster" or late.append(start(2)))
    )
    assert plan(paper13, hardware=Hardware(broker=broker.url)).ok
    assert "3 gateways have 500 boards" in caplog.text


def test_a_gateway_on_another_topic_is_not_seen(broker, start, paper13):
    start(0)
    with pytest.raises(ValleyfillError, match=r"no gateway has joined mqtt://\S+/east/7 within 0.3 s"):
        plan(paper13, hardware=Hardware(broker=f"{broker.url}/east/7?wait=0.3"))


def test_gateways_of_another_fleet_are_bad_input(broker, own, paper13):
    own(ThreadGateway(broker.url, ModelBackend(["garage"])))
    with pytest.raises(InputError, match="The boards are garage"):
        plan(paper13, hardware=Hardware(broker=f"{broker.url}?wait=2"))


def test_a_board_that_two_gateways_name_is_planned_once(broker, own, paper13, alone, caplog):
    ids = paper13.fleet.ids
    own(ThreadGateway(broker.url, ModelBackend(ids[:300])))
    own(ThreadGateway(broker.url, ModelBackend(ids[299:])))
    result = plan(paper13, hardware=Hardware(broker=broker.url))
    np.testing.assert_allclose(result.schedules.kw, alone.schedules.kw, atol=0.01)
    assert f"names {ids[299]}, which another gateway has and keeps" in caplog.text


def test_town_through_twenty_gateways_passes_the_referee(broker, own, reference, referee, tmp_path):
    town = load_scenario(reference / "cases" / "town")
    for number in range(20):
        own(ThreadGateway(broker.url, ModelBackend(town.fleet.ids[number::20])))
    save(plan(town, hardware=Hardware(broker=broker.url)), tmp_path / "out")
    referee("town", tmp_path / "out")
