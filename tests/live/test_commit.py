"""Whatever is lost, and whenever the coordinator dies, the boards hold no more than the feeder carries."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.live.street import BUSES, car, street
from valleyfill.chargers.requests import Acknowledged, Lower
from valleyfill.grid.build import build_grid
from valleyfill.inputs.load import load_scenario
from valleyfill.live.allocation import Allocator
from valleyfill.live.commit import commit_allowances
from valleyfill.live.feeder_capacity import FeederCapacity
from valleyfill.live.journal import open_journal
from valleyfill.live.power_range import PowerRange
from valleyfill.live.rounding import Demand
from valleyfill.live.site import Site
from valleyfill.live.window_record import WindowRecord

BOARDS = 9


class Killed(Exception):
    pass


class FlakyBackend:
    """Chargers that miss requests, or obey them unheard. `check` runs after each one that is obeyed."""

    def __init__(self, ids, slots, random, check):
        self.kw, self.fallback_kw = np.zeros((BOARDS, slots)), np.zeros(BOARDS)
        self.ids, self._random, self._check = ids, random, check

    def send(self, requests):
        names, luck = list(requests), self._random.random(len(requests))
        for row in self._random.permutation(len(names)):
            if self._random.random() < 0.02:
                raise Killed
            if luck[row] > 0.1:
                self._obey(self.ids.index(names[row]), requests[names[row]])
        return {name: Acknowledged() for name, own in zip(names, luck, strict=True) if own > 0.2}

    def _obey(self, i, request):
        merge = np.minimum if isinstance(request, Lower) else lambda old, new: new
        first, fallback_kw = request.first_slot, request.fallback_w / 1000
        leased = first + np.arange(len(request.schedule_w)) < request.lease_slots
        new_kw = np.where(leased, np.array(request.schedule_w) / 1000, fallback_kw)
        self.kw[i, first:] = merge(self.kw[i, first:], new_kw)
        self.fallback_kw[i] = merge(self.fallback_kw[i], fallback_kw)
        self._check()


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    cars = [car(f"ev{i}", BUSES[i % 3]) for i in range(BOARDS)]
    return load_scenario(street(tmp_path_factory.mktemp("street"), cars, limit_kw=55))


def demand_of(plan_kw, min_kw=0.0, step_kw=0.001):
    """Cars that are there all night, and need what was planned."""
    ones = np.ones((BOARDS, 1))
    starts, running, spare_kw = np.full(BOARDS, 4), np.zeros(BOARDS, dtype=bool), np.zeros(BOARDS)
    demand = Demand(plan_kw, plan_kw.sum(axis=1), np.ones_like(plan_kw), starts, running, spare_kw)
    return demand, PowerRange(min_kw * ones, 7.4 * ones, step_kw * ones, 0 * ones)


@given(seed=st.integers(0, 2**32))
@settings(max_examples=10)
def test_limits_hold_at_every_moment_of_every_commit(scenario, tmp_path_factory, seed):
    random, night, grid = np.random.default_rng(seed), scenario.horizon, build_grid(scenario)
    boards = FlakyBackend(scenario.fleet.ids, night.slots, random, lambda: check())
    site = Site(scenario.fleet, grid.points, boards)
    site.kw_per_amp = np.full(BOARDS, 0.23)
    capacity = FeederCapacity(grid, site.point)
    allocator, everyone = Allocator(capacity, capacity, site), np.ones(BOARDS, dtype=bool)

    def check():
        for kw in boards.kw, np.outer(boards.fallback_kw, np.ones(night.slots)):
            assert grid.headroom(capacity.at_points(kw)).min() > -1e-4

    unsure = everyone
    with open_journal(tmp_path_factory.mktemp("out"), durable=False) as journal:
        for first in range(6):
            record = WindowRecord(journal, site.ids, night)
            old, plan_kw = record.allowances, random.uniform(-7, 7.4, boards.kw.shape).clip(min=0)
            plan_kw *= np.arange(night.slots) < random.integers(0, 13, (BOARDS, 1))

            def allocate(heard, old=old, plan_kw=plan_kw, first=first):
                steps = (1.38, 0.23) if seed % 2 else ()
                return allocator.from_plan(old, first, heard, 1.0 * heard, *demand_of(plan_kw, *steps))

            heard, was_unsure, unsure = random.random(BOARDS) > 0.2, unsure, everyone
            with suppress(Killed):
                unsure = ~commit_allowances(site, record, first, heard, was_unsure, ~everyone, allocate)
            reserved = WindowRecord(journal, site.ids, night).allowances
            assert (boards.kw <= reserved.kw + 1e-9)[:, first:].all()
            assert (boards.fallback_kw <= reserved.fallback_kw).all()
            assert np.array_equal(boards.kw[~unsure, first:], reserved.kw[~unsure, first:])


def test_a_plan_that_breaks_a_limit_is_cut_no_more_than_it_must_be(scenario):
    grid = build_grid(scenario)
    capacity = FeederCapacity(grid, scenario.fleet.points_of(grid.points))
    kw = np.full((BOARDS, 12), 5.0)
    kw[:, 5] = 0.5
    trimmed = capacity.trim(kw, np.ones_like(kw), 0 * kw)
    assert grid.headroom(capacity.at_points(trimmed)).min() > -1e-4
    assert (trimmed[:, 5] == 0.5).all()
    assert not np.delete(capacity.fits(1.3 * trimmed + 0.2, np.ones_like(kw), 0 * kw), 5).any()


def test_a_cut_below_the_minimum_stops_a_few_cars_and_not_all(scenario, tmp_path):
    """A board pauses its car when it is allowed less than the minimum, so no such allowance is counted on."""
    grid = build_grid(scenario)
    site = Site(scenario.fleet, grid.points, backend=None)
    capacity = FeederCapacity(grid, site.point)
    allocator, everyone = Allocator(capacity, capacity, site), np.ones(BOARDS, dtype=bool)
    with open_journal(tmp_path, durable=False) as journal:
        old = WindowRecord(journal, site.ids, scenario.horizon).allowances
    kw = allocator.from_plan(old, 0, everyone, 1.0 * everyone, *demand_of(old.kw + 1.5, 1.38, 0.23)).kw
    assert sorted(kw[:, 0]) == [0] * 2 + [1.38] * 6 + [1.61]  # the line has 10 kW left
