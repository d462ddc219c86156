"""Measures the time and the memory of rehearsals of a made-up garage, round the clock for so many weeks.

    python tools/long_run.py [WEEKS...]

Each is one long horizon, rehearsed in a process of its own. The memory is the peak before the results of the
whole horizon are put together, and the peak with them. Both include writing each day's results.
"""

import logging
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime, timedelta
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import valleyfill
from valleyfill.live.options import RunOptions
from valleyfill.simulation.rehearsal import rehearse

_START = datetime.fromisoformat("2026-01-05 12:00")
_BAYS = 24
_BUSES = "east", "west.1", "east.2", "west.3", "east.1", "west", "east.3", "west.2"


def write_garage(folder: Path, weeks: int) -> None:
    """Each bay has a car about every other day. It comes at any hour, and stays for half a day on average."""
    random, rows = np.random.default_rng(0), ["id,bus,arrival,departure,energy_kwh,max_kw,min_kw"]
    for bay in range(_BAYS):
        bus, hours = _BUSES[bay % len(_BUSES)], random.uniform(0, 24)
        max_kw, min_kw = (7.36, 1.38) if "." in bus else (11.04, 4.14)
        while (end_hours := hours + 2 + random.exponential(10)) < 168 * weeks:
            arrival, departure = (
                f"{_START + timedelta(hours=at):%Y-%m-%d %H:%M}" for at in (hours, end_hours)
            )
            kwh = min(random.uniform(3, 25), max_kw * (end_hours - hours) / 2)
            rows.append(f"bay{bay},{bus},{arrival},{departure},{kwh:.2f},{max_kw},{min_kw}")
            hours = end_hours + 1 + random.exponential(35)
    factors = (f"{hour:02}:00,{0.65 + 0.3 * np.cos((hour - 18) * np.pi / 12):.3f}" for hour in range(24))
    files = {
        "fleet.csv": rows,
        "baseline.csv": ["time,factor", *factors],
        "feeder.csv": ["from,to,limit_a,load_kw", "grid,main,63,20", "main,east,40,0", "main,west,40,0"],
        "scenario.toml": [
            f'[horizon]\nstart = {_START.isoformat()}\ntimezone = "Europe/Oslo"',
            f"slots = {672 * weeks}\nslot_minutes = 15",
            '[feeder]\nfile = "feeder.csv"\nkv = 0.4',
            '[baseline]\nfile = "baseline.csv"\n[fleet]\nfile = "fleet.csv"',
        ],
    }
    for name, lines in files.items():
        (folder / name).write_text("\n".join(lines) + "\n")


def _peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def measure(weeks: int) -> str:
    logging.getLogger("valleyfill").setLevel(logging.ERROR)
    peaks_mb = []

    def save(result: valleyfill.Plan, folders: list[Path]) -> None:
        for folder in folders:
            valleyfill.save(result, folder)
        peaks_mb.append(_peak_mb())

    with tempfile.TemporaryDirectory() as name:
        write_garage(folder := Path(name), weeks)
        began_s, options = time.perf_counter(), RunOptions(out=folder / "out", simulate=True)
        whole = rehearse(valleyfill.load_scenario(folder), options, save, lambda _: None)
    lost = whole.summary["unmet_kwh"] / (whole.summary["unmet_kwh"] + whole.summary["delivered_kwh"])
    figures = f"{time.perf_counter() - began_s:7.0f} {peaks_mb[-2]:8.0f} {peaks_mb[-1]:8.0f} {lost:8.2%}"
    return f"{weeks:5} {len(whole.scenario.fleet.charger):6} {figures}  {whole.summary['limits_hold']}"


if __name__ == "__main__":
    print("weeks  stays seconds  MB, run  MB, all    unmet  limits hold")
    for argument in sys.argv[1:] or ("1", "10"):
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            print(process.submit(measure, int(argument)).result(), flush=True)
