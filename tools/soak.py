"""The soak test: rehearses many small random nights and days, and has an independent checker judge each.

    python tools/soak.py --nights 1000 --jobs 2
    python tools/soak.py --first-seed 17 --nights 1 --keep out/soak
    python tools/soak.py --replay out/soak/17

It exits with 1 if any night fails. It needs `fork`, so it does not run on Windows.
"""

import argparse
import os
import shutil
import sys
import tempfile
import time
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # a process with threads cannot be forked safely

from soaking import checker, generator, player
from soaking.checker.night import Night, read_night
from soaking.checker.results import Failure


class Outcome(NamedTuple):
    name: str  # of the night's folder, which is its seed
    kinds: list[str]  # its output, feeder, meter and length
    fault_kinds: list[str]
    kills: int
    failures: list[Failure]
    findings: checker.Findings | None  # None if the run crashed


def kinds_of(night: Night) -> list[str]:
    kinds = {
        "on fuses": night.on_fuses,
        "on lines": not night.on_fuses,
        "with a meter and a baseline": night.actual and night.has_baseline,
        "with a meter alone": not night.has_baseline,
        "with several nights": len(night.nights_s) > 1,
        "with a long horizon": len(night.nights_s) < len(night.days),
    }
    return [night.output, *(kind for kind, holds in kinds.items() if holds)]


def soak_folder(folder: Path) -> Outcome:
    """Plays the night afresh, and checks it."""
    night = read_night(folder)
    shutil.rmtree(folder / "out", ignore_errors=True)
    (folder / "run.log").unlink(missing_ok=True)
    kills, crash = player.play(folder)
    findings = None if crash else checker.check(folder)
    failures = findings.failures if findings else [Failure("crash", str(crash))]
    fault_kinds = [fault["kind"] for fault in night.faults]
    return Outcome(folder.name, kinds_of(night), fault_kinds, kills, failures, findings)


def soak_seed(seed: int, keep: Path | None) -> Outcome:
    with tempfile.TemporaryDirectory(prefix="soak-") as scratch:
        folder = (keep or Path(scratch)) / str(seed)
        generator.write_night(seed, folder)
        return soak_folder(folder)


def print_failures(outcome: Outcome) -> Outcome:
    for kind, text in outcome.failures:
        print(f"seed {outcome.name} ({', '.join(outcome.kinds)}), {kind}: {text}", flush=True)
    return outcome


def print_figures(outcomes: list[Outcome], seconds: float) -> None:
    checked = [(each.name, each.findings) for each in outcomes if each.findings]

    def worst(figure: str, unit: str) -> str:
        value, seed = max(((getattr(found, figure), name) for name, found in checked), default=(0, ""))
        return f"{round(value, 3):g} {unit}" + f" (seed {seed})" * (value > 0)

    def indented(counts: Counter[str]) -> list[tuple[str, object]]:
        return [(f"  {name}", count) for name, count in sorted(counts.items())]

    faults, failing = Counter(kind for each in outcomes for kind in each.fault_kinds), defaultdict(list)
    for each in outcomes:
        for kind in {failure.kind for failure in each.failures}:
            failing[kind].append(each.name)
    rows = [
        ("Nights", f"{len(outcomes)} in {seconds:.0f} s"),
        *indented(Counter(kind for each in outcomes for kind in each.kinds)),
        ("  without faults", sum(not each.fault_kinds for each in outcomes)),
        ("  without faults, and with ample room", sum(found.ample for _, found in checked)),
        ("  with a good verdict", sum(found.good for _, found in checked)),
        ("Kills", sum(each.kills for each in outcomes)),
        ("Faults", faults.total()),
        *indented(faults),
        ("Longest overload", worst("overload_s", "s")),
        ("  counting those that nothing could prevent", worst("unpreventable_overload_s", "s")),
        ("Worst meter error, unless estimated", worst("meter_error_kwh", "kWh")),
        ("Failed nights", sum(bool(each.failures) for each in outcomes)),
        *((f"  {kind}", f"seeds {' '.join(seeds)}") for kind, seeds in sorted(failing.items())),
    ]
    print("", *(f"{label:<46}{value}" for label, value in rows), sep="\n")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--nights", type=int, default=100, metavar="N", help="how many (default 100)")
    parser.add_argument(
        "--first-seed", type=int, default=0, metavar="SEED", help="the others count on from it"
    )
    parser.add_argument("--jobs", type=int, default=os.cpu_count() or 1, metavar="N", help="nights at once")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep each night's files in DIR/SEED")
    parser.add_argument("--replay", type=Path, metavar="DIR", help="play and check one kept night afresh")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.nights)
    if options.nights < 1 or options.jobs < 1 or options.first_seed < 0:
        parser.error("--nights and --jobs must be at least 1, and --first-seed at least 0")
    if options.replay and not (options.replay / "soak.json").exists():
        parser.error(f"{options.replay} has no soak.json, so it is not a night that --keep has kept")
    if options.keep and (kept := [seed for seed in seeds if (options.keep / str(seed)).exists()]):
        parser.error(f"{options.keep / str(kept[0])} exists. Delete it, or play it again with --replay")

    began_s = time.monotonic()
    player.preload()
    if options.replay:
        outcomes = [print_failures(soak_folder(options.replay.resolve()))]
    else:
        with ProcessPoolExecutor(options.jobs, get_context("fork")) as pool:
            outcomes = list(map(print_failures, pool.map(soak_seed, seeds, [options.keep] * len(seeds))))
    print_figures(outcomes, time.monotonic() - began_s)
    return int(any(each.failures for each in outcomes))


if __name__ == "__main__":
    sys.exit(main())
