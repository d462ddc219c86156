"""Plan a seeded fleet on an OpenDSS model, and print the time and memory that the command takes.

    python tools/ieee8500.py path/to/8500-Node/Master.dss

The defaults suit the IEEE 8500-node feeder. Any master file will do.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from valleyfill.inputs.feeders.opendss.reader import read_opendss

START = datetime.fromisoformat("2026-01-15T19:00")
SLOTS, SLOT_HOURS = 52, 0.25
SHOWN = ("rounds", "converged", "limits_hold", "min_voltage_pu", "peak_kw", "uncontrolled_peak_kw")


def clock(hours: float) -> str:
    return f"{START + timedelta(hours=hours):%Y-%m-%d %H:%M}"


def write_scenario(folder: Path, options: argparse.Namespace) -> None:
    hours = SLOT_HOURS * np.arange(SLOTS)
    factor = options.peak * np.interp(hours, [0, 2, 5, 8, 10, 13], [1, 0.9, 0.6, 0.5, 0.55, 0.85])
    readings = [f"{clock(hour)},{value:.4f}" for hour, value in zip(hours, factor, strict=True)]
    (folder / "baseline.csv").write_text("\n".join(["time,factor", *readings, ""]))

    random = np.random.default_rng(options.seed)
    cars = [
        f"ev{car},{bus},{clock(random.uniform(0, 3))},{clock(random.uniform(10.5, 13))},"
        f"{random.uniform(4, 24):.2f},{random.choice([3.6, 7.2])}"
        for car, bus in enumerate(random.choice(read_opendss(options.master).load_buses, options.cars))
    ]
    (folder / "fleet.csv").write_text("\n".join(["id,bus,arrival,departure,energy_kwh,max_kw", *cars, ""]))
    (folder / "scenario.toml").write_text(
        f'[horizon]\nstart = {START.isoformat()}\ntimezone = "UTC"\nslots = {SLOTS}\nslot_minutes = 15\n\n'
        f"[feeder]\nfile = {json.dumps(str(options.master.resolve()))}\n"
        f"min_voltage_pu = {options.min_voltage}\n\n"
        '[baseline]\nfile = "baseline.csv"\n\n[fleet]\nfile = "fleet.csv"\n'
    )


def measure(folder: Path) -> int:
    started = time.perf_counter()
    command = [sys.executable, "-m", "valleyfill", "plan", str(folder), "--out", str(folder / "out")]
    status = subprocess.run(command, stdout=sys.stderr, check=False).returncode
    seconds, usage = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN)
    if status in (0, 3):
        summary = json.loads((folder / "out" / "summary.json").read_text())
        figures = {name: summary[name] for name in (*SHOWN, "shortfall_kwh")}
        figures["seconds"] = round(seconds, 1)
        figures["cpu_seconds"] = round(usage.ru_utime + usage.ru_stime, 1)
        figures["peak_mib"] = round(usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))
        print(json.dumps(figures))
    return status


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("master", type=Path)
    parser.add_argument("--cars", type=int, default=2000)
    parser.add_argument("--min-voltage", type=float, default=0.97, help="pu")
    parser.add_argument("--peak", type=float, default=0.7, help="the evening's load over the model's own")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, help="keep the scenario and the results in this folder")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.out or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        write_scenario(folder, options)
        return measure(folder)


if __name__ == "__main__":
    sys.exit(main())
