"""Made-up sites behind fuses, and their currents worked out without the product's grid."""

from datetime import datetime, timedelta
from math import sqrt

import numpy as np

from tests.inputs.scenario_folder import curve, horizon_at

FUSES = "from,to,limit_a,load_kw\ngrid,main,63,12\nmain,east,32,3\nmain,west,25,0\n"
KW_PER_AMP = 0.4 / sqrt(3)


def fleet_at(*buses, kwh=10, max_kw=7.4, **columns):
    """A car at each bus, which stays for the whole horizon of a `ScenarioFolder`."""
    header = ",".join(["id,bus,arrival,departure,energy_kwh,max_kw", *columns])
    rest = ",".join(map(str, [kwh, max_kw, *columns.values()]))
    rows = [f'car{i},"{bus}",2026-01-15 22:00,2026-01-16 02:00,{rest}' for i, bus in enumerate(buses)]
    return "\n".join([header, *rows]) + "\n"


def site(feeder_keys="", **changes):
    """The arguments of a `ScenarioFolder` for a small site."""
    keys = feeder_keys if "kv =" in feeder_keys else f"kv = 0.4\n{feeder_keys}"
    return {"feeder": FUSES, "fleet": fleet_at("east", "east.2", "west.1"), "feeder_keys": keys} | changes


def random_garage(seed, *, minimum_rates, spare=1.1):
    """Thirty cars behind a random tree of fuses, most single-phase ones on L1.

    Each fuse has `spare` times what it carries on its fullest phase if every car charges evenly all its stay.
    """
    random = np.random.default_rng(seed)
    parents = {"main": "grid", "b0": "main", "b1": "main"}
    parents |= {f"b{i}": f"b{random.integers(i)}" for i in range(2, random.integers(2, 5))}
    load_kw = dict.fromkeys(parents, 0.0) | {"main": 30.0, "b1": 3.0}
    factor = 0.65 + 0.35 * np.cos(np.linspace(-0.5, 4.5, 32))
    start, rows, cars = datetime.fromisoformat("2026-01-15 16:00"), [], []
    for car in range(30):
        phase = random.choice(["", ".1", ".2", ".3"], p=[0.3, 0.4, 0.15, 0.15])
        bus = random.choice(list(parents)[1:]) + phase
        first, end, kwh = random.integers(0, 10), random.integers(26, 33), random.uniform(6, 22)
        max_kw, min_kw = (7.36, 1.38) if phase else (11.04, 4.14)
        times = (start + timedelta(minutes=30 * int(slot)) for slot in (first, end))
        rows.append(",".join(map(str, [f"bay{car}", bus, *times, kwh, max_kw, min_kw * minimum_rates])))
        cars.append((bus, 2 * kwh / (end - first) * ((first <= np.arange(32)) & (np.arange(32) < end))))
    amps = currents_a(parents, {board: kw * factor for board, kw in load_kw.items()}, cars)
    fuses = [f"{parents[b]},{b},{max(spare * amps[b].max(), 16):.0f},{load_kw[b]}" for b in parents]
    return site(
        horizon=horizon_at("2026-01-15T16:00:00", slots=32, slot_minutes=30),
        feeder="\n".join(["from,to,limit_a,load_kw", *fuses]),
        baseline=curve("time,factor", "2026-01-15 16:00", 30, factor),
        fleet="\n".join(["id,bus,arrival,departure,energy_kwh,max_kw,min_kw", *rows]),
    )


def currents_a(parents, load_kw, cars):
    """By board, [phase, slot]. Each of `cars` is a bus and its kW [slot]."""
    amps = {board: np.zeros((3, len(load_kw[board]))) for board in parents}
    for bus, kw in [*load_kw.items(), *cars]:
        board, _, phase = bus.partition(".")
        share = np.eye(3)[int(phase) - 1] if phase else np.full(3, 1 / 3)
        while board in parents:
            amps[board] += np.outer(share, kw) / KW_PER_AMP
            board = parents[board]
    return amps


def currents_of(plan):
    feeder, factor = plan.scenario.feeder, plan.scenario.baseline.factor
    parents = {b: (*feeder.boards, "grid")[i] for b, i in zip(feeder.boards, feeder.parent, strict=True)}
    load_kw = {board: kw * factor for board, kw in zip(feeder.boards, feeder.load_kw, strict=True)}
    return currents_a(parents, load_kw, zip(plan.scenario.fleet.buses, plan.schedules.kw, strict=True))
