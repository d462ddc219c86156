"""Reads how many phases each charger has."""

import re

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.inputs.tables.columns import normalize
from valleyfill.inputs.tables.table import ABSENT, Table
from valleyfill.problem.feeder import Feeder
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.fuse_feeder import FuseFeeder
from valleyfill.problem.opendss_feeder import DssFeeder, split_nodes
from valleyfill.wording import quoted, row_list

_COUNT = re.compile(r"([13])([.,]0*)?")
_LEAST_THREE_PHASE_KW = 3.9  # a little under 6 A at 220 V


def read_phases(table: Table, *, strict: bool) -> Floats:
    """[row] 1 or 3, or NaN for an empty cell.

    A column of that name may hold something else, such as "L1" or "ABC". So it is ignored, with a warning, if
    most of its cells are words. Otherwise a wrong cell makes a bad row, or unless `strict` counts as empty.
    """
    cells = ["" if cell in ABSENT else cell for cell in table.text("phases")]
    phases = np.array([float(found[1]) if (found := _COUNT.fullmatch(cell)) else np.nan for cell in cells])
    wrong = np.isnan(phases) & np.array([bool(cell) for cell in cells], dtype=bool)
    if not wrong.any():
        return phases
    first, label = int(wrong.argmax()), table.label_of("phases")
    numbers = all(re.fullmatch(r"[-+.,0-9]+", cell) for cell in filter(None, cells))
    if not (numbers or table.found["phases"].mapped) and wrong.sum() > np.isfinite(phases).sum():
        table.warn(
            f"{label} is ignored, since it is not 1 or 3: row {table.rows[first]} has {quoted(cells[first])}"
        )
        return np.full(len(table), np.nan)
    if strict:
        table.flag(wrong, lambda row: f"{label} is {quoted(cells[row])}, but it must be 1 or 3")
    else:
        rows = row_list([table.rows[row] for row in np.flatnonzero(wrong)])
        table.warn(f"{label} is neither 1 nor 3 in {rows}, and is ignored there")
    return phases


def phases_of_each_id(
    table: Table, ids: list[str], phases: Floats, bus_of: dict[str, str], feeder: Feeder, *, strict: bool
) -> dict[str, int]:
    """A charger has the most phases that any of its rows gives, since a car may use fewer.

    Behind fuses the bus decides, because one phase would carry three times the current that was planned.
    """
    found: dict[str, int] = {}
    unnamed_phase: dict[int, str] = {}
    for row in np.flatnonzero(np.isfinite(phases) & table.good).tolist():
        name, count = ids[row], int(phases[row])
        bus = bus_of.get(name, "")
        if isinstance(feeder, FuseFeeder) and count == 1 and _phases_at(bus, feeder) == 3:
            unnamed_phase[row] = (
                f"phases is 1, but bus {quoted(bus)} is all three phases. Name the charger's phase, as in "
                f"{quoted(feeder.bus_name(feeder.connections[bus].board, 0))} for L1"
            )
        elif count <= (_phases_at(bus, feeder) or 3):
            found[name] = max(count, found.get(name, 1))
        elif strict:
            table.bad_rows[row] = f"phases is 3, but bus {quoted(bus_of[name])} does not have three phases"
    if strict:
        table.bad_rows |= unnamed_phase
    elif unnamed_phase:
        rows = row_list([table.rows[row] for row in unnamed_phase])
        table.warn(f"{rows}: {unnamed_phase[min(unnamed_phase)]}. Until then, it is planned on all three")
    return found


def warn_of_unnamed_phases(
    table: Table, buses: list[str], max_kw: Floats, min_kw: Floats, feeder: FuseFeeder
) -> None:
    """Look for signs of a single-phase charger whose bus lacks its phase, and so stands for all three."""
    used = {found.index for found in table.found.values()}
    for index, header in enumerate(table.header):
        if index not in used and normalize(header) == "phase":
            table.warn(
                f'{table.label(index)} is not used. A charger\'s phase goes in its bus, as in "east.2"'
            )
    lowest_kw = np.where(min_kw > 0, min_kw, max_kw)
    low = np.flatnonzero(lowest_kw < _LEAST_THREE_PHASE_KW).tolist()
    if rows := [row for row in low if _phases_at(buses[row], feeder) == 3]:
        bus = buses[rows[0]]
        table.warn(
            f"{row_list([table.rows[row] for row in rows])}: bus {quoted(bus)} is all three phases, on which "
            f"{lowest_kw[rows[0]]:g} kW is less than 6 A. If the charger has one phase, name it, as in "
            f"{quoted(feeder.bus_name(feeder.connections[bus].board, 0))} for L1"
        )


def stated_phases(fleet: Fleet, phases_of: dict[str, int], feeder: Feeder) -> dict[str, int]:
    """By id, what the column says, or else the bus. Chargers for which neither does are left out."""
    pairs = zip(fleet.ids, fleet.buses, strict=True)
    return {name: count for name, bus in pairs if (count := phases_of.get(name) or _phases_at(bus, feeder))}


def _phases_at(bus: str, feeder: Feeder) -> int | None:
    """None on a balanced feeder, whose buses name no phases. A charger across two phases counts as one."""
    if bus and isinstance(feeder, FuseFeeder):
        return 3 if feeder.connections[bus].phase is None else 1
    if not bus or not isinstance(feeder, DssFeeder):
        return None
    return 3 if len(split_nodes(bus)[1]) == 3 else 1
