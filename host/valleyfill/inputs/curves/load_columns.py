"""Decides which columns of a load curve hold the load, and in what unit."""

import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from functools import cache

import numpy as np

from valleyfill.arrays import Ints
from valleyfill.errors import InputError, did_you_mean
from valleyfill.inputs.settings import BaselineSettings
from valleyfill.inputs.tables.columns import ENERGY, POWER, Column, normalize, words
from valleyfill.inputs.tables.numbers import is_number, split_unit
from valleyfill.inputs.tables.table import Table
from valleyfill.problem.feeder import Feeder
from valleyfill.wording import abbreviate, quoted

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
_NOT_LOAD_WORDS = {
    "cost", "price", "eur", "usd", "gbp", "temperature", "temp", "kvar", "mvar", "kvarh", "reactive",
    "voltage", "id", "index", "unnamed", "quality", "flag", "year", "month", "day", "duration", "minute",
}  # fmt: skip
_UNLIKELY_WORDS = {
    "forecast", "predicted", "export", "generation", "solar", "pv", "wind", "interchange", "prognose",
    "residuallast", "pumpspeicher",
}  # fmt: skip
_BUS_AFFIXES = re.compile(
    r"^(?:(?:load|bus|node|p|[km]?wh?)[ _:-]*)+|(?:[ _(\[-]+(?:load|[km]?wh?)[)\]]?)+$", re.IGNORECASE
)


@dataclass(frozen=True)
class LoadColumns:
    total: int | None  # the column for the whole feeder, or for the buses that have none of their own
    buses: dict[str, int]


def numeric_columns(table: Table, time_columns: Collection[int]) -> list[int]:
    """List the columns that hold numbers, and so may be loads."""
    others = {*time_columns, *(table.found[name].index for name in ("bus", "timezone") if name in table)}
    return [
        index
        for index, cells in enumerate(table.cells)
        if index not in others and any(map(is_number, cells[:: len(cells) // 200 + 1]))
    ]


def mapped_load(table: Table) -> int | None:
    """Return the load's column if the scenario's `columns` key chose one."""
    return table.found["load"].index if "load" in table and table.found["load"].mapped else None


def choose_columns(table: Table, numeric: list[int], feeder: Feeder) -> LoadColumns:
    if (index := mapped_load(table)) is not None:
        return LoadColumns(index, {})
    buses = _bus_columns(table, numeric, feeder)
    if buses:
        factor = [index for index in numeric if normalize(table.header[index]) == "factor"]
        return LoadColumns(factor[0] if factor else None, buses)
    native = [index for index, name in enumerate(table.header) if normalize(name) in ("factor", "kw")]
    choices = native or _likeliest_loads(table, numeric)
    if not choices:
        table.require("load")
        return LoadColumns(table.found["load"].index, {})
    if len(choices) > 1:
        raise table.error(
            f"the load may be in {abbreviate([table.label(index) for index in choices], 8)}. "
            f"Choose one, as in [baseline] columns = {{ load = {table.toml_reference(choices[0])} }}"
        )
    return LoadColumns(choices[0], {})


def rows_by_bus(table: Table, feeder: Feeder) -> dict[str, Ints]:
    """Group the good rows by their bus. If any row names a bus of the feeder, every row must."""
    cells, find_bus = table.text("bus"), cache(feeder.find_bus)
    rows: dict[str | None, list[int]] = defaultdict(list)  # under None if the feeder has no such bus
    for row in np.flatnonzero(table.good).tolist():
        try:
            rows[find_bus(cells[row]) if cells[row] else None].append(row)
        except InputError as error:
            raise table.error(error.cause, row) from None
    if None in rows and len(rows) > 1:
        raise table.error(f"bus {_unknown_bus(cells[rows[None][0]], feeder)}", rows[None][0])
    return {bus: np.array(own) for bus, own in rows.items() if bus}


def _unknown_bus(name: str, feeder: Feeder) -> str:
    return f"{quoted(name)} is not in {feeder.path.name}{did_you_mean(name, feeder.bus_names)}"


def _likeliest_loads(table: Table, numeric: list[int]) -> list[int]:
    """Narrow the columns down by their headers. A test that no remaining column passes is ignored."""
    named = {index: set(words(table.header[index])) for index in numeric}
    choices = [index for index in numeric if not named[index] & _NOT_LOAD_WORDS or "ahead" in named[index]]
    for test in (
        lambda index: table.header[index],
        lambda index: not named[index] & _UNLIKELY_WORDS,
        lambda index: _unit_in(table.header[index]) or named[index] & _LOAD_WORDS,
        lambda index: "actual" in named[index],
    ):
        choices = [index for index in choices if test(index)] or choices
    return choices


def _bus_columns(table: Table, numeric: list[int], feeder: Feeder) -> dict[str, int]:
    """If any column is named after a bus, all must be. Otherwise a misspelt one would be lost silently."""
    buses: dict[str, int] = {}
    unknown = []
    for index in numeric:
        name = table.header[index]
        if not name or normalize(name) in UNITS or {"total", *_NOT_LOAD_WORDS}.intersection(words(name)):
            continue
        try:
            bus = feeder.find_bus(name) or feeder.find_bus(_BUS_AFFIXES.sub("", name) or name)
        except InputError as error:
            raise table.error(f"column {quoted(name)}: {error.cause}") from None
        if bus is None:
            unknown.append(name)
        elif buses.setdefault(bus, index) != index:
            raise table.error(
                f"{table.label(buses[bus])} and {table.label(index)} are both for bus {quoted(bus)}"
            )
    if buses and unknown:
        raise table.error(f"columns are named for buses, but {_unknown_bus(unknown[0], feeder)}")
    return buses


def _unit_in(text: str) -> str | None:
    named = [_FACTOR_WORDS.get(word, word) for word in words(text.replace("p.u.", "pu"))]
    return next((word for word in named if word in UNITS), None)


def find_unit(table: Table, index: int, settings: BaselineSettings) -> str | None:
    """Take the unit from the scenario, or else from the header, a column of units, or the cells."""
    own = _unit_in(table.header[index]) or _unit_in(table.layout.units.get(index, ""))
    if unit := settings.unit or (mapped_load(table) == index and table.found["load"].unit):
        if own and own != unit:
            table.warn(f"{table.label(index)} is read in the scenario's unit, {UNIT_NAMES.get(unit, unit)}")
        return unit
    listed = set(table.text("unit")) - {""}
    if len(listed) > 1:
        column = table.toml_reference(table.found["unit"].index)
        raise table.error(
            f"its rows are in several units, {abbreviate(sorted(map(quoted, listed)))}. Choose with "
            f"[baseline] where = {{ {column} = {quoted(min(listed))} }}"
        )
    in_cell = split_unit(next(filter(is_number, table.cells[index]), ""))[1]
    corner = table.header_of("time")  # standard profiles have "[kWh]" above their times
    return own or next(filter(None, map(_unit_in, [*listed, in_cell, corner])), None)
