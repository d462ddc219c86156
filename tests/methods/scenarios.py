"""Seeded random scenarios, built without files."""

from dataclasses import replace
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from valleyfill.files import EXAMPLES
from valleyfill.grid.build import build_grid
from valleyfill.inputs.feeders.balanced import Branch, build_feeder
from valleyfill.inputs.load import load_scenario
from valleyfill.inputs.scenario import Scenario
from valleyfill.inputs.settings import BaselineSettings
from valleyfill.methods.paper.spmds import SpmdsParameters
from valleyfill.problem.feeder import Baseline, Rating
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon

START_S = 1_768_500_000.0


def scenario_of(branches, loads, fleet, factor, min_voltage_pu=0.5, model="lindistflow"):
    horizon = Horizon(START_S, ZoneInfo("UTC"), len(factor), 1800.0)
    feeder = build_feeder(Path("feeder.csv"), branches, loads, 4.16, sources={"0": 1.0})
    baseline = Baseline(np.asarray(factor, dtype=float), {})
    return Scenario(
        horizon=horizon,
        feeder=feeder,
        baseline=baseline,
        fleet=fleet,
        min_voltage_pu=min_voltage_pu,
        model=model,
        path=Path("scenario.toml"),
        curve=BaselineSettings(file="baseline.csv"),
        spmds=SpmdsParameters((), alpha=None, beta=None, tau_primal=0.98, tau_dual=0.98, tolerance=None),
    )


def fleet_of(buses, arrival, departure, energy_kwh, max_kw, min_kw=0.0):
    """One stay at each charger. Times are in slots of half an hour."""
    count = len(buses)

    def each(values):
        return np.broadcast_to(np.asarray(values, dtype=float), count).copy()

    return Fleet(
        ids=tuple(f"car{i}" for i in range(count)),
        buses=tuple(map(str, buses)),
        charger=np.arange(count),
        arrival_s=START_S + 1800 * each(arrival),
        departure_s=START_S + 1800 * each(departure),
        energy_kwh=each(energy_kwh),
        efficiency=each(1),
        max_kw=each(max_kw),
        min_kw=each(min_kw),
    )


def valley(slots):
    return 1 - 0.5 * np.sin(np.pi * np.linspace(0, 1, slots) ** 1.2) ** 2


def crowded_scenario(seed, min_voltage_pu, *, come_and_go=False):
    """The 13-bus example with 200 cars that need so much that some of their stays are only just enough."""
    scenario, rng = load_scenario(EXAMPLES / "paper13"), np.random.default_rng(seed)
    fleet = scenario.fleet.select(rng.permutation(500)[:200])
    fleet = replace(fleet, energy_kwh=rng.uniform(32, 104, 200))
    if come_and_go:
        fleet = replace(
            fleet,
            arrival_s=fleet.arrival_s + 900 * rng.normal(4, 6, 200).round().clip(min=0),
            departure_s=fleet.departure_s - 900 * rng.normal(6, 4, 200).round().clip(min=0),
            energy_kwh=rng.uniform(12, 39, 200),
            max_kw=rng.choice([3.7, 7.4, 11], 200),
        )
    return replace(scenario, fleet=fleet, min_voltage_pu=min_voltage_pu)


def random_scenario(seed, room, *, cars=None, nodes=None, slots=24, min_kw=0.0, rated=0, model="lindistflow"):
    """`room` places the limits: at 0 the baseline just fits, and at 1 so does charging at an even rate.

    Some lines are switches, some loads are negative, and some stays are awkward: no need, one slot long, or
    exactly filled by the need.
    """
    rng = np.random.default_rng(seed)
    nodes = int(rng.choice([3, 10, 30])) if nodes is None else nodes
    cars = int(rng.choice([2, 8, 30, 90])) if cars is None else cars
    parents = [int(rng.integers(max(0, node - 5), node)) for node in range(1, nodes + 1)]
    kw = rng.uniform(-0.2, 1, nodes)
    kw[0] = 1
    kw *= max(cars, 1) * rng.uniform(2, 6) / np.abs(kw).sum()
    ohm = rng.uniform(0.2, 1, nodes) * np.append(True, rng.random(nodes - 1) > 0.15)
    ohm *= 600 / (np.abs(kw).sum() * nodes**0.6)

    arrival, departure = rng.uniform(-0.2, 0.4, cars) * slots, rng.uniform(0.7, 1.2, cars) * slots
    energy, max_kw = rng.uniform(5, 30, cars), rng.choice([3.7, 7.4, 11], cars)
    kind = rng.integers(20, size=cars)
    energy[kind == 0] = 0
    arrival[kind == 1], departure[kind == 1] = slots // 2, slots // 2 + 1
    arrival[kind == 2], departure[kind == 2] = slots // 3, slots // 3 + 3.5
    energy[kind == 2] = 1.75 * max_kw[kind == 2]
    fleet = fleet_of(rng.integers(1, nodes + 1, cars), arrival, departure, energy, max_kw, min_kw)
    factor = valley(slots) + rng.normal(0, 0.01, slots)
    loads = {str(node + 1): complex(kw[node], 0.2 * kw[node]) for node in range(nodes)}
    rated_nodes = rng.permutation(nodes)[:rated]

    def build(ratings, **options):
        branches = [
            Branch(str(parent), str(node + 1), complex(ohm[node], ohm[node]), rating=ratings.get(node))
            for node, parent in enumerate(parents)
        ]
        return scenario_of(branches, loads, fleet, factor, model=model, **options)

    placeholder = build({int(node): Rating(1.0) for node in rated_nodes})
    grid = build_grid(placeholder)
    cap = fleet.plugged(placeholder.horizon) * fleet.max_kw[:, None]
    even = np.zeros((len(grid.points), slots))
    share = 2 * fleet.need_kwh(placeholder.horizon) / cap.sum(axis=1).clip(min=1e-9)
    np.add.at(even, fleet.points_of(grid.points), cap * share[:, None])
    idle, busy = grid.headroom(0 * even).min(axis=1), grid.headroom(even).min(axis=1)
    lowest = idle[:nodes].min() + room * (busy[:nodes].min() - idle[:nodes].min())
    carried = (1 - (idle + room * (busy - idle))[nodes:]).clip(min=1)
    ratings = {node: Rating(float(kw)) for node, kw in zip(placeholder.feeder.ratings, carried, strict=True)}
    return replace(build(ratings), min_voltage_pu=float(np.sqrt(0.25 + lowest)))
