"""A table of stays, read into the fleet of one horizon."""

import re
from dataclasses import replace

import numpy as np

from valleyfill.arrays import Floats, Ints
from valleyfill.inputs.limits import MAX_CELLS, MAX_STAYS, refuse_above
from valleyfill.inputs.remarks import quoted, some_rows
from valleyfill.inputs.settings import FleetSettings
from valleyfill.inputs.stays.chargers import read_equipment
from valleyfill.inputs.stays.columns import OWN_NAMES, STAY_COLUMNS
from valleyfill.inputs.stays.times import read_times
from valleyfill.inputs.tables.clocks import shown
from valleyfill.inputs.tables.read import Source, read_table
from valleyfill.inputs.tables.table import Table
from valleyfill.problem.feeder import Feeder
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon
from valleyfill.wording import abbreviate, counted

_CONTROL = re.compile("[\0-\x1f\x7f-\x9f\ud800-\udfff]")
# The median energy of a stay lies in one of these ranges, which settles a unit that no header gives.
_USUAL_ENERGY = {"kwh": (0.2, 150), "wh": (500, 150_000)}
_LONG_STAY_S = 14 * 86_400


def read_fleet(source: Source, settings: FleetSettings, horizon: Horizon, feeder: Feeder) -> Fleet:
    table = read_table(source, STAY_COLUMNS)
    strict = _check_columns(table)
    ids = _read_ids(table)
    arrival_s, departure_s = read_times(table, settings, horizon)
    table.flag(departure_s <= arrival_s, lambda row: _out_of_order(arrival_s[row], departure_s[row], horizon))
    tonight = (arrival_s < horizon.end_s) & (departure_s > horizon.start_s)
    refuse_above(MAX_STAYS, int(tonight.sum()), "stays in the horizon", table.path)
    refuse_above(MAX_CELLS, int(tonight.sum()) * horizon.slots, "stays times slots", table.path)
    energy_kwh = _read_energy(table)
    equipment = read_equipment(source, settings, table, ids, feeder)
    bus_of = _bus_of_each_id(table, ids, equipment.buses, placed=bool(settings.place))

    numbering: dict[str, int] = {}
    owner = np.array([numbering.setdefault(name, len(numbering)) for name in ids], dtype=np.intp)
    order = np.lexsort((arrival_s, owner))
    _flag_overlaps(table, ids, order, arrival_s, departure_s)
    if strict:
        table.refuse_bad_rows()
    else:
        table.skip_bad_rows()

    kept = order[(table.good & tonight)[order]]
    _, firsts, charger = np.unique(owner[kept], return_index=True, return_inverse=True)
    names = tuple(ids[row] for row in kept[firsts])
    bus_of |= _place(table, [name for name in names if name not in bus_of], feeder)
    fleet = Fleet(
        ids=names,
        buses=tuple(bus_of[name] for name in names),
        charger=charger,
        arrival_s=arrival_s[kept],
        departure_s=departure_s[kept],
        energy_kwh=energy_kwh[kept],
        efficiency=equipment.efficiency[kept],
        max_kw=equipment.max_kw[kept],
        min_kw=equipment.min_kw[kept],
    )
    _tell_of_horizon(table, fleet, horizon, arrival_s[table.good], departure_s[table.good])
    _warn_of_requests(table, fleet, horizon, kept)
    return fleet


def _check_columns(table: Table) -> bool:
    """Whether the file is strict."""
    if "arrival_date" not in table:
        lists_chargers = "energy_kwh" not in table and {"max_kw", "bus"} & set(table.found)
        table.require("arrival", ". A table of chargers goes in [fleet] chargers" if lists_chargers else "")
    if "departure" in table or "departure_date" in table:
        table.found.pop("duration_h", None)
    elif "duration_h" not in table:
        table.require("departure")
    table.require("energy_kwh")
    strict = all(name in table and table.found[name].ours for name in OWN_NAMES)
    charger = table.found.pop("charger", None)
    if charger and not strict and not ("id" in table and table.found["id"].mapped):
        table.found.pop("id", None)
        table.found = {"id": replace(charger, ours=False)} | table.found
    elif "connector" in table and not table.found["connector"].mapped:
        del table.found["connector"]
    if all(name in table and table.found[name].ours for name in OWN_NAMES[1:]):
        table.require("id")
    if not strict:
        table.blank_absent_values()
    table.note("a fleet file, so a bad row is an error" if strict else "an export, so bad rows are skipped")
    table.note_columns()
    return strict


def _read_ids(table: Table) -> list[str]:
    if "id" not in table:
        table.note("no column names the charger, so each row has one of its own")
        return [f"row{row}" for row in table.rows]
    table.flag_empty("id")
    ids = list(map(str.__str__, table.text("id")))
    if "connector" in table:
        ids = [
            f"{name}/{port}" if port else name
            for name, port in zip(ids, table.text("connector"), strict=True)
        ]
    if _CONTROL.search("".join(ids)):
        unprintable = np.array([bool(_CONTROL.search(name)) for name in ids])
        table.flag(unprintable, lambda row: f"the id {quoted(ids[row])} holds a control character")
    return ids


