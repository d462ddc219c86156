"""A made-up street with a weak line, and ways to run a night on it."""

import csv
import json
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from valleyfill.inputs.load import load_scenario
from valleyfill.live.options import RunOptions
from valleyfill.simulation import rehearsal

START = datetime.fromisoformat("2026-01-15 20:00")
BUSES = ("near", "middle", "far")
VALLEY = (1.0, 0.95, 0.8, 0.6, 0.45, 0.4, 0.4, 0.4, 0.45, 0.5, 0.6, 0.7)


def car(name, bus="far", hours=(0, 12), kwh=10, kw=7.4, min_kw=0):
    """`hours` are its arrival and departure, from the night's start."""
    return name, bus, *hours, kwh, kw, min_kw


def crowd(count, seed=0, min_kw=0):
    """Cars that come at any minute of the first four hours, and leave in the last three."""
    random = np.random.default_rng(seed)
    return [
        car(
            f"ev{i:02}",
            BUSES[i % 3],
            (max(random.integers(-60, 240), 0) / 60, random.integers(540, 720) / 60),
            kwh=round(random.uniform(4, 16), 2),
            kw=random.choice([3.7, 7.4]),
            min_kw=min_kw,
        )
        for i in range(count)
    ]


def street(folder, cars, *, start=START, slot_minutes=60, factors=VALLEY, limit_kw=70, zone="Europe/Oslo"):
    """Writes a scenario. The houses take 45 kW at most, through a line that carries `limit_kw`."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "scenario.toml").write_text(
        f'[horizon]\nstart = {start.isoformat()}\ntimezone = "{zone}"\n'
        f"slots = {len(factors)}\nslot_minutes = {slot_minutes}\n"
        '[feeder]\nfile = "feeder.csv"\nkv = 0.4\nmin_voltage_pu = 0.95\n'
        '[baseline]\nfile = "baseline.csv"\n[fleet]\nfile = "fleet.csv"\n'
    )
    (folder / "feeder.csv").write_text(
        "from,to,r_ohm,x_ohm,load_kw,load_kvar,limit_kw\n"
        f"source,near,0.04,0.01,15,3,{limit_kw}\nnear,middle,0.06,0.01,15,3,\nmiddle,far,0.08,0.01,15,3,\n"
    )
    write_baseline(folder, factors, start, slot_minutes)
    rows = [
        [name, bus, start + timedelta(hours=float(arrival)), start + timedelta(hours=float(departure)), *rest]
        for name, bus, arrival, departure, *rest in cars
    ]
    lines = ["id,bus,arrival,departure,energy_kwh,max_kw,min_kw", *(",".join(map(str, row)) for row in rows)]
    (folder / "fleet.csv").write_text("\n".join(lines) + "\n")
    return folder


def write_baseline(folder, factors, start=START, slot_minutes=60):
    rows = (f"{start + timedelta(minutes=slot_minutes * k)},{factor}\n" for k, factor in enumerate(factors))
    (folder / "baseline.csv").write_text("time,factor\n" + "".join(rows))


def rehearse(folder, faults="", *, show=lambda _: None, saved=None, out="out", **options):
    """Simulates in this process. `saved` is a list that takes each (night, folders) in place of the disk."""
    if faults:
        options["faults"] = folder / "faults.toml"
        options["faults"].write_text(faults)
    run_options = RunOptions(out=folder / out, simulate=True, **options)
    return rehearsal.rehearse(
        load_scenario(folder), run_options, lambda *both: saved is None or saved.append(both), show
    )


def fault(kind, **keys):
    return f'[[fault]]\nkind = "{kind}"\n' + "".join(f"{key} = {json.dumps(keys[key])}\n" for key in keys)


def drawn_kw(night, name):
    return night.schedules.kw[night.schedules.ids.index(name)]


def drawn_kwh(folder, slot_hours=1.0):
    """By id, from a folder's schedule.csv."""
    total = {}
    with (folder / "schedule.csv").open() as file:
        for row in csv.DictReader(file):
            total[row["id"]] = total.get(row["id"], 0) + float(row["kw"]) * slot_hours
    return total
