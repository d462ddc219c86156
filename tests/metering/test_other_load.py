"""The other load is found from readings and polls that are out of step, or the reading is refused."""

import numpy as np
import pytest
from pytest import approx

from tests.metering.garage import PHASE_KW_PER_AMP, garage, statuses
from valleyfill.grid.build import build_grid
from valleyfill.inputs.load import load_scenario
from valleyfill.live.metering.charger_draw import ChargerDraws
from valleyfill.live.metering.head import FeederHead
from valleyfill.live.metering.other_load import LoadEstimator
from valleyfill.meters.base import Reading

OTHER_KW = np.array([5.0, 3, 4])
IDLE, BUSY = np.zeros(6), np.array([7, 7, 7, 9, 0, 0.0])
BUSY_KW = np.full(3, 10.0)  # on each phase


@pytest.fixture(scope="module")
def head(tmp_path_factory):
    scenario = load_scenario(garage(tmp_path_factory.mktemp("garage"), forecast=[(0, 10)]))
    return FeederHead(scenario, build_grid(scenario))


class Bench:
    def __init__(self, head, generates=False):
        self.draws, self.now_s = ChargerDraws(), 0.0
        self.estimator = LoadEstimator(head, self.draws, lambda _: np.full(3, 10 / 3), generates=generates)

    def poll(self, kw, draw_kw, allowed_kw=None, *, amps=(), age_s=0.0, after_s=2, times=1, **status):
        """Returns the other load that control would go by."""
        for _ in range(times):
            self.now_s += after_s
            polled = statuses(6, draw_kw=draw_kw, **status)
            self.draws.add_poll(polled, draw_kw if allowed_kw is None else allowed_kw, self.now_s)
            self.estimator.add(Reading(tuple(kw), age_s, tuple(amps)), self.now_s)
            self.estimator.settle(polled.estimated)
        load = self.estimator.provisional() or self.estimator.settled
        return load and load.kw


