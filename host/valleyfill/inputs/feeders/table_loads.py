"""The loads of a table feeder: on its lines' rows, on another sheet, or in another file."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from valleyfill.arrays import Bools, Floats
from valleyfill.errors import InputError, did_you_mean
from valleyfill.inputs.feeders.balanced import Branch
from valleyfill.inputs.feeders.table_columns import LOAD_COLUMNS, bus_names
from valleyfill.inputs.input_file import InputFile, Remarks
from valleyfill.inputs.settings import FeederSettings, FileSettings
from valleyfill.inputs.tables.read import read_table
from valleyfill.inputs.tables.table import Table
from valleyfill.problem.feeder import BalancedFeeder
from valleyfill.wording import abbreviate, quoted, row_list


@dataclass(frozen=True)
class TableLoads:
    table: Table  # the one that they were read from
    buses: list[str]  # [row] as the lines spell them
    kva: dict[str, complex]  # by bus


def read_loads(
    source: InputFile, settings: FeederSettings, lines: Table, *, reactive: bool = True
) -> TableLoads:
    """Without `reactive`, only the real power is read."""
    if settings.loads is None and "load_kw" in lines:
        table, buses = lines, bus_names(lines, "to")
    else:
        loads = settings.loads or _find_loads(source, lines)
        table = read_table(replace(source, section="[feeder.loads]", settings=loads), LOAD_COLUMNS)
        table.require("bus")
        table.require("load_kw")
        table.note_columns()
        buses = _spell_as_lines(table, lines)
        if "load_kw" in lines:
            lines.warn(f"{lines.label_of('load_kw')} is not used, since the loads are in {table.path.name}")
    kw = _powers(table, "load_kw", settings)
    if not reactive:
        kvar = np.zeros_like(kw)
    elif "load_kvar" in table:
        kvar = _powers(table, "load_kvar", settings)
    else:
        kvar = _from_power_factor(table, kw)
    if table is not lines:
        _flag_unreached(table, buses, lines, (kw != 0) | (kvar != 0))
    table.refuse_bad_rows()
    kva = dict.fromkeys(buses, 0j)
    for bus, power in zip(buses, (kw + 1j * kvar).tolist(), strict=True):
        kva[bus] += power
    loaded = Counter(bus for bus, power in zip(buses, kw.tolist(), strict=True) if power)
    if table is not lines and (shared := [quoted(bus) for bus, count in loaded.items() if count > 1]):
        table.warn(f"loads at one bus are added up: {abbreviate(shared)}")
    return TableLoads(table, buses, kva)


def warn_of_loads_upstream(lines: Table, branches: list[Branch], feeder: BalancedFeeder) -> None:
    """If a line points towards the source, its load may have been meant for the end that is further out."""
    inward = {line.row for line, fed in zip(branches, feeder.bus_names, strict=False) if line.end != fed}
    loaded = np.flatnonzero(np.nan_to_num(lines.numbers("load_kw"))) if inward else ()
    if rows := [lines.rows[i] for i in loaded if lines.rows[i] in inward]:
        lines.warn(f"{row_list(rows)}: the load is taken to be at `to`, which is the end nearer the source")


def _find_loads(source: InputFile, lines: Table) -> FileSettings:
    """Look for loads at the lines' buses: on the workbook's other sheets, then in the same folder."""
    own = FileSettings(file=source.settings.file, decimal=source.settings.decimal)
    if lines.sheet.form.startswith("sheet") and _has_loads(source, own, lines):
        return own
    files = sorted(filter(Path.is_file, source.path.parent.iterdir()))
    beside = [path for path in files if path.suffix == source.path.suffix and path != source.path]
    most_bytes = 10 * source.path.stat().st_size + 50_000
    small = [path for path in beside if path.stat().st_size < most_bytes]
    others = [FileSettings(file=(Path(own.file).parent / path.name).as_posix()) for path in small[:20]]
    fitting = [other for other in others if _has_loads(source, other, lines)]
    if len(fitting) == 1:
        lines.warn(f'it has no loads, so those beside it are taken. Set [feeder] loads = "{fitting[0].file}"')
        return fitting[0]
    names = " or ".join(f'"{other.file}"' for other in fitting) or '"its name"'
    raise lines.error(
        f'no column for "load_kw" among {abbreviate(list(map(quoted, filter(None, lines.header))), 12)}. '
        f"If the loads are in another file, set [feeder] loads = {names}; if in this one, name their column "
        'with columns = { load_kw = "its header" }'
    )


def _has_loads(source: InputFile, file: FileSettings, lines: Table) -> bool:
    try:
        table = read_table(InputFile(source.folder, "", file, Remarks()), LOAD_COLUMNS)
    except InputError:
        return False
    complete = {"bus", "load_kw"} <= set(table.found) and ("load_kvar" in table or "power_factor" in table)
    return complete and len(table) > 0 and _buses_of(lines).issuperset(_spell_as_lines(table, lines))


def _buses_of(lines: Table) -> set[str]:
    return {*bus_names(lines, "from"), *bus_names(lines, "to")}


def _spell_as_lines(table: Table, lines: Table) -> list[str]:
    known = _buses_of(lines)
    folded = {name.casefold(): name for name in sorted(known)}
    table.flag_empty("bus")
    return [bus if bus in known else folded.get(bus.casefold(), bus) for bus in bus_names(table, "bus")]


def _flag_unreached(table: Table, buses: list[str], lines: Table, loaded: Bools) -> None:
    known = _buses_of(lines)
    for row in np.flatnonzero(loaded).tolist():
        if buses[row] not in known:
            hint = "" if table.bad_rows else did_you_mean(buses[row], known)
            table.bad_rows.setdefault(row, f"bus {quoted(buses[row])} is not in {lines.path.name}{hint}")


def _powers(table: Table, name: str, settings: FeederSettings) -> Floats:
    """[row] kW or kvar. A reactive load with no unit takes its prefix from the real load's unit."""
    real_unit = table.found["load_kw"].unit or "kw"
    unit = table.found[name].unit or (real_unit if name == "load_kw" else real_unit.replace("w", "var"))
    values = table.numbers(name, unit)
    if unit == "pu":
        if settings.base_mva is None:
            raise table.error(f"{table.label_of(name)} is per unit. Set [feeder] base_mva")
        values = values * 1000 * settings.base_mva
    if empty := [row for row, cell in zip(table.rows, table.text(name), strict=True) if not cell]:
        table.warn(f"{table.label_of(name)} is empty, and taken as 0, in {row_list(empty)}")
    return np.nan_to_num(values)


def _from_power_factor(table: Table, kw: Floats) -> Floats:
    if "power_factor" not in table:
        table.require("load_kvar", ", or add a column of power factors")
    factor = table.numbers("power_factor")
    usable = (factor > 0) & (factor <= 1)
    table.flag_value("power_factor", (kw != 0) & ~usable, "a power factor must be above 0 and at most 1")
    return kw * np.tan(np.arccos(np.where(usable, factor, 1)))
