"""Writes the files of a small random night. The same seed always gives the same files."""

import csv
import json
import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path
from random import Random
from typing import Any

Row = dict[str, Any]

_ALL = (
    "cut_link", "cut_power", "stop_coordinator", "unplug", "slow_car", "weak_car", "limited_car",
    "sleeping_car", "charge_now",
)  # fmt: skip
_REAL = (*_ALL, "reseat_plug", "full_car", "timer_car", "single_phase_car", "preheat", "until_full")
FAULT_KINDS = {
    "simulated": _ALL,
    "openevse": (*_REAL, "meter_glitch", "stop_button", "restart_controller", "capped_controller"),
    "pilot": (*_REAL, "short_pilot"),
}
_BATTERY_KINDS = ("full_car", "until_full")
_MAY_LAST_ALL_NIGHT = (
    "slow_car", "weak_car", "limited_car", "sleeping_car", "charge_now", "single_phase_car", "preheat",
    "capped_controller",
)  # fmt: skip
_MAX_KW = {1: (3.68, 3.7, 4.6, 7.4), 3: (11.0, 11.04, 22.0)}  # by phases
_MIN_KW = {1: (0, 0, 1.38, 1.4, 2.0), 3: (0, 0, 4.14, 4.2, 6.0)}
_KV = 0.4
_KILL_POINTS_PER_SLOT = 30  # most nights have more than this


