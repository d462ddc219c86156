"""Writes the files of a small random night, or of a few days. The same seed always gives the same files."""

import csv
import json
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from random import Random
from typing import Any

from .draws import Row, Timeline, draw_timeline
from .faults import FAULT_KINDS, LIMIT_KINDS, METER_KINDS, draw_faults, draw_limits, draw_meter_faults
from .fleet import draw_fleet
from .site import KV, chargers_kw, draw_actual, draw_baseline, draw_fuses, draw_lines, draw_tree

__all__ = ["FAULT_KINDS", "LIMIT_KINDS", "METER_KINDS", "write_night"]

_KILL_POINTS_PER_SLOT = 30  # most nights have more than this
_KILL_POINTS_PER_QUIET_SLOT = 8  # and most runs of several days more than this
_LIMIT_SIGNAL = {"url": "mqtt://unused.invalid", "topic": "limit", "unit": "kW"}  # a rehearsal never connects


def write_night(seed: int, folder: Path) -> None:
    """Writes a scenario, faults.toml, and soak.json, which has the options and the points of the kills."""
    random = Random(seed)
    output, timeline = random.choice(list(FAULT_KINDS)), draw_timeline(random)
    on_fuses, has_meter, ample = random.random() < 0.45, random.random() < 0.45, random.random() < 0.25
    tree = draw_tree(random, on_fuses=on_fuses)
    fleet = draw_fleet(random, timeline, len(tree.parents), on_fuses=on_fuses)
    tables = {"fleet": fleet, "baseline": draw_baseline(random, timeline)}
    peak_factor = max(row["factor"] for row in tables["baseline"])
    if has_meter:
        phase_kw = tree.load_kw[0] / 3 if on_fuses and not ample and random.random() < 0.5 else None
        tables["actual"] = draw_actual(random, timeline, tables["baseline"], phase_kw)
        if random.random() < 0.35:
            del tables["baseline"]
        if ample:  # the coordinator keeps margins, and counts an excess at every board
            peak_factor = 2 * max(1, *(row["factor"] for row in tables["actual"])) + 1
    elif timeline.nights > 1 and random.random() < 0.3:  # as in a scenario that was written for one night
        tables["baseline"] = tables["baseline"][: timeline.slots]

    feeder: Row = {"file": "feeder.csv", "kv": KV}
    if on_fuses:
        tables["feeder"] = draw_fuses(random, tree, fleet, peak_factor, ample=ample)
    else:
        tables["feeder"], feeder["min_voltage_pu"] = draw_lines(random, tree, fleet, peak_factor, ample=ample)
        feeder["model"] = random.choice(("ac", "lindistflow"))
    curves = {"file": "baseline", "actual": "actual"}
    scenario = {
        "horizon": timeline.horizon,
        "feeder": feeder,
        "baseline": {key: f"{name}.csv" for key, name in curves.items() if name in tables}
        | ({"max_gap_minutes": 10_000} if has_meter else {}),
        "fleet": {"file": "fleet.csv"},
    }

    faults = (
        draw_faults(random, output, fleet, timeline) if random.random() < (0.45 if has_meter else 0.7) else []
    )
    if has_meter and random.random() < 0.55:
        faults += draw_meter_faults(random, timeline)
    if random.random() < 0.2:
        if caps_feeder := random.random() < 0.4:
            scenario["grid_limit"] = _LIMIT_SIGNAL | {"caps": "feeder"}
        other_kw = 0.8 * sum(tree.load_kw) * caps_feeder
        faults += draw_limits(random, timeline, other_kw, sum(chargers_kw(fleet).values()))

    folder.mkdir(parents=True)
    for name, rows in tables.items():
        _write_csv(folder / f"{name}.csv", rows)
    _write_toml(folder / "scenario.toml", list(scenario.items()))
    _write_toml(folder / "faults.toml", [("[fault]", fault) for fault in faults])
    settings = {"output": output, "nights": timeline.nights, "kills": _draw_kills(random, timeline)}
    (folder / "soak.json").write_text(json.dumps(settings) + "\n")


def _draw_kills(random: Random, timeline: Timeline) -> list[int | str]:
    """Each is a count of writes from the start of its process, or "results" for the next results."""
    points = (len(timeline.edges) - 1) * (
        _KILL_POINTS_PER_QUIET_SLOT if timeline.has_days else _KILL_POINTS_PER_SLOT
    )
    return [
        "results" if timeline.has_days and random.random() < 0.25 else random.randint(1, points)
        for _ in range(random.choice((0, 0, 0, 1, 1, 2)))
    ]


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
