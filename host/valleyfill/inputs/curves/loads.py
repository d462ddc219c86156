"""Which columns of a load curve hold the load, and in what unit."""

import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from valleyfill.arrays import Ints
from valleyfill.errors import InputError, did_you_mean
from valleyfill.inputs.remarks import quoted
from valleyfill.inputs.settings import BaselineSettings
from valleyfill.inputs.tables.columns import ENERGY, POWER, Column, squash, words
from valleyfill.inputs.tables.numbers import is_number, split_unit
from valleyfill.inputs.tables.table import Table
from valleyfill.problem.feeder import Feeder
from valleyfill.wording import abbreviate

FACTOR = {"factor": 1.0, "pu": 1.0, "percent": 0.01}
UNITS = FACTOR | POWER | ENERGY
UNIT_NAMES = {unit: unit.upper().replace("K", "k").replace("H", "h") for unit in POWER | ENERGY}
LOAD = Column("load", "+ load", UNITS)
UNIT = Column("unit", "unit units uom unitofmeasure einheit")
BUS = Column("bus", "bus node busid nodeid busname nodename")

_FACTOR_WORDS = {"multiplier": "factor", "mult": "factor", "faktor": "factor", "normalized": "factor"}
_LOAD_WORDS = {
    "load", "demand", "totaldemand", "consumption", "usage", "power", "energy", "value", "last", "netzlast",
    "verbrauch", "consommation", "consumo", "forbruk",
}  # fmt: skip
_OTHER_WORDS = {
    "cost", "price", "eur", "usd", "gbp", "temperature", "temp", "kvar", "mvar", "kvarh", "reactive",
    "voltage", "id", "index", "unnamed", "quality", "flag", "year", "month", "day", "duration",
    "minute",
}  # fmt: skip
_LESSER_WORDS = {
    "forecast", "predicted", "export", "generation", "solar", "pv", "wind", "interchange", "prognose",
    "residuallast", "pumpspeicher",
}  # fmt: skip
_DECORATION = re.compile(
    r"^(?:(?:load|bus|node|p|[km]?wh?)[ _:-]*)+|(?:[ _(\[-]+(?:load|[km]?wh?)[)\]]?)+$", re.IGNORECASE
)


@dataclass(frozen=True)
class LoadColumns:
    whole: int | None  # the column for the whole feeder, or for the buses that have none of their own
    buses: dict[str, int]


