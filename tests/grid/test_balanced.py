import tracemalloc
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.grid.examples import grid_of, no_cars
from valleyfill.inputs.feeders.balanced import Branch, build_feeder
from valleyfill.problem.feeder import Rating

PATH = Path("feeder.csv")


def random_case(seed):
    """Lines in any order and direction, with switches, ratings and negative loads, and their path matrix."""
    random = np.random.default_rng(seed)
    count = int(random.integers(1, 25))
    parent = {node: int(random.integers(node)) for node in range(1, count + 1)}
    nodes = (1 + random.permutation(count)).tolist()
    ohm = (random.random(count) + 1j * random.random(count)) * (random.random(count) > 0.2)
    kva = random.uniform(-20, 80, count) + 1j * random.uniform(-10, 30, count)
    branches = [
        Branch(
            *map(str, random.permutation([node, parent[node]])), z, rating=Rating(900) if node % 2 else None
        )
        for node, z in zip(nodes, ohm, strict=True)
    ]
    feeder = build_feeder(PATH, branches, dict(zip(map(str, nodes), kva, strict=True)), 11, sources={"0": 1})
    on_path = np.zeros((count, count))  # [line, node]
    for column, node in enumerate(nodes):
        while node:
            on_path[nodes.index(node), column], node = 1, parent[node]
    buses = random.choice(count + 1, random.integers(0, 6)).astype(str)
    return feeder, buses, on_path, ohm, kva, random


@settings(max_examples=40)
@given(st.integers(0, 10_000))
def test_both_models_agree_with_dense_algebra(seed):
    feeder, buses, on_path, ohm, load_kva, random = random_case(seed)
    grid = grid_of(feeder, buses, (1, 0.4))
    kw = 50 * random.random((len(grid.points), 2))
    kva = np.outer(load_kva, (1, 0.4))
    for point, drawn in zip(grid.points, kw, strict=True):
        if point != "0":
            kva[feeder.index[point]] += drawn
    shared = on_path.T @ (ohm[:, None] * on_path)
    squared = 1 - 2 * (shared.conj() @ kva).real / 121e3
    ac = np.ones_like(kva)
    for _ in range(40):
        ac = 1 - shared @ (kva / ac).conj() / 121e3
    loading = (on_path @ kva.real)[list(feeder.ratings)] / 900

    rows = grid.rows(np.arange(len(grid.limits)))
    close = np.testing.assert_allclose
    close(grid.linear_headroom(kw), np.vstack([(squared - 0.95**2) / 1.9, 1 - loading]), atol=1e-12)
    close(grid.linear_headroom(kw), grid.linear_headroom(0 * kw) - rows @ kw, atol=1e-12)
    close(grid.headroom(kw), np.vstack([(abs(ac) ** 2 - 0.95**2) / 1.9, 1 - loading]), atol=1e-7)
    close(grid.flow(kw).voltage_pu, abs(ac), atol=1e-7)
    close(grid.flow(kw).loading, loading, atol=1e-12)
    close(grid.resistance_matrix(), shared.real, atol=1e-12)
    assert (grid.tree.parent < np.arange(len(grid.tree.buses))).all()
    assert [grid.tree.buses[limit.bus] for limit in grid.limits[: feeder.nodes]] == list(
        feeder.bus_names[:-1]
    )


@settings(max_examples=10)
@given(st.integers(0, 10_000))
def test_a_second_side_is_one_more_row_with_the_opposite_slope(seed):
    feeder, buses, *_, random = random_case(seed)
    grid = grid_of(feeder, buses, (1, -2), max_voltage_pu=1.05, limit_exports=True)
    kw = 50 * random.random((len(grid.points), 2))
    second = np.array([limit.needs_load for limit in grid.limits])
    flow, one_sided = grid.flow(kw), grid_of(feeder, buses, (1, -2)).flow(kw)
    rows = grid.rows(np.arange(len(grid.limits)))
    close = np.testing.assert_allclose
    assert len(grid.limits) == len(flow.voltage_pu) + len(flow.loading) == 2 * second.sum()
    assert (rows[second] <= 0).all()
    close(grid.linear_headroom(kw), grid.linear_headroom(0 * kw) - rows @ kw, atol=1e-12)
    close(
        grid.headroom(kw)[second],
        np.vstack([(1.05**2 - one_sided.voltage_pu**2) / 2.1, 1 + one_sided.loading]),
    )
    close(flow.headroom(grid.limits)[second], np.vstack([1.05 - one_sided.voltage_pu, 1 + one_sided.loading]))


