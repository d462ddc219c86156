"""Reads a stay's bus, phases, rates and efficiency from its row, the table of chargers or the scenario."""

from dataclasses import dataclass

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.errors import InputError, did_you_mean
from valleyfill.inputs.input_file import InputFile
from valleyfill.inputs.settings import FleetSettings
from valleyfill.inputs.stays.columns import CHARGER_COLUMNS
from valleyfill.inputs.stays.phases import read_phases, warn_of_unnamed_phases
from valleyfill.inputs.tables.read import read_table
from valleyfill.inputs.tables.table import Table
from valleyfill.problem.feeder import Feeder
from valleyfill.problem.fuse_feeder import FuseFeeder
from valleyfill.wording import counted, quoted

_RATES = ("max_kw", "min_kw", "efficiency")
_HINTED_BUSES = 5  # only this many unknown buses get a hint, because the search is slow on a large feeder


@dataclass(frozen=True)
class Equipment:
    buses: list[str]  # [row] in the feeder's spelling; empty where none is given
    max_kw: Floats  # [row]
    min_kw: Floats  # [row]
    efficiency: Floats  # [row]
    phases: Floats  # [row] NaN where they are not given


def read_equipment(
    table: Table, settings: FleetSettings, ids: list[str], feeder: Feeder, *, native: bool
) -> Equipment:
    buses, rates, given = _read_buses(table, feeder), _read_rates(table, strict=native), set(table.found)
    if settings.chargers:
        file = InputFile(table.folder, "[fleet.chargers]", settings.chargers, table.remarks)
        chargers = read_table(file, CHARGER_COLUMNS)
        buses = _fill_from_chargers(chargers, ids, buses, rates, feeder)
        given.update(chargers.found)
    if "bus" not in given and not settings.place:
        table.require("bus", ', or spread the cars over the loads with [fleet] place = "loads"')
    if "max_kw" not in given and not settings.max_kw:
        table.require("max_kw", ", or give every charger one rating with [fleet] max_kw")
    for name in _RATES:
        default, missing = getattr(settings, name), np.isnan(rates[name])
        if default is not None and (count := int(missing.sum())):
            rates[name][missing] = default
            if name in settings.model_fields_set:
                table.note(f"{name} is {default:g}, from the scenario, in {counted(count, 'row')}")
    max_kw, min_kw = rates["max_kw"], rates["min_kw"]
    table.flag(np.isnan(max_kw), lambda _: "max_kw is missing, and [fleet] max_kw is not set")
    table.flag(min_kw > max_kw, lambda row: f"min_kw, {min_kw[row]:g}, is above max_kw, {max_kw[row]:g}")
    if isinstance(feeder, FuseFeeder):
        warn_of_unnamed_phases(table, buses, max_kw, min_kw, feeder)
    return Equipment(buses, max_kw, min_kw, rates["efficiency"], rates["phases"])


def _read_buses(table: Table, feeder: Feeder) -> list[str]:
    cells = table.text("bus")
    buses: dict[str, str] = {}
    problems: dict[str, str] = {}
    for cell in dict.fromkeys(filter(None, cells)):
        try:
            # A spreadsheet with decimal commas saves "34.1", phase 1 of bus 34, as the number 34,1.
            if bus := feeder.find_bus(cell) or feeder.find_bus(cell.replace(",", ".")):
                buses[cell] = bus
            elif isinstance(feeder, FuseFeeder) and feeder.source in (cell, cell.rpartition(".")[0]):
                problems[cell] = f"bus {quoted(cell)} is at the source, which is ahead of every fuse"
            else:
                hint = did_you_mean(cell[:100], feeder.bus_names) if len(problems) < _HINTED_BUSES else ""
                problems[cell] = f"bus {quoted(cell)} is not in {feeder.path.name}{hint}"
        except InputError as error:
            problems[cell] = error.cause
    table.flag([cell in problems for cell in cells], lambda row: problems[cells[row]])
    return [buses.get(cell, "") for cell in cells]


def _read_rates(table: Table, *, strict: bool) -> dict[str, Floats]:
    rates = {name: table.numbers(name) for name in _RATES}
    table.flag_value("max_kw", rates["max_kw"] <= 0, "it must be above 0")
    table.flag_value("min_kw", rates["min_kw"] < 0, "it cannot be negative")
    efficiency = rates["efficiency"]
    table.flag_value("efficiency", (efficiency < 0.01) | (efficiency > 1), "it must be a fraction, 0.01 to 1")
    for name in ("max_kw", "min_kw"):
        if name in table and table.found[name].unit is None:
            if (rates[name] > 500).any():
                why = f"{table.label_of(name)} has no unit, and is too large for kW"
                raise table.unit_error([name], [[name.replace("kw", "w")], [name]], why)
            table.note(f"{table.label_of(name)} has no unit, and its values fit kW")
    return rates | {"phases": read_phases(table, strict=strict)}


def _fill_from_chargers(
    chargers: Table, ids: list[str], buses: list[str], rates: dict[str, Floats], feeder: Feeder
) -> list[str]:
    """Fill the gaps in `rates` in place, and return `buses` with its gaps filled."""
    chargers.require("id")
    if len(chargers.found) == 1:
        chargers.require("max_kw", ", or give bus, min_kw, efficiency or phases")
    chargers.note_columns()
    chargers.blank_absent_values()
    chargers.flag_empty("id")
    row_of: dict[str, int] = {}
    for row, name in enumerate(chargers.text("id")):
        if row_of.setdefault(name, row) != row:
            chargers.bad_rows.setdefault(row, f"{quoted(name)} is also in row {chargers.rows[row_of[name]]}")
    own_buses, own_rates = _read_buses(chargers, feeder), _read_rates(chargers, strict=True)
    chargers.refuse_bad_rows()
    if ids and row_of.keys().isdisjoint(ids):
        raise chargers.error(f"none of its ids is in the fleet, whose first is {quoted(ids[0])}")
    rows = [row_of.get(name, -1) for name in ids]  # -1 selects the empty value that is appended below
    for name in rates:
        rates[name] = np.where(np.isnan(rates[name]), np.append(own_rates[name], np.nan)[rows], rates[name])
    own_buses.append("")
    return [bus or own_buses[row] for bus, row in zip(buses, rows, strict=True)]
