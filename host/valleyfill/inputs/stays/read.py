"""Reads a table of stays into the fleet of one horizon."""

import re
from collections.abc import Collection
from dataclasses import replace
from datetime import timedelta

import numpy as np

from valleyfill.arrays import Floats, Ints
from valleyfill.inputs.input_file import InputFile
from valleyfill.inputs.settings import FleetSettings
from valleyfill.inputs.size_limits import MAX_CELLS, MAX_STAYS, refuse_above
from valleyfill.inputs.stays.columns import NATIVE_NAMES, STAY_COLUMNS
from valleyfill.inputs.stays.equipment import read_equipment
from valleyfill.inputs.stays.phases import phases_of_each_id, stated_phases
from valleyfill.inputs.stays.times import read_times
from valleyfill.inputs.tables.read import read_table
from valleyfill.inputs.tables.table import Table
from valleyfill.problem.feeder import Feeder
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon
from valleyfill.wording import abbreviate, counted, format_time, quoted, row_list

_CONTROL_CHARACTER = re.compile("[\0-\x1f\x7f-\x9f\ud800-\udfff]")
# If the header gives no unit, the range that holds the stays' median energy decides it.
_USUAL_ENERGY = {"kWh": (0.2, 150), "Wh": (500, 150_000)}
_LONG_STAY_S = 14 * 86_400


def read_fleet(
    file: InputFile, settings: FleetSettings, horizon: Horizon, feeder: Feeder
) -> tuple[Fleet, Fleet]:
    """The stays that overlap the horizon, and those that lie between its end and the next night."""
    table = read_table(file, STAY_COLUMNS)
    native = _choose_columns(table)
    ids = _read_ids(table)
    arrival_s, departure_s = read_times(table, settings, horizon)
    table.flag(departure_s <= arrival_s, lambda row: _out_of_order(arrival_s[row], departure_s[row], horizon))
    in_horizon = (arrival_s < horizon.end_s) & (departure_s > horizon.start_s)
    refuse_above(MAX_STAYS, int(in_horizon.sum()), "stays in the horizon", table.path)
    chargers = len({ids[row] for row in np.flatnonzero(in_horizon)})
    refuse_above(MAX_CELLS, chargers * horizon.slots, "chargers times slots", table.path)
    energy_kwh = _read_energy(table)
    equipment = read_equipment(table, settings, ids, feeder, native=native)
    bus_of = _bus_of_each_id(table, ids, equipment.buses, placed=bool(settings.place))
    phases_of = phases_of_each_id(table, ids, equipment.phases, bus_of, feeder, strict=native)

    numbering: dict[str, int] = {}
    id_number = np.array([numbering.setdefault(name, len(numbering)) for name in ids], dtype=np.intp)
    order = np.lexsort((arrival_s, id_number))
    _flag_overlaps(table, ids, order, arrival_s, departure_s)
    table.handle_bad_rows(strict=native)

    def fleet_of(rows: Ints) -> Fleet:
        _, firsts, charger = np.unique(id_number[rows], return_index=True, return_inverse=True)
        names = tuple(ids[row] for row in rows[firsts])
        fleet = Fleet(
            ids=names,
            buses=tuple(bus_of[name] for name in names),
            charger=charger,
            arrival_s=arrival_s[rows],
            departure_s=departure_s[rows],
            energy_kwh=energy_kwh[rows],
            efficiency=equipment.efficiency[rows],
            max_kw=equipment.max_kw[rows],
            min_kw=equipment.min_kw[rows],
        )
        return replace(fleet, stated_phases=stated_phases(fleet, phases_of, feeder))

    kept = order[(table.good & in_horizon)[order]]
    bus_of |= _spread_over_loads(table, list({ids[row] for row in kept} - bus_of.keys()), feeder)
    fleet = fleet_of(kept)
    next_night_s = (horizon.time(0) + timedelta(days=horizon.repeat_days)).timestamp()
    later = table.good & (arrival_s >= horizon.end_s) & (departure_s <= next_night_s)
    if feeder.load_buses:
        bus_of |= _load_of_each({ids[row] for row in np.flatnonzero(later)} - bus_of.keys(), feeder)
    later &= np.array([name in bus_of for name in ids], dtype=bool)
    _note_stays(table, fleet, horizon, arrival_s[table.good], departure_s[table.good])
    _warn_of_requests(table, fleet, horizon, kept)
    return fleet, fleet_of(order[later[order]])


def _choose_columns(table: Table) -> bool:
    """Choose the columns to use, and return whether the file is in valleyfill's own format."""
    if "arrival_date" not in table:
        lists_chargers = "energy_kwh" not in table and {"max_kw", "bus"} & set(table.found)
        table.require("arrival", ". A table of chargers goes in [fleet] chargers" if lists_chargers else "")
    if "departure" in table or "departure_date" in table:
        table.found.pop("duration_h", None)
    elif "duration_h" not in table:
        table.require("departure")
    table.require("energy_kwh")
    own_names = {name for name, found in table.found.items() if found.native}
    native = own_names >= NATIVE_NAMES
    charger = table.found.pop("charger", None)
    if charger and not native and not ("id" in table and table.found["id"].mapped):
        table.found.pop("id", None)
        table.found = {"id": replace(charger, native=False)} | table.found
    elif "connector" in table and not table.found["connector"].mapped:
        del table.found["connector"]
    if own_names >= NATIVE_NAMES - {"id"}:
        table.require("id")
    if not native:
        table.blank_absent_values()
    table.note("a fleet file, so a bad row is an error" if native else "an export, so bad rows are skipped")
    table.note_columns()
    return native