def _out_of_order(arrival_s: float, departure_s: float, horizon: Horizon) -> str:
    if arrival_s == departure_s:
        return f"the departure is at the arrival, {shown(arrival_s, horizon.zone)}: the stay has no length"
    departure, arrival = shown(departure_s, horizon.zone), shown(arrival_s, horizon.zone)
    return f"the departure, {departure}, is before the arrival, {arrival}"


def _read_energy(table: Table) -> Floats:
    table.flag_empty("energy_kwh")
    energy = table.numbers("energy_kwh")
    table.flag_value("energy_kwh", energy < 0, "it cannot be negative")
    if table.found["energy_kwh"].unit or not (energy > 0).any():
        return energy
    label, median = table.label_of("energy_kwh"), np.median(energy[energy > 0])
    for unit, (lowest, highest) in _USUAL_ENERGY.items():
        if lowest <= median <= highest:
            name = "kWh" if unit == "kwh" else "Wh"
            table.note(f"{label} has no unit; its median, {median:g}, fits {name} alone")
            return table.numbers("energy_kwh", unit)
    why = f"{label} has no unit, and its median, {median:g}, does not show one"
    raise table.unit_error(["energy_kwh"], [["energy_kwh"], ["energy_wh"], ["energy_mwh"]], why)


def _bus_of_each_id(table: Table, ids: list[str], buses: list[str], *, placed: bool) -> dict[str, str]:
    """A charger stays where it is, so one of its rows may give the bus for all."""
    first: dict[str, int] = {}
    for row, (name, bus) in enumerate(zip(ids, buses, strict=True)):
        if bus and row not in table.faults and buses[earlier := first.setdefault(name, row)] != bus:
            table.faults[row] = (
                f"{quoted(name)} is at bus {quoted(bus)}, but at {quoted(buses[earlier])} in row "
                f"{table.rows[earlier]}. An id names one charger"
            )
    if not placed:
        homeless = np.array([name not in first for name in ids], dtype=np.bool_)
        table.flag(homeless, lambda _: 'the bus is missing, and [fleet] place = "loads" is not set')
    return {name: buses[row] for name, row in first.items()}


def _flag_overlaps(table: Table, ids: list[str], order: Ints, arrival_s: Floats, departure_s: Floats) -> None:
    """Of two stays that overlap, the one that begins later is the bad one."""
    arrivals, departures = arrival_s.tolist(), departure_s.tolist()
    last = None
    for row in order[table.good[order]].tolist():
        if last is not None and ids[last] == ids[row] and arrivals[row] < departures[last]:
            table.faults[row] = (
                f"this stay overlaps that in row {table.rows[last]}, under one id, {quoted(ids[row])}"
            )
        else:
            last = row


def _place(table: Table, names: list[str], feeder: Feeder) -> dict[str, str]:
    """Evenly along the loads, in the order of the ids, so that the order of the rows does not matter."""
    if not names:
        return {}
    loads = feeder.load_buses
    if not loads:
        raise table.error(f'[fleet] place = "loads" needs loads, and {feeder.path.name} has none')
    table.note(f"{counted(len(names), 'car')} with no bus spread over the {counted(len(loads), 'load')}")
    return {name: loads[(2 * i + 1) * len(loads) // (2 * len(names))] for i, name in enumerate(sorted(names))}


def _tell_of_horizon(
    table: Table, fleet: Fleet, horizon: Horizon, arrival_s: Floats, departure_s: Floats
) -> None:
    stays = len(fleet.charger)
    if stays:
        outside = f"; outside it: {len(arrival_s) - stays:,}" if len(arrival_s) > stays else ""
        table.note(f"in the horizon: {counted(stays, 'stay')} of {counted(len(fleet.ids), 'car')}{outside}")
    elif len(arrival_s):
        table.warn(
            f"no stay overlaps the horizon, which starts at {shown(horizon.start_s, horizon.zone)}. They run "
            f"from {shown(arrival_s.min(), horizon.zone)} to {shown(departure_s.max(), horizon.zone)}"
        )
    else:
        table.warn("the file has no stays")


def _warn_of_requests(table: Table, fleet: Fleet, horizon: Horizon, kept: Ints) -> None:
    """`kept` [stay] has each stay's row."""
    possible_kwh = fleet.need_kwh(horizon) * fleet.efficiency
    lost_kwh = fleet.energy_kwh - possible_kwh
    short = np.flatnonzero(lost_kwh > 1e-6)
    if len(short):
        each = [
            f"{fleet.ids[fleet.charger[stay]]} (row {table.rows[kept[stay]]}) can take "
            f"{possible_kwh[stay]:.2f} of {fleet.energy_kwh[stay]:.2f} kWh"
            for stay in short[np.argsort(-lost_kwh[short], kind="stable")]
        ]
        are = "is too short for its request" if len(short) == 1 else "are too short for their requests"
        table.warn(
            f"{counted(len(short), 'stay')} {are} within the horizon, by {lost_kwh[short].sum():,.2f} kWh: "
            + abbreviate(each, 3, "; ")
        )
    if long := sorted(table.rows[row] for row in kept[fleet.departure_s - fleet.arrival_s > _LONG_STAY_S]):
        table.warn(f"a stay lasts over two weeks in {some_rows(long)}. Are its day and month swapped?")
    if huge := sorted(table.rows[row] for row in kept[fleet.max_kw > 1000]):
        table.warn(f"max_kw is above 1,000 kW in {some_rows(huge)}. Is it in watts?")
