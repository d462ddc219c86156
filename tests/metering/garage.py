"""A made-up garage behind fuses, whose building does not keep to its forecast."""

import csv
from dataclasses import fields
from datetime import UTC, datetime, timedelta

import numpy as np

from valleyfill.live.site import Statuses

START = datetime.fromisoformat("2026-01-15 20:00")
START_S = START.replace(tzinfo=UTC).timestamp()
FLAT = [(0, 10)]
PHASE_KW_PER_AMP = 0.4 / 3**0.5
MAIN_KW = 3 * 63 * PHASE_KW_PER_AMP  # 43.6
FUSES = "from,to,limit_a,load_kw\ngrid,main,63,10\nmain,east,50,0\nmain,west,50,0\n"
BAYS = "east.1", "east.2", "east.3", "west", "west.1", "west.2"


def bay(number, bus=None, kwh=12, hours=(0, 3)):
    bus = bus or BAYS[number % len(BAYS)]
    return f"bay{number}", bus, *hours, kwh, *((7.36, 1.38) if "." in bus else (11.04, 4.14))


HUNGRY = [bay(number, kwh=60) for number in range(6)]  # they take all the room that there is


def garage(folder, cars=None, *, forecast=(), actual=(), feeder=FUSES, tables="", slots=12, **horizon):
    """A curve is a list of (minutes from the start, kW), and is left out if it is empty.

    The feeder's loads must add up to 10 kW. `tables` is added to scenario.toml.
    """
    start, slot_minutes = horizon.get("start", START), horizon.get("slot_minutes", 15)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "feeder.csv").write_text(feeder)
    files = ""
    for key, name, curve in ("file", "baseline.csv", forecast), ("actual", "actual.csv", actual):
        if curve:
            files += f'{key} = "{name}"\n'
            rows = [*curve, (curve[-1][0] + 3 * 1440 + 7, curve[-1][1])]
            lines = (f"{start + timedelta(seconds=round(60 * minutes))},{kw / 10}\n" for minutes, kw in rows)
            (folder / name).write_text("time,factor\n" + "".join(lines))
    (folder / "scenario.toml").write_text(
        f'[horizon]\nstart = {start.isoformat()}\ntimezone = "UTC"\nslots = {slots}\n'
        f'slot_minutes = {slot_minutes}\n[feeder]\nfile = "feeder.csv"\nkv = 0.4\n'
        '[fleet]\nfile = "fleet.csv"\n'
        + f"[baseline]\n{files}max_gap_minutes = 10000\n" * bool(files)
        + tables
    )
    with (folder / "fleet.csv").open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["id", "bus", "arrival", "departure", "energy_kwh", "max_kw", "min_kw"])
        for name, bus, *hours, kwh, max_kw, min_kw in cars or map(bay, range(6)):
            writer.writerow([name, bus, *(start + timedelta(hours=h) for h in hours), kwh, max_kw, min_kw])
    return folder


def statuses(chargers, **given):
    """A poll in which every board is heard, and has a car that wants energy."""
    values = {field.name: np.zeros(chargers, bool) for field in fields(Statuses)}
    values |= {name: np.zeros(chargers) for name in values if name.endswith(("_kw", "_kwh", "_s"))}
    values |= {name: np.ones(chargers, bool) for name in ("heard", "plugged", "wants_energy", "detailed")}
    return Statuses(**values | {name: np.asarray(value) for name, value in given.items()})


def cars_kw(night, *minutes):
    return sum(curve.kw_at(START_S + 60 * np.array(minutes, dtype=float)) for curve in night.power)