def _read_ids(table: Table) -> list[str]:
    if "id" not in table:
        table.note("no column names the charger, so each row has one of its own")
        return [f"row{row}" for row in table.rows]
    table.flag_empty("id")
    pairs = zip(table.text("id"), table.text("connector"), strict=True)
    ids = [f"{name}/{connector}" if connector else str(name) for name, connector in pairs]
    if _CONTROL_CHARACTER.search("".join(ids)):
        unprintable = [bool(_CONTROL_CHARACTER.search(name)) for name in ids]
        table.flag(unprintable, lambda row: f"the id {quoted(ids[row])} holds a control character")
    return ids


def _out_of_order(arrival_s: float, departure_s: float, horizon: Horizon) -> str:
    departure, arrival = format_time(departure_s, horizon.zone), format_time(arrival_s, horizon.zone)
    if arrival_s == departure_s:
        return f"the departure is at the arrival, {arrival}: the stay has no length"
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
            table.note(f"{label} has no unit; its median, {median:g}, fits only {unit}")
            return table.numbers("energy_kwh", unit.lower())
    why = f"{label} has no unit, and its median, {median:g}, does not show one"
    raise table.unit_error(["energy_kwh"], [["energy_kwh"], ["energy_wh"], ["energy_mwh"]], why)


def _bus_of_each_id(table: Table, ids: list[str], buses: list[str], *, placed: bool) -> dict[str, str]:
    """A charger does not move, so one of its rows may give the bus for all of them."""
    first: dict[str, int] = {}
    for row, (name, bus) in enumerate(zip(ids, buses, strict=True)):
        if bus and row not in table.bad_rows and buses[earlier := first.setdefault(name, row)] != bus:
            table.bad_rows[row] = (
                f"{quoted(name)} is at bus {quoted(bus)}, but at {quoted(buses[earlier])} in row "
                f"{table.rows[earlier]}. An id names one charger"
            )
    if not placed:
        without_bus = [name not in first for name in ids]
        table.flag(without_bus, lambda _: 'the bus is missing, and [fleet] place = "loads" is not set')
    return {name: buses[row] for name, row in first.items()}


def _flag_overlaps(table: Table, ids: list[str], order: Ints, arrival_s: Floats, departure_s: Floats) -> None:
    """Of two stays that overlap, the one that begins later is the bad one."""
    arrivals, departures = arrival_s.tolist(), departure_s.tolist()
    last = None
    for row in order[table.good[order]].tolist():
        if last is not None and ids[last] == ids[row] and arrivals[row] < departures[last]:
            table.bad_rows[row] = (
                f"this stay overlaps that in row {table.rows[last]}, under one id, {quoted(ids[row])}"
            )
        else:
            last = row


def _spread_over_loads(table: Table, names: list[str], feeder: Feeder) -> dict[str, str]:
    """Spread the cars evenly over the load buses, in the order of their ids and not of their rows."""
    if not names:
        return {}
    loads = feeder.load_buses
    if not loads:
        raise table.error(f'[fleet] place = "loads" needs loads, and {feeder.path.name} has none')
    table.note(f"{counted(len(names), 'car')} with no bus spread over the {counted(len(loads), 'load')}")
    return _load_of_each(names, feeder)


def _load_of_each(names: Collection[str], feeder: Feeder) -> dict[str, str]:
    loads = feeder.load_buses
    return {name: loads[(2 * i + 1) * len(loads) // (2 * len(names))] for i, name in enumerate(sorted(names))}


def _note_stays(table: Table, fleet: Fleet, horizon: Horizon, arrival_s: Floats, departure_s: Floats) -> None:
    stays = len(fleet.charger)
    if stays:
        outside = f"; outside it: {len(arrival_s) - stays:,}" if len(arrival_s) > stays else ""
        table.note(f"in the horizon: {counted(stays, 'stay')} of {counted(len(fleet.ids), 'car')}{outside}")
    elif len(arrival_s):
        times_s = horizon.start_s, arrival_s.min(), departure_s.max()
        start, first, last = (format_time(time_s, horizon.zone) for time_s in times_s)
        table.warn(f"no stay overlaps the horizon, which starts at {start}. They run from {first} to {last}")
    else:
        table.warn("the file has no stays")


def _warn_of_requests(table: Table, fleet: Fleet, horizon: Horizon, kept: Ints) -> None:
    """`kept` [stay] holds the index of each stay's row."""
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
        table.warn(f"a stay lasts over two weeks in {row_list(long)}. Are its day and month swapped?")
    if huge := sorted(table.rows[row] for row in kept[fleet.max_kw > 1000]):
        table.warn(f"max_kw is above 1,000 kW in {row_list(huge)}. Is it in watts?")
