"""Which allowances are cut when the other load has risen."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from tests.metering.garage import MAIN_KW, garage
from valleyfill.grid.build import build_grid
from valleyfill.inputs.load import load_scenario
from valleyfill.live.cuts import Urgency, cut_allowances
from valleyfill.live.feeder_capacity import FeederCapacity
from valleyfill.live.power_range import PowerRange
from valleyfill.live.window_record import Allowances
from valleyfill.problem.feeder import Baseline

SLOTS = 4
PHASES = np.array([1, 1, 1, 3, 1, 1])  # the chargers are on L1, L2, L3, all three, L1 and L2
POWER = PowerRange(
    *(
        np.array(kw)[:, None]
        for kw in (1.38 * PHASES, [7.36] * 3 + [11.04, 7.36, 7.36], 0.23 * PHASES, 0 * PHASES)
    )
)
ALL = np.ones(6, dtype=bool)
TEN_AMPS = 2.3 * PHASES


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    return load_scenario(garage(tmp_path_factory.mktemp("garage"), forecast=[(0, 0)], slots=SLOTS))


def capacity_with(scenario, room_kw):
    """`room_kw` [phase] is what the main fuse has left for the cars."""
    head_kw = np.outer(MAIN_KW / 3 - np.asarray(room_kw), np.ones(SLOTS))
    grid = build_grid(replace(scenario, baseline=Baseline(np.zeros(SLOTS), {}, head_kw)))
    return FeederCapacity(grid, scenario.fleet.points_of(grid.points))


def cut(scenario, room_kw, kw=TEN_AMPS, *, heard=ALL, leases=(SLOTS,) * 6, fallback_kw=(0,) * 6, **cars):
    """The later a charger is in the fleet, the less urgent its car."""
    old = Allowances(np.outer(kw, np.ones(SLOTS)), np.array(leases), np.array(fallback_kw, dtype=float))
    urgency = replace(Urgency(7200.0 * np.arange(1, 7), ALL, ALL, np.full(6, 2), np.ones((6, 1))), **cars)
    return cut_allowances(capacity_with(scenario, room_kw), old, 1, heard, old.fallback_kw, urgency, POWER)


def test_only_the_least_urgent_car_on_the_broken_phase_is_cut(scenario):
    new = cut(scenario, [6.3, 9, 9])
    assert new.kw[:, 0] == approx(TEN_AMPS)
    assert approx(np.tile([2.3, 2.3, 2.3, 6.9, 1.61, 2.3], (3, 1))) == new.kw[:, 1:].T


def test_all_go_to_their_minimum_before_one_is_stopped(scenario):
    assert cut(scenario, [4.2, 9, 9]).kw[:, 1] == approx([1.38, 2.3, 2.3, 4.14, 1.38, 2.3])
    assert cut(scenario, [4.1, 9, 9]).kw[:, 1] == approx([2.3, 2.3, 2.3, 4.83, 0, 2.3])


def test_one_car_on_three_phases_is_stopped_in_place_of_several_on_one(scenario):
    assert np.flatnonzero(cut(scenario, [3, 3, 2]).kw[:, 1] == 0).tolist() == [3]


@pytest.mark.parametrize(
    ("cars", "stopped"),
    [
        ({"running": np.arange(6) != 0}, 0),
        ({"starts_left": np.array([1, 1, 1, 0, 0, 0])}, 0),
        ({"slack_s": np.array([9000, 0, 0, 99999, 60, 0.0])}, 3),
    ],
    ids=["it has not started", "the others have no start left", "another is pressed for time"],
)
def test_the_stop_falls_where_it_costs_least(scenario, cars, stopped):
    assert np.flatnonzero(cut(scenario, [4.1, 9, 9], **cars).kw[:, 1:].min(axis=1) == 0).tolist() == [stopped]


def test_an_unused_fallback_goes_first_and_its_lease_runs_on_at_zero(scenario):
    there = np.arange(6) != 0
    kw, leases, fallback_kw = [1.38, *TEN_AMPS[1:]], [0] + [SLOTS] * 5, [1.38] + [0] * 5
    new = cut(
        scenario, [5, 9, 9], kw, leases=leases, fallback_kw=fallback_kw, wants_energy=there, running=there
    )
    assert new.kw[:, 1:].max(axis=1) == approx([0, *TEN_AMPS[1:]])
    assert new.lease_slots[0] == SLOTS


@given(seed=st.integers(0, 2**32))
@settings(max_examples=40)
def test_a_cut_fits_raises_nothing_and_leaves_silent_boards_and_other_phases_alone(scenario, seed):
    random = np.random.default_rng(seed)
    room_kw, heard = random.uniform(-2, 14, 3), random.random(6) > 0.2
    kw = POWER.floor(random.uniform(0, 8, (6, 1)))[:, 0]
    new, capacity = cut(scenario, room_kw, kw, heard=heard), capacity_with(scenario, room_kw)
    share = capacity.grid.phase_share[:, scenario.fleet.points_of(capacity.grid.points)]
    assert (share @ new.kw[:, 1] <= np.maximum(room_kw, share @ (kw * ~heard)) + 2e-3).all()
    assert (new.kw <= kw[:, None]).all()
    assert new.kw == approx(POWER.floor(new.kw))
    spared = ~heard | ~share[share @ kw > room_kw].any(axis=0)
    assert new.kw[spared, 1] == approx(kw[spared])