@pytest.mark.parametrize("interval_s", [2, 10, 60])
@pytest.mark.parametrize("seed", range(2))
def test_cars_that_start_and_stop_are_no_surprise_and_hide_no_step(head, interval_s, seed):
    """Allowances change every five minutes. Cars follow a rise after 17 s and a fall after 3 s, or unplug."""
    random, bench = np.random.default_rng(seed), Bench(head)
    allowed_kw = random.choice([0, 1.4, 4, 7], (6, 6))  # [period, charger]
    allowed_kw[0], leave_s = 0, random.uniform(300, 2400, 6)
    board_lag_s, step_s = random.uniform(0, 1.5), random.uniform(1000, 1500)

    def cars_kw(time_s):
        kw = np.minimum(*(allowed_kw[max(int(time_s - late_s) // 300, 0)] for late_s in (3, 17)))
        return kw * (time_s < leave_s)

    for now_s in range(interval_s, 1800, interval_s):
        age_s = random.uniform(0, 1)
        read_s = now_s - age_s - random.uniform(0, 2)
        kw = (
            OTHER_KW
            + 8 * (read_s >= step_s)
            + head.charger_share @ cars_kw(read_s)
            + random.normal(0, 0.005, 3)
        )
        found_kw = bench.poll(
            kw,
            cars_kw(now_s - board_lag_s),
            allowed_kw[now_s // 300],
            age_s=age_s,
            after_s=interval_s,
            wants_energy=now_s - board_lag_s < leave_s,
        )
        assert bench.estimator.doubt is None
        assert (found_kw < OTHER_KW + 8 * (now_s >= step_s) + 0.05).all(), now_s
        assert (found_kw > OTHER_KW + 8 * (now_s >= step_s + 12 + 2 * interval_s) - 0.05).all(), now_s


def test_a_step_among_steady_cars_shows_at_the_first_poll(head):
    bench = Bench(head)
    bench.poll(OTHER_KW + BUSY_KW, BUSY, times=5)
    assert bench.poll(OTHER_KW + BUSY_KW + [0, 6, 0], BUSY) == approx([5, 9, 4])


def test_cars_that_start_just_after_the_first_reading_are_no_surprise(head):
    bench = Bench(head)
    bench.poll(OTHER_KW, IDLE)
    assert bench.poll(OTHER_KW + BUSY_KW, BUSY, after_s=0.5) == approx(OTHER_KW)


def test_an_allowance_that_is_not_drawn_hides_no_load(head):
    bench = Bench(head)
    bench.poll(OTHER_KW, IDLE, BUSY, times=5)
    assert bench.poll(OTHER_KW + 6, IDLE, BUSY, times=2) == approx(OTHER_KW + 6)


def test_a_silent_board_may_draw_anything_up_to_its_allowance(head):
    bench, heard = Bench(head), np.arange(6) > 0
    bench.poll(OTHER_KW + BUSY_KW, BUSY, times=5)
    for own_kw, other_kw in (7, 5), (0, 5), (7, 5), (9, 7):
        kw = OTHER_KW + BUSY_KW + [own_kw - 7, 0, 0]
        assert bench.poll(kw, BUSY * heard, BUSY, heard=heard, times=6) == approx([other_kw, 3, 4])


def test_one_total_is_shared_evenly_and_currents_count_on_a_fuse(head):
    assert Bench(head).poll([12 + 30], BUSY, times=3) == approx([4, 4, 4])
    amps = (OTHER_KW / 0.8 + BUSY_KW) / PHASE_KW_PER_AMP
    assert Bench(head).poll(OTHER_KW + BUSY_KW, BUSY, amps=amps, times=3) == approx(OTHER_KW / 0.8)


@pytest.mark.parametrize(
    ("kw", "amps", "words"),
    [
        (1000 * (OTHER_KW + BUSY_KW), (), "far more than the feeder can carry"),
        ((OTHER_KW + BUSY_KW) / 1000, (), "next to nothing"),
        (np.zeros(3), (), "next to nothing"),
        (-OTHER_KW - BUSY_KW, (), "less than the chargers alone draw"),
        ([15, -13, 14], (65, 56, 61), "less than the chargers alone draw"),
        ([6, 6, 6], (), "less than the chargers alone draw"),
        (OTHER_KW + BUSY_KW, (6.5, 5.6, 6.1), "currents that are too low"),
    ],
)
def test_an_impossible_reading_leaves_the_last_estimate(head, kw, amps, words):
    bench = Bench(head)
    bench.poll(OTHER_KW + BUSY_KW, BUSY, times=5)
    assert bench.poll(kw, BUSY, amps=amps, times=3) == approx(OTHER_KW)
    assert words in bench.estimator.doubt
    assert bench.poll(OTHER_KW + BUSY_KW + 1, BUSY, times=3) == approx(OTHER_KW + 1)
    assert bench.estimator.doubt is None


def test_a_meter_that_read_too_low_is_not_believed_just_because_the_cars_have_stopped(head):
    bench = Bench(head)
    bench.poll((OTHER_KW + BUSY_KW) / 2, BUSY, times=5)
    bench.poll(OTHER_KW / 2, IDLE, times=20)
    assert "less than the chargers" in bench.estimator.doubt


def test_a_site_that_generates_may_export(head):
    bench = Bench(head, generates=True)
    assert bench.poll([-5, 0, 2], BUSY, amps=np.array([5, 0, 2]) / PHASE_KW_PER_AMP, times=3) == approx(
        [-15, -10, -8]
    )
    assert bench.estimator.doubt is None


def test_a_reading_that_stays_while_the_cars_stop_is_frozen_and_no_surprise(head):
    bench = Bench(head)
    bench.poll(OTHER_KW + BUSY_KW, BUSY, times=100)
    for _ in range(7):  # as from a meter that has a new value every ten seconds
        assert bench.poll(OTHER_KW + BUSY_KW, IDLE) == approx(OTHER_KW)
        assert bench.estimator.doubt is None
    assert bench.poll(OTHER_KW + BUSY_KW, IDLE, times=10) == approx(OTHER_KW)
    assert "frozen" in bench.estimator.doubt
    bench.poll(OTHER_KW + BUSY_KW, BUSY, times=10)
    assert "frozen" in bench.estimator.doubt
    bench.poll(OTHER_KW + BUSY_KW + 0.01, BUSY, times=2)
    assert bench.estimator.doubt is None


def test_a_reading_that_loses_its_noise_is_frozen_though_no_car_changes(head):
    bench = Bench(head)
    for watts in range(40):
        bench.poll(OTHER_KW + watts / 1000, IDLE)
    bench.poll(OTHER_KW, IDLE, times=55)
    assert bench.estimator.doubt is None
    bench.poll(OTHER_KW, IDLE, times=10)
    assert "frozen" in bench.estimator.doubt
