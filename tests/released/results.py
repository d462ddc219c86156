"""Reads result files, and compares them with released ones in a way that allows additions."""

import csv
import json
import re
import shutil
from collections import Counter
from datetime import UTC, datetime

from tests.released.programs import V1

# What the cars of the scenario `street` need from the grid.
STREET_KWH = {"ev1": 15, "ev2": 12, "ev3": 10, "ev4": 8, "ev5": 20, "ev6": 5}

QUICK_START = datetime(2025, 1, 15, 22, tzinfo=UTC)
QUICK_SLOT_S = 1.5
QUICK_HEADROOM_KW = 3


def read_json(path):
    return json.loads(path.read_text())


def schedule(folder):
    """The kW in schedule.csv by time and id, and 0 where it has no row."""
    with (folder / "schedule.csv").open(newline="", encoding="utf-8-sig") as file:
        return Counter({(row["time"], row["id"]): float(row["kw"]) for row in csv.DictReader(file)})


def sums(folder, by):
    """The sum of the kW in schedule.csv for each "time" or each "id". With hourly slots an id's is in kWh."""
    total = Counter()
    for (time, charger), kw in schedule(folder).items():
        total[time if by == "time" else charger] += kw
    return total


def assert_same_load(folder, released):
    """The load in each slot and each car's energy are unique at the optimum. A car's schedule is not."""
    for by, tolerance in ("time", 0.1), ("id", 0.01):
        found, expected = sums(folder, by), sums(released, by)
        assert all(abs(found[key] - expected[key]) <= tolerance for key in {*found, *expected}), found


def assert_has_keys(found, released, place="the top level"):
    """Every released key is there at every depth, with a value of the same JSON type."""
    if isinstance(released, dict):
        assert isinstance(found, dict), place
        for key, value in released.items():
            assert key in found, f"{key} is missing from {place}"
            assert_has_keys(found[key], value, key)
    elif isinstance(released, list):
        assert isinstance(found, list), place
        if released:
            assert found, f"{place} is empty"
            assert_has_keys(found[0], released[0], place)
    elif released is not None:
        assert type(found) is type(released) or {type(found), type(released)} == {int, float}, place


def select(mapping, *keys):
    return {key: mapping[key] for key in keys}


def quick_scenario(folder, start):
    """Copies the scenario `quick`, with all its times moved so that it begins at `start`."""

    def moved(match):
        time = datetime.fromisoformat(match[0]).replace(tzinfo=UTC)
        return f"{time + (start - QUICK_START):%Y-%m-%dT%H:%M:%S}"

    shutil.copytree(V1 / "quick", folder)
    for path in folder.iterdir():
        path.write_text(re.sub(r"\d{4}-\d\d-\d\dT[\d:]+", moved, path.read_text()))
    return folder