def write_night(seed: int, folder: Path) -> None:
    """Writes a scenario, faults.toml, and soak.json, which has the output and the points of the kills."""
    random = Random(seed)
    output = random.choice(list(FAULT_KINDS))
    slot_minutes = random.choice((10, 15, 20, 20, 30, 30, 30))
    slots = _mostly_small(random, 180 // slot_minutes, 360 // slot_minutes)
    start = datetime.fromisoformat(f"2026-01-14T{random.randint(17, 23)}:00+01:00")
    edges = [start + timedelta(minutes=slot_minutes * slot) for slot in range(slots + 1)]

    parents = [random.randint(max(bus - 2, 0), bus) for bus in range(random.randint(1, 6))]
    fleet = [
        stay
        for number in range(1, _mostly_small(random, 2, 8) + 1)
        for stay in _stays(random, f"ev{number}", f"b{random.randint(1, len(parents))}", edges)
    ]
    factors = _baseline(random, slots)
    lines, min_voltage_pu = _feeder(random, parents, fleet, max(factors))
    faults = _faults(random, output, fleet, edges) if random.random() < 0.7 else []
    kills = [
        random.randint(1, _KILL_POINTS_PER_SLOT * slots) for _ in range(random.choice((0, 0, 0, 1, 1, 2)))
    ]

    folder.mkdir(parents=True)
    _write_csv(folder / "feeder.csv", lines)
    _write_csv(folder / "fleet.csv", fleet)
    baseline = [{"time": time, "factor": factor} for time, factor in zip(edges, factors, strict=False)]
    _write_csv(folder / "baseline.csv", baseline)
    model = random.choice(("ac", "lindistflow"))
    scenario = {
        "horizon": {
            "start": start.isoformat(),
            "timezone": "Europe/Oslo",
            "slots": slots,
            "slot_minutes": slot_minutes,
        },
        "feeder": {"file": "feeder.csv", "kv": _KV, "min_voltage_pu": min_voltage_pu, "model": model},
        "baseline": {"file": "baseline.csv"},
        "fleet": {"file": "fleet.csv"},
    }
    _write_toml(folder / "scenario.toml", list(scenario.items()))
    _write_toml(folder / "faults.toml", [("[fault]", fault) for fault in faults])
    (folder / "soak.json").write_text(json.dumps({"output": output, "kills": kills}) + "\n")


def _mostly_small(random: Random, low: int, high: int) -> int:
    """Large nights take much longer to plan, so they are drawn less often."""
    return min(random.randint(low, high), random.randint(low, high))


def _moment(random: Random, first: datetime, last: datetime, edges: Sequence[datetime]) -> datetime:
    """Any second from `first` to `last`, but often at a slot's edge or close to one."""
    moment = first + timedelta(seconds=random.randint(0, int((last - first).total_seconds())))
    if random.random() < 0.35:
        edge = min(edges, key=lambda edge: abs(edge - moment))
        moment = edge + timedelta(seconds=random.choice((0, 0, random.randint(-40, 40))))
    return min(max(moment, first), last)


def _stays(random: Random, name: str, bus: str, edges: Sequence[datetime]) -> list[Row]:
    """One charger's stays, each in its own part of the night."""
    phases, count = random.choice((1, 3)), random.choice((1, 1, 1, 2, 2, 3))
    rating_kw, part = random.choice(_MAX_KW[phases]), (edges[-1] - edges[0]) / count
    stays: list[Row] = []
    for number in range(count):
        first, last = edges[0] + number * part, edges[0] + (number + 1) * part
        arrival = first if random.random() < 0.25 else _moment(random, first, first + 0.45 * part, edges)
        departure = last if random.random() < 0.25 else _moment(random, last - 0.45 * part, last, edges)
        max_kw = rating_kw if random.random() < 0.8 else min(rating_kw, random.choice(_MAX_KW[phases]))
        share = random.uniform(0.05, 0.7) if random.random() < 0.88 else random.uniform(0.7, 1.3)
        efficiency = random.choice((1, 1, 0.9))
        full_rate_kwh = max_kw * (departure - arrival).total_seconds() / 3600
        stays.append(
            {
                "id": name,
                "bus": bus,
                "arrival": arrival,
                "departure": departure,
                "energy_kwh": round(share * full_rate_kwh * efficiency, 2),
                "max_kw": max_kw,
                "min_kw": random.choice(_MIN_KW[phases]),
                "efficiency": efficiency,
                "phases": phases,
            }
        )
    return stays


def _baseline(random: Random, slots: int) -> list[float]:
    """A factor for each slot. It drifts, and now and then steps up or down."""
    factors = [random.uniform(0.3, 1)]
    while len(factors) < slots:
        drifted = min(max(factors[-1] + random.uniform(-0.04, 0.04), 0.2), 1)
        factors.append(random.uniform(0.2, 1) if random.random() < 0.2 else drifted)
    return [round(factor, 3) for factor in factors]


def _feeder(
    random: Random, parents: Sequence[int], fleet: Sequence[Row], peak_factor: float
) -> tuple[list[Row], float]:
    """The lines and the lowest voltage allowed. Line `i` leads from bus `parents[i]` to bus `i + 1`."""
    ample = random.random() < 0.3

    def room() -> float:
        """The share of all chargers' power that a limit leaves at the peak. Below 0, the peak breaks it."""
        if ample:
            return random.uniform(1.3, 2)
        return random.uniform(-0.1, 0) if random.random() < 0.04 else random.triangular(0, 1, 0.5)

    load_kw = [round(random.uniform(3, 25), 1) for _ in parents]
    peak_kw, cars_kw = [peak_factor * kw for kw in load_kw], [0.0 for _ in parents]
    for name, bus in sorted({(stay["id"], stay["bus"]) for stay in fleet}):
        cars_kw[int(bus[1:]) - 1] += max(stay["max_kw"] for stay in fleet if stay["id"] == name)
    for line, parent in reversed(list(enumerate(parents))):  # each line also carries all that lies beyond it
        if parent:
            peak_kw[parent - 1] += peak_kw[line]
            cars_kw[parent - 1] += cars_kw[line]

    lines, peak_drop_pu, cars_drop_pu = [], [0.0], [0.0]
    for line, parent in enumerate(parents):
        r_ohm = round(random.uniform(0.005, 0.03), 4)
        limit_kw = max(peak_kw[line] + room() * (cars_kw[line] or 5), 1)
        lines.append(
            {
                "from": f"b{parent}",
                "to": f"b{line + 1}",
                "r_ohm": r_ohm,
                "x_ohm": round(0.5 * r_ohm, 5),
                "load_kw": load_kw[line],
                "load_kvar": round(0.3 * load_kw[line], 2),
                "limit_kw": round(limit_kw, 2) if random.random() < (0.3 if line else 0.7) else "",
            }
        )
        pu_per_kw = r_ohm / (1000 * _KV**2)
        peak_drop_pu.append(peak_drop_pu[parent] + 1.2 * pu_per_kw * peak_kw[line])  # with its kvar
        cars_drop_pu.append(cars_drop_pu[parent] + pu_per_kw * cars_kw[line])
    if random.random() < 0.4:
        return lines, 0.7
    return lines, round(1 - max(peak_drop_pu) - room() * max(cars_drop_pu), 4)


def _faults(random: Random, output: str, fleet: Sequence[Row], edges: Sequence[datetime]) -> list[Row]:
    """Each names its charger and its time, so that the checker knows what was played."""
    faults: list[Row] = []
    with_battery: set[str] = set()
    for kind in random.choices(FAULT_KINDS[output], k=random.randint(1, 6)):
        stay = random.choice(fleet)
        at = _moment(random, stay["arrival"], stay["departure"] - timedelta(minutes=2), edges)
        if random.random() < 0.2:
            at = _moment(random, edges[0], edges[-1] - timedelta(minutes=2), edges)
        fault: Row = {"kind": kind, "ids": [stay["id"]], "at": f"{at:%H:%M:%S}"}
        if kind == "stop_coordinator":
            del fault["ids"]
        if kind in _BATTERY_KINDS:
            if stay["id"] in with_battery:
                continue
            with_battery.add(stay["id"])
        if kind in _BATTERY_KINDS or (kind in _MAY_LAST_ALL_NIGHT and random.random() < 0.6):
            del fault["at"]
        later = _moment(random, at + timedelta(minutes=1), edges[-1] - timedelta(seconds=1), edges)
        faults.append(fault | _own_keys(random, kind, stay, later))
    return faults


def _own_keys(random: Random, kind: str, stay: Row, later: datetime) -> Row:
    def between(low: float, high: float) -> float:
        """As likely in each decade as in any other."""
        return round(math.exp(random.uniform(math.log(low), math.log(high))), 2)

    outage = {"minutes": random.choice((0, between(0.2, 20), between(5, 150)))}
    battery = {"kwh": max(round(stay["energy_kwh"] * between(0.3, 2.5), 2), 0.5)}
    keys: dict[str, Row] = {
        "cut_link": {"minutes": between(1, 400)},
        "cut_power": outage,
        "stop_coordinator": outage,
        "reseat_plug": {"seconds": between(2, 400)},
        "short_pilot": {"ms": round(between(20, 5000))},
        "stop_button": {"minutes": between(0.5, 200)},
        "slow_car": {"seconds": between(5, 200)},
        "weak_car": {"draws": between(0.3, 0.97)},
        "limited_car": {"kw": between(1.4, stay["max_kw"])},
        "sleeping_car": {"offers": random.choice((1, 2, 4, 255))},
        "full_car": battery,
        "until_full": battery,
        "timer_car": {"until": f"{later:%H:%M:%S}"},
        "single_phase_car": {"stated": random.random() < 0.5},
        "preheat": {"minutes": between(5, 40), "kw": between(1, 6)},
        "capped_controller": {"amps": random.randint(6, 15)},
    }
    return keys.get(kind, {})


def _write_csv(path: Path, rows: Sequence[Row]) -> None:
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(rows[0])
        for row in rows:
            writer.writerow(cell.isoformat() if isinstance(cell, datetime) else cell for cell in row.values())


def _write_toml(path: Path, tables: Sequence[tuple[str, Any]]) -> None:
    lines = ["version = 1"]
    for name, table in tables:
        lines += ["", f"[{name}]", *(f"{key} = {json.dumps(value)}" for key, value in table.items())]
    path.write_text("\n".join(lines) + "\n")
