"""The scenarios that are measured: two bundled examples and a larger feeder, with 24, 52 or 96 slots."""

import csv
import re
import shutil
import tempfile
from pathlib import Path

from valleyfill.files import EXAMPLES
from valleyfill.inputs.load import load_scenario
from valleyfill.inputs.scenario import Scenario

NODES = (12, 122, 1200)
SLOT_MINUTES = {24: 30, 52: 15, 96: 8}  # by the number of slots; each horizon lasts 12 to 13 hours
_COPIES, _NODES_COPIED = 10, 120


def load_case(nodes: int, slots: int) -> Scenario:
    """The feeder of 1,200 nodes is ten copies of paper123's first 120, with their cars, on one source."""
    example = EXAMPLES / ("paper13" if nodes == 12 else "paper123")
    text = (example / "scenario.toml").read_text(encoding="utf-8")
    for key, value in {"slots": slots, "slot_minutes": SLOT_MINUTES[slots]}.items():
        text = re.sub(f"(?m)^{key} = .*", f"{key} = {value}", text)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for table in example.glob("*.csv"):
            shutil.copyfile(table, folder / table.name)
        if nodes == _COPIES * _NODES_COPIED:
            _replicate_feeder(folder)
            text = text.partition("[[spmds.groups]]")[0]  # the groups are then derived from the feeder
        (folder / "scenario.toml").write_text(text, encoding="utf-8")
        return load_scenario(folder)


def _replicate_feeder(folder: Path) -> None:
    lines = _read(folder / "feeder.csv")[:_NODES_COPIED]
    buses = {line["to"] for line in lines}
    cars = [car for car in _read(folder / "fleet.csv") if car["bus"] in buses]
    names = buses | {car["id"] for car in cars}
    _write_copies(folder / "feeder.csv", lines, ("from", "to"), names)
    _write_copies(folder / "fleet.csv", cars, ("id", "bus"), names)


def _read(path: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def _write_copies(path: Path, rows: list[dict[str, str]], columns: tuple[str, ...], names: set[str]) -> None:
    """Write the rows once for each copy. In these columns, each of `names` gets the copy's number."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        for copy in range(_COPIES):
            for row in rows:
                writer.writerow(row | {key: f"{row[key]}-{copy}" for key in columns if row[key] in names})