def candidates(table: Table, time_columns: Collection[int]) -> list[int]:
    """The columns that hold numbers, and may be loads."""
    others = {*time_columns, *(table.found[name].index for name in ("bus", "timezone") if name in table)}
    return [
        index
        for index, cells in enumerate(table.cells)
        if index not in others and any(map(is_number, cells[:: len(cells) // 200 + 1]))
    ]


def mapped(table: Table) -> int | None:
    """The column that the scenario points to, if it does."""
    return table.found["load"].index if "load" in table and table.found["load"].mapped else None


def choose_columns(table: Table, numeric: list[int], feeder: Feeder) -> LoadColumns:
    if (index := mapped(table)) is not None:
        return LoadColumns(index, {})
    buses = _bus_columns(table, numeric, feeder)
    if buses:
        factor = [index for index in numeric if squash(table.header[index]) == "factor"]
        return LoadColumns(factor[0] if factor else None, buses)
    ours = [index for index, name in enumerate(table.header) if squash(name) in ("factor", "kw")]
    choices = ours or _likeliest(table, numeric)
    if not choices:
        table.require("load")
        return LoadColumns(table.found["load"].index, {})
    if len(choices) > 1:
        raise table.error(
            f"the load may be in {abbreviate([table.label(index) for index in choices], 8)}. "
            f"Choose one, as in [baseline] columns = {{ load = {table.key(choices[0])} }}"
        )
    return LoadColumns(choices[0], {})


def rows_by_bus(table: Table, feeder: Feeder) -> dict[str, Ints]:
    """The good rows of each bus, if a column names the feeder's buses. If it names any, all must be."""
    rows: dict[str, list[int]] = defaultdict(list)
    cells = table.text("bus")
    for row in np.flatnonzero(table.good).tolist():
        rows[cells[row]].append(row)
    buses: dict[str, list[int]] = defaultdict(list)
    strangers: list[int] = []
    for name, own in rows.items():
        try:
            bus = name and feeder.find_bus(name)
        except InputError as error:
            raise table.error(error.cause, own[0]) from None
        (buses[bus] if bus else strangers).extend(own)
    if buses and strangers:
        name = cells[strangers[0]]
        cause = f"bus {quoted(name)} is not in {feeder.path.name}{did_you_mean(name, feeder.bus_names)}"
        raise table.error(cause, strangers[0])
    return {bus: np.sort(own) for bus, own in buses.items()}


def _likeliest(table: Table, numeric: list[int]) -> list[int]:
    """Narrowed by each test in turn that leaves some column."""
    named = {index: set(words(table.header[index])) for index in numeric}
    choices = [index for index in numeric if not named[index] & _OTHER_WORDS or "ahead" in named[index]]
    for test in (
        lambda index: table.header[index],
        lambda index: not named[index] & _LESSER_WORDS,
        lambda index: unit_in(table.header[index]) or named[index] & _LOAD_WORDS,
        lambda index: "actual" in named[index],
    ):
        choices = [index for index in choices if test(index)] or choices
    return choices


def _bus_columns(table: Table, numeric: list[int], feeder: Feeder) -> dict[str, int]:
    """If any column is named for a bus, they all must be: a misspelt one would lose its load unnoticed."""
    buses: dict[str, int] = {}
    strangers = []
    for index in numeric:
        name = table.header[index]
        if not name or squash(name) in UNITS or {"total", *_OTHER_WORDS}.intersection(words(name)):
            continue
        try:
            bus = feeder.find_bus(name) or feeder.find_bus(_DECORATION.sub("", name) or name)
        except InputError as error:
            raise table.error(f"column {quoted(name)}: {error.cause}") from None
        if bus is None:
            strangers.append(name)
        elif buses.setdefault(bus, index) != index:
            raise table.error(
                f"{table.label(buses[bus])} and {table.label(index)} are both for bus {quoted(bus)}"
            )
    if buses and strangers:
        raise table.error(
            f"columns are named for buses, but {quoted(strangers[0])} is not in {feeder.path.name}"
            + did_you_mean(strangers[0], feeder.bus_names)
        )
    return buses


def unit_in(text: str) -> str | None:
    named = [_FACTOR_WORDS.get(word, word) for word in words(text.replace("p.u.", "pu"))]
    return next((word for word in named if word in UNITS), None)


def find_unit(table: Table, index: int, settings: BaselineSettings) -> str | None:
    """From the scenario; or else from a header, a column of units, or the cells themselves."""
    own = unit_in(table.header[index]) or unit_in("".join(table.layout.units[index : index + 1]))
    if said := settings.unit or (mapped(table) == index and table.found["load"].unit):
        if own and own != said:
            table.warn(f"{table.label(index)} is read in {UNIT_NAMES.get(said, said)}, as the scenario says")
        return said
    listed = set(table.text("unit")) - {""}
    if len(listed) > 1:
        raise table.error(
            f"its rows are in several units, {abbreviate(sorted(map(quoted, listed)))}. Choose with "
            f"[baseline] where = {{ {table.key(table.found['unit'].index)} = {quoted(min(listed))} }}"
        )
    in_cell = split_unit(next(filter(is_number, table.cells[index]), ""))[1]
    corner = table.header[table.found["time"].index] if "time" in table else ""  # "[kWh]" above the times
    return own or next(filter(None, map(unit_in, [*listed, in_cell, corner])), None)
