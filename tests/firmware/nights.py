"""A small, awkward night, and rounds that between them give every order that a board can be given."""

from zoneinfo import ZoneInfo

import numpy as np

from valleyfill.chargers.planning import HASH_BUCKETS, Action, Prices, Slices, Step
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon

START_S = 1_768_500_000.0
POINTS = ("a", "b", "c", "full")


def night(slots=24):
    return Horizon(START_S, ZoneInfo("UTC"), slots, 900.0)


def awkward_fleet(slots=24, min_kw=0.0):
    # id, arrival and departure in parts of 24, kWh for 24 slots, max_kw
    stays = [
        ("all night", -3, 30, 14.0, 6.6),
        ("part slots", 2.31, 17.77, 19.0, 11.0),
        ("three cars", 0, 7.4, 3.0, 3.7),
        ("three cars", 7.6, 7.9, 0.3, 7.4),
        ("three cars", 7.95, 23, 22.0, 22.0),
        ("no need", 1, 20, 0.0, 7.4),
        ("too much", 5.5, 9.25, 80.0, 7.4),
        ("whole slots", 4, 20, 8.0, 8.0),
        ("not tonight", 40, 50, 10.0, 7.4),
        ("fast", 0.5, 23.5, 90.0, 50.0),
    ]
    names, arrival, departure, energy_kwh, max_kw = zip(*stays, strict=True)
    ids = tuple(dict.fromkeys(names))
    return Fleet(
        ids=ids,
        buses=tuple("full" if name == "too much" else POINTS[i % 3] for i, name in enumerate(ids)),
        charger=np.array([ids.index(name) for name in names]),
        arrival_s=START_S + 37.5 * slots * np.array(arrival),
        departure_s=START_S + 37.5 * slots * np.array(departure),
        energy_kwh=np.array(energy_kwh) * slots / 24,
        efficiency=np.full(len(names), 0.9),
        max_kw=np.array(max_kw),
        min_kw=np.full(len(names), min_kw),
    )


STEPS = (
    Step(0.1, bound=True),
    Step(0.01, exponent=2, shrink=0.98),
    Step(30.0, bound=True, precise=True),  # steps of a thousand kW
    Step(0.0, bound=True, keep=True),
    Step(0.2, action=Action.SHARE),
    Step(3.0, action=Action.SHARE, bound=True),
    Step(0.05, accept=True, bound=True),
    Step(0.05, relaxed=(100, HASH_BUCKETS)),
    Step(0.05, relaxed=(0, 0), bound=True),
    Step(0.05, relaxed=(0, 100)),
    Step(0.0, action=Action.TRIM, relaxed=(0, 0)),
    Step(0.1, relaxed=(0, 0), bound=True),
)


def rounds(seed, slots=24, rows=5):
    """Slices, a step and prices for each round. The slices grow, change, and move points between groups."""
    random = np.random.default_rng(seed)
    coefficients = random.uniform(0, 1, (len(POINTS), rows)) * (random.random((len(POINTS), rows)) < 0.8)
    for number, step in enumerate(STEPS):
        used = min(rows, number * rows // 4)
        slices = Slices(
            (np.arange(len(POINTS)) + number // 5) % 2, coefficients[:, :used] * (1 + number // 7)
        )
        scale = 0.2 if step.action == Action.TRIM else 1
        prices = tuple(
            Prices(
                scale * random.normal(0.5, 2, slots),
                scale * 5 / rows * random.normal(-0.5, 1, (used, slots)).clip(min=0),
            )
            for _ in range(2)
        )
        yield slices, step, prices
