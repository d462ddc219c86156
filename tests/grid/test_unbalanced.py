import numpy as np
import pytest

from tests.grid.examples import REGULATED, STREET, grid_of, no_cars, read_model

SPLIT_PHASE = """
New Circuit.homes basekv=12.47
New Line.mv bus1=sourcebus bus2=pole length=3
New Transformer.ct phases=1 windings=3 buses=[pole.2 x.1.0 x.0.2] kvs=[7.2 .12 .12] kvas=[25 25 25]
~ xhl=2 xht=2 xlt=1.4
New Line.drop bus1=x.1.2 bus2=home.1.2 phases=2 r1=0.02 x1=0.005 r0=0.03 x0=0.01 length=1
New Load.home bus1=home.1.2 phases=2 kv=0.208 kw=6
New Transformer.dd buses=[pole shop] conns=[delta delta] kvs=[12.47 0.48] kvas=[150 150]
New Load.shop bus1=shop conn=delta kv=0.48 kw=50
"""
MESHED = STREET + "New Line.tie bus1=a bus2=c linecode=cable length=0.3\n"


@pytest.mark.parametrize(
    ("text", "buses"),
    [
        (STREET, ["c.1", "c.3", "d", "b", "c.2.3"]),
        (MESHED, ["c.1", "b.2"]),
        (SPLIT_PHASE, ["home", "home.2", "shop", "shop.1.3"]),
        (REGULATED, ["far.1", "far"]),
    ],
    ids=["street", "meshed", "split phase and delta", "regulated"],
)
@pytest.mark.parametrize("sides", [{}, {"max_voltage_pu": 1.05, "limit_exports": True}], ids=["one", "two"])
def test_rows_are_the_slope_of_the_power_flow(tmp_path, text, buses, sides):
    grid = grid_of(read_model(tmp_path, text, ratings=True), buses, **sides)
    rows, idle = grid.rows(np.arange(len(grid.limits))), no_cars(grid)
    voltage = np.array([limit.kind == "voltage" for limit in grid.limits])
    step_kw = 1e-3 * grid.baseline_kw[0]
    for point in range(len(grid.points)):
        kw = idle.copy()
        kw[point] = step_kw
        slope = (grid.headroom(idle) - grid.headroom(kw))[:, 0] / step_kw
        for kind in (voltage, ~voltage):
            np.testing.assert_allclose(rows[kind, point], slope[kind], atol=0.01 * abs(slope[kind]).max())
        np.testing.assert_allclose(
            grid.linear_headroom(kw), grid.linear_headroom(idle) - rows @ kw, atol=1e-8
        )


def test_a_charger_draws_on_its_own_phase(tmp_path):
    grid = grid_of(read_model(tmp_path, STREET), ["c.3"])
    drop = dict(zip((limit.name for limit in grid.limits), grid.rows(np.arange(6))[:, 0], strict=True))
    assert set(drop) == {"bus b.1", "bus b.2", "bus b.3", "bus c.1", "bus c.3", "bus d.2"}
    assert drop["bus c.3"] > drop["bus b.3"] > 0 > drop["bus c.1"]


def test_a_charger_is_a_load_of_constant_power(tmp_path):
    charged = grid_of(read_model(tmp_path, STREET), ["c.1"], (0.5,))
    car = "New Load.car bus1=c.1 phases=1 kv=0.23 kw=11 pf=1 vminpu=0.5 status=fixed"
    loaded = grid_of(read_model(tmp_path, STREET + car), [], (0.5,))
    expected = loaded.flow(no_cars(loaded)).voltage_pu
    np.testing.assert_allclose(charged.flow(np.array([[11.0]])).voltage_pu, expected, atol=1e-7)


def test_ratings_are_the_current_in_each_phase_whichever_way_a_line_is_drawn(tmp_path):
    grid = grid_of(read_model(tmp_path, STREET, ratings=True), ["c.3"])
    flow = grid.flow(np.array([[10.0]]))
    values = np.vstack([flow.voltage_pu, flow.loading])[:, 0]
    value = dict(zip((limit.name for limit in grid.limits), values, strict=True))
    assert value["line bc at c.3"] == pytest.approx(10e3 / (value["bus c.3"] * 400 / 3**0.5) / 120, rel=1e-4)


def test_a_bus_with_its_own_curve_ignores_the_factor(tmp_path):
    curves = {"c.1": np.array([9.0]), "c.3": np.array([2.0])}
    given = grid_of(read_model(tmp_path, STREET), ["c.3"], (0.5,), bus_kw=curves)
    text = STREET + "Load.one.kw=9\nLoad.two.kw=2\nLoad.three.kw=10\n"
    same = grid_of(read_model(tmp_path, text), ["c.3"])
    assert given.baseline_kw == [23]
    np.testing.assert_allclose(given.headroom(np.zeros((1, 1))), same.headroom(np.full((1, 1), 2)), atol=1e-7)


def test_a_slot_without_a_solution_spoils_no_other(tmp_path):
    grid = grid_of(read_model(tmp_path, STREET), ["c.1"], (1, 1, 1))
    kw = np.array([[3.0, 5e3, 3.0]])
    lowest, headroom = grid.flow(kw).voltage_pu.min(axis=0), grid.headroom(kw)
    assert lowest[1] < 0.5
    assert lowest[0] == pytest.approx(lowest[2], abs=1e-7)
    assert np.isfinite(headroom).all()
    assert headroom[:, 1].min() < -0.3


def regulated(tmp_path, min_pu):
    return grid_of(read_model(tmp_path, REGULATED), ["far"], (1, 0.3, 0.6, 1.2, 0.2), min_pu=min_pu)


def flow_headroom(grid, kw):
    min_pu = grid.limits[0].lower
    return (grid.flow(kw).voltage_pu ** 2 - min_pu**2) / (2 * min_pu)


def test_without_cars_fixed_taps_agree_with_controlled_ones(tmp_path):
    grid = regulated(tmp_path, 0.95)
    before = grid.flow(no_cars(grid)).voltage_pu
    grid.flow(no_cars(grid) + 2000)
    np.testing.assert_allclose(grid.headroom(no_cars(grid)), flow_headroom(grid, no_cars(grid)), atol=1e-7)
    np.testing.assert_allclose(grid.flow(no_cars(grid)).voltage_pu, before, atol=1e-7)
    assert not grid.settle(no_cars(grid))


def test_settling_finds_the_room_that_a_regulator_makes(tmp_path):
    grid = regulated(tmp_path, 0.96)
    kw = no_cars(grid) + 1200
    assert grid.headroom(kw).min() < 0 < flow_headroom(grid, kw).min()
    assert grid.settle(kw)
    np.testing.assert_allclose(grid.headroom(kw), flow_headroom(grid, kw), atol=1e-7)
    assert not grid.settle(kw)


@pytest.mark.parametrize("min_pu", [0.985, 0.992, 0.996])
def test_a_plan_that_fills_all_headroom_holds_once_settled(tmp_path, min_pu):
    grid = regulated(tmp_path, min_pu)
    floor = grid.headroom(no_cars(grid)).clip(max=0)
    slope = grid.rows(np.arange(len(grid.limits)))
    for _ in range(12):
        kw = no_cars(grid)
        for _ in range(12):
            kw = (kw + 0.8 * ((grid.headroom(kw) - floor) / slope).min(axis=0)).clip(0, 3000)
        if not grid.settle(kw):
            break
        assert (grid.headroom(no_cars(grid)) >= floor - 1e-7).all()
    else:
        pytest.fail("the taps never settled")
    assert kw.any()
    assert (flow_headroom(grid, kw) >= floor - 1e-4).all()
