"""Each stay's bus, rates and efficiency: from its row, from the table of chargers, or from the scenario."""

from dataclasses import dataclass, replace

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.errors import InputError, did_you_mean
from valleyfill.inputs.remarks import quoted
from valleyfill.inputs.settings import FleetSettings
from valleyfill.inputs.stays.columns import CHARGER_COLUMNS
from valleyfill.inputs.tables.read import Source, read_table
from valleyfill.inputs.tables.table import Table
from valleyfill.problem.feeder import Feeder
from valleyfill.wording import counted

_RATES = ("max_kw", "min_kw", "efficiency")
_HINTED_BUSES = 5  # looking for the nearest name is slow on a large feeder


@dataclass(frozen=True)
class Equipment:
    buses: list[str]  # [row] in the feeder's spelling; empty where none is given
    max_kw: Floats  # [row]
    min_kw: Floats  # [row]
    efficiency: Floats  # [row]


def read_equipment(
    source: Source, settings: FleetSettings, table: Table, ids: list[str], feeder: Feeder
) -> Equipment:
    buses, rates = _read_buses(table, feeder), _read_rates(table)
    listed = None
    if settings.chargers:
        listed = read_table(
            replace(source, section="[fleet.chargers]", settings=settings.chargers), CHARGER_COLUMNS
        )
        buses = _fill_from_list(listed, ids, buses, rates, feeder)

    def given(name: str) -> bool:
        return name in table or (listed is not None and name in listed)

    if not given("bus") and not settings.place:
        table.require("bus", ', or spread the cars over the loads with [fleet] place = "loads"')
    if not given("max_kw") and not settings.max_kw:
        table.require("max_kw", ", or give every charger one rating with [fleet] max_kw")
    for name in _RATES:
        default, lacking = getattr(settings, name), np.isnan(rates[name])
        if default is not None and lacking.any():
            rates[name][lacking] = default
            if name in settings.model_fields_set:
                table.note(
                    f"{name} is {default:g}, from the scenario, in {counted(int(lacking.sum()), 'row')}"
                )
    max_kw, min_kw = rates["max_kw"], rates["min_kw"]
    table.flag(np.isnan(max_kw), lambda _: "max_kw is missing, and [fleet] max_kw is not set")
    table.flag(min_kw > max_kw, lambda row: f"min_kw, {min_kw[row]:g}, is above max_kw, {max_kw[row]:g}")
    return Equipment(buses, max_kw, min_kw, rates["efficiency"])


def _read_buses(table: Table, feeder: Feeder) -> list[str]:
    cells = table.text("bus")
    spelled: dict[str, str] = {"": ""}
    faults: dict[str, str] = {}
    for cell in dict.fromkeys(filter(None, cells)):
        try:
            # A spreadsheet that writes decimal commas takes phase 1 of bus 34 for the number 34,1.
            found = feeder.find_bus(cell) or ("," in cell and feeder.find_bus(cell.replace(",", ".")))
        except InputError as error:
            faults[cell] = error.cause
            continue
        if found:
            spelled[cell] = found
        else:
            hint = did_you_mean(cell[:100], feeder.bus_names) if len(faults) < _HINTED_BUSES else ""
            faults[cell] = f"bus {quoted(cell)} is not in {feeder.path.name}{hint}"
    if faults:
        table.flag(np.array([cell in faults for cell in cells]), lambda row: faults[cells[row]])
    return [spelled.get(cell, "") for cell in cells]


def _read_rates(table: Table) -> dict[str, Floats]:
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
    return rates


def _fill_from_list(
    listed: Table, ids: list[str], buses: list[str], rates: dict[str, Floats], feeder: Feeder
) -> list[str]:
    """Fills the gaps in `rates`, and returns `buses` with theirs filled."""
    listed.require("id")
    if len(listed.found) == 1:
        listed.require("max_kw", ", or give bus, min_kw or efficiency")
    listed.note_columns()
    listed.blank_absent_values()
    listed.flag_empty("id")
    row_of: dict[str, int] = {}
    for row, name in enumerate(listed.text("id")):
        if row_of.setdefault(name, row) != row:
            listed.faults.setdefault(row, f"{quoted(name)} is also in row {listed.rows[row_of[name]]}")
    own_buses, own_rates = _read_buses(listed, feeder), _read_rates(listed)
    listed.refuse_bad_rows()
    if ids and row_of.keys().isdisjoint(ids):
        raise listed.error(f"none of its ids is in the fleet, whose first is {quoted(ids[0])}")
    rows = [row_of.get(name, -1) for name in ids]  # -1 finds the blank that is put at the end
    for name in _RATES:
        rates[name] = np.where(np.isnan(rates[name]), np.append(own_rates[name], np.nan)[rows], rates[name])
    own_buses.append("")
    return [bus or own_buses[row] for bus, row in zip(buses, rows, strict=True)]