def test_a_slot_without_a_solution_spoils_no_other():
    grid = grid_of(
        build_feeder(PATH, [Branch("s", "a", 1 + 1j)], {"a": 100}, 4, sources={"s": 1}), ["a"], (1, 1, 1)
    )
    kw = np.array([[0, 1e5, 0]])
    first, collapsed, last = grid.flow(kw).voltage_pu[0]
    assert collapsed == 0
    assert first == last == pytest.approx(0.99369, abs=1e-5)
    assert grid.headroom(kw)[0, 1] == grid.linear_headroom(kw)[0, 1] < 0


@settings(max_examples=10)
@given(st.integers(0, 10_000))
def test_only_slots_whose_load_has_changed_are_solved_again(seed):
    feeder, *_, random = random_case(seed)
    grid, fresh = (grid_of(feeder, ["1"], (1, 0.4, 0.7, 0.2)) for _ in range(2))
    kw = 50 * random.random((1, 4))
    kw[0, 3] = 1e9  # which may have no solution
    grid.headroom(kw)
    kw[0, 1] += 1
    with mock.patch.object(grid._power_flow, "_solve", wraps=grid._power_flow._solve) as solve:
        np.testing.assert_array_equal(grid.headroom(kw), fresh.headroom(kw))
        np.testing.assert_array_equal(grid.flow(kw).voltage_pu, fresh.flow(kw).voltage_pu)
    assert [len(call.args[0]) for call in solve.call_args_list] == [1]


def test_a_load_near_collapse_is_solved():
    """Through a resistance alone, V (1 - V) is the load in per unit."""
    grid = grid_of(build_feeder(PATH, [Branch("s", "a", 1)], {"a": 1e3 * 0.52 * 0.48}, 1, sources={"s": 1}))
    assert grid.flow(no_cars(grid)).voltage_pu.item() == pytest.approx(0.52, abs=1e-6)


def test_a_deep_chain_needs_no_node_by_node_matrix():
    count = 10_000
    feeder = build_feeder(
        PATH, [Branch(str(i), str(i + 1), 1e-3) for i in range(count)], {}, 10, sources={"0": 1}
    )
    tracemalloc.start()
    grid = grid_of(feeder, [str(count)], linear=True)
    used = grid.headroom(np.zeros((1, 1))) - grid.headroom(np.full((1, 1), 95.0))
    row = grid.rows(np.array([count - 1]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert used[-1, 0] == pytest.approx(0.01) == 95 * row.item()
    assert peak < count**2 / 4


def test_a_bus_with_its_own_curve_keeps_its_power_factor():
    branches = [Branch("s", "a", 1j), Branch("a", "b", 1j)]
    feeder = build_feeder(PATH, branches, {"a": 100 + 50j, "b": 10}, 4, sources={"s": 1})
    given = grid_of(feeder, factor=(2,), bus_kw={"a": np.array([40.0])})
    same = grid_of(build_feeder(PATH, branches, {"a": 40 + 20j, "b": 20}, 4, sources={"s": 1}))
    assert given.baseline_kw == [60]
    np.testing.assert_allclose(given.headroom(no_cars(given)), same.headroom(no_cars(same)))


@pytest.mark.parametrize(("unit", "bound", "kw"), [("kVA", 500, 400), ("A", 500 / (3**0.5 * 10), 400)])
def test_reactive_power_takes_its_share_of_a_rating(unit, bound, kw):
    feeder = build_feeder(
        PATH, [Branch("s", "a", 1e-3, rating=Rating(bound, unit))], {"a": 300j}, 10, sources={"s": 1}
    )
    grid, full = grid_of(feeder, ["a"]), np.array([[kw]])
    assert grid.flow(full).loading.item() == pytest.approx(1, abs=1e-4)
    assert grid.headroom(full)[1, 0] == pytest.approx(0, abs=1e-4)
    assert grid.linear_headroom(full)[1, 0] == pytest.approx(0, abs=1e-12)


def test_a_transformer_reads_the_same_from_either_end():
    kv, loads = {"hv": 10, "lv": 0.4}, {"lv": 200 + 50j}
    turns = 10 / (0.4 * 1.05)
    down = Branch("hv", "lv", 0.01 + 0.02j, ratio=1.05, rating=Rating(400, "A"))
    up = Branch("lv", "hv", down.ohm * turns**2, ratio=1 / 1.05, rating=Rating(400 / turns, "A"))
    one, other = (grid_of(build_feeder(PATH, [b], loads, kv, sources={"hv": 1.02})) for b in (down, up))
    np.testing.assert_allclose(one.headroom(no_cars(one)), other.headroom(no_cars(other)))
