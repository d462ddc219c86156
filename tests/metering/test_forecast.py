"""How measurements correct the forecast, and where in the feeder the difference is taken to be."""

from dataclasses import replace
from datetime import UTC
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pytest import approx

from tests.live.street import car, street
from tests.metering.garage import PHASE_KW_PER_AMP, START, garage
from valleyfill.grid.build import build_grid
from valleyfill.inputs.load import load_scenario
from valleyfill.live.metering.adjusted_grid import AdjustedGrid
from valleyfill.live.metering.forecast import DailyShape, MeasuredLoad, RecentLoad
from valleyfill.live.metering.head import FeederHead
from valleyfill.live.metering.history import MeasuredSlot
from valleyfill.problem.horizon import Horizon

THURSDAY_S, DAY_S, ONES = START.replace(tzinfo=UTC).timestamp(), 86400, np.ones(3)
WINDOW = Horizon(THURSDAY_S, ZoneInfo("UTC"), 96, 900)
NO_SHAPE = DailyShape(WINDOW, [], is_guess=False)


def correction_kw(loads, now_s):
    """[slot] Of L1, after these (seconds, kW) under a forecast of 10 kW on each phase."""
    recent = RecentLoad(size_kw=300)
    for time_s, kw in loads:
        recent.add(MeasuredLoad(THURSDAY_S + time_s, kw * ONES, 10 * ONES))
    return recent.correction_kw(WINDOW, NO_SHAPE, THURSDAY_S + now_s)[0]


def test_an_error_persists_and_then_fades_and_a_lack_fades_sooner():
    excess_kw, lack_kw = correction_kw([(0, 14)], 0), correction_kw([(0, 6)], 0)
    assert excess_kw[:3] == approx(4)
    assert lack_kw[:3] == approx(-4)
    assert [excess_kw[10], lack_kw[6]] == approx([4 / np.e, -4 / np.e])
    assert excess_kw[-1] == approx(0, abs=1e-3)


def test_a_peak_is_held_for_five_minutes_and_only_noise_gets_a_margin():
    loads = [(0, 20), (100, 10)]
    assert [correction_kw(loads, now_s)[0] for now_s in (399, 401)] == approx([10, 0])
    assert correction_kw([(0, 10), (2, 12), (4, 10)], 4)[0] == approx(3)


def test_a_load_that_comes_back_and_stops_cars_again_is_held_from_one_peak_to_the_next():
    recent = RecentLoad(size_kw=300)
    for minute, kw in (0, 10), (1, 30), (3, 10), (21, 30):
        recent.add(MeasuredLoad(THURSDAY_S + 60 * minute, kw * ONES, 10 * ONES))
        if kw == 30:
            recent.note_stops(10 * ONES, THURSDAY_S + 60 * minute)
        if minute == 3:
            assert recent.peak_kw(THURSDAY_S + 600)[0] == 10
    recent.add(MeasuredLoad(THURSDAY_S + 60 * 23, 10 * ONES, 10 * ONES))
    assert [recent.peak_kw(THURSDAY_S + 60 * minute)[0] for minute in (41, 61)] == [30, 10]


@pytest.mark.parametrize(
    ("errors_kw", "is_guess", "at_that_time", "at_another"),
    [
        ([8], False, 4, 0),
        ([0, 8], False, 0, 0),
        ([8, 8], False, 8, 0),
        ([8], True, 8, 8),
        ([2, 3, 9, 50], True, 3, 2),
    ],
)
def test_earlier_days_teach_the_daily_shape(errors_kw, is_guess, at_that_time, at_another):
    """The errors are those of one time of day, from yesterday back. The fourth is a Sunday's."""
    slots = [
        MeasuredSlot(THURSDAY_S - DAY_S * days, 900, 10 * ONES, (10 + kw) * ONES, 99 * ONES)
        for days, kw in enumerate(errors_kw, 1)
    ]
    shape = DailyShape(WINDOW, slots[::-1], is_guess=is_guess)
    assert [shape.error_kw(THURSDAY_S + after_s)[0] for after_s in (0, 900)] == [at_that_time, at_another]


def grid_under(folder, other_kw, *, is_guess=False):
    scenario = load_scenario(folder)
    head = FeederHead(scenario, build_grid(scenario))
    other_kw = np.outer(other_kw, np.ones(scenario.horizon.slots))
    return build_grid(replace(scenario, baseline=head.safest(scenario.baseline, other_kw, is_guess=is_guess)))


@pytest.mark.parametrize(
    ("other_kw", "east_kw"),
    [([4, 3, 2], 4), ([9, 3, 2], 5.4), ([1, 1, 1], 2)],
    ids=["a little", "much", "less"],
)
def test_a_board_with_other_load_may_have_the_excess_and_never_the_lack(tmp_path, other_kw, east_kw):
    feeder = "from,to,limit_a,load_kw\ngrid,main,63,8\nmain,east,50,2\nmain,west,50,0\n"
    grid = grid_under(garage(tmp_path, forecast=[(0, 10)], feeder=feeder), other_kw)
    amps = grid.current_a(grid.flow(np.zeros((6, 12))))[:, :, 0]
    kw = dict(zip(grid.tree.buses[1:], amps * PHASE_KW_PER_AMP, strict=True))
    assert [*kw["main"], *kw["east"], *kw["west"]] == approx([*other_kw, *[east_kw / 3] * 3, 0, 0, 0])


def test_on_a_line_an_excess_lowers_the_voltages_and_a_lack_relieves_only_the_head(tmp_path):
    folder, no_cars = street(tmp_path, [car("ev")], factors=[1] * 12), np.zeros((1, 12))
    as_forecast, more, less = (grid_under(folder, kw / 3 * ONES) for kw in (45, 60, 30))
    assert more.baseline_kw == approx(60)
    assert (more.headroom(no_cars) < as_forecast.headroom(no_cars)).all()
    gained = (AdjustedGrid(less, np.full(12, 30), None).headroom(no_cars) - as_forecast.headroom(no_cars))[
        :, 0
    ]
    assert gained == approx([0, 0, 0, 15 / 70])
    assert grid_under(folder, 10 * ONES, is_guess=True).baseline_kw == approx(30)
