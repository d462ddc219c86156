"""A feeder table that has currents and no impedances, which is a tree of fuses."""

import re

import numpy as np

from valleyfill.inputs.feeders.balanced import Branch, build_feeder
from valleyfill.inputs.feeders.table_columns import FUSE_COLUMNS, RATING_UNITS, bus_names, closed_rows
from valleyfill.inputs.feeders.table_loads import TableLoads, read_loads, warn_of_loads_upstream
from valleyfill.inputs.feeders.table_source import choose_source
from valleyfill.inputs.input_file import InputFile
from valleyfill.inputs.settings import FeederSettings
from valleyfill.inputs.tables.columns import words
from valleyfill.inputs.tables.read import read_table
from valleyfill.inputs.tables.table import Table
from valleyfill.problem.feeder import Rating
from valleyfill.problem.fuse_feeder import FuseFeeder
from valleyfill.wording import abbreviate, counted, quoted

# A word in a header that suggests impedances, under a name or in a unit that is not known.
_IMPEDANCE_WORD = re.compile(r"[rxz][01]?|.*(ohm|imped|resist|rea[ck]tan|widerstand|linecode).*")
_UNUSED_KEYS = ("min_voltage_pu", "model", "base_mva")
_HIGHEST_KV = 50


def find_fuse_table(source: InputFile, lines: Table) -> Table | None:
    """Read the table of `lines` again as one of fuses. None if it has no limits, or any sign of impedances.

    Lines whose impedances were not recognized must not pass for fuses, since no voltage would be held.
    """
    if "r_ohm" in lines or "x_ohm" in lines:
        return None
    if any(_IMPEDANCE_WORD.fullmatch(word) for header in lines.header for word in words(header[:200])):
        return None
    table = read_table(source, FUSE_COLUMNS)
    return table if "limit_a" in table else None


def read_fuse_feeder(source: InputFile, settings: FeederSettings, table: Table) -> FuseFeeder:
    for name in ("from", "to"):
        table.require(name)
        table.flag_empty(name)
    if not table:
        raise table.error("the feeder has no fuses")
    table.note_columns()
    fuses, kv = _fuses(table), _voltage_kv(table, settings)
    loads = _loads(source, settings, table)
    root = choose_source(table, fuses, loads, settings)
    if loads.kva.get(root):
        raise loads.table.error(f"the source, {quoted(root)}, has a load, but it is ahead of every fuse")
    tree = build_feeder(table.path, fuses, loads.kva, kv, sources={root: 1.0})
    if loads.table is table:
        warn_of_loads_upstream(table, fuses, tree)
    feeder = FuseFeeder(
        path=table.path,
        source=root,
        boards=tree.bus_names[:-1],
        parent=np.where(tree.parent < tree.nodes, tree.parent, -1),
        limit_a=np.array([tree.ratings[node].bound for node in range(tree.nodes)]),
        load_kw=tree.load_kva.real[:-1].copy(),
        kv=kv,
    )
    _remark(table, feeder, settings)
    return feeder


def _fuses(table: Table) -> list[Branch]:
    label, unit = table.label_of("limit_a"), table.found["limit_a"].unit
    if unit is not None and RATING_UNITS[unit] != "A":
        raise table.error(
            f"a table without impedances is a tree of fuses, whose limits are amps on each phase, but {label}"
            ' is a power. Give "limit_a", or else the lines\' "r_ohm" and "x_ohm"'
        )
    cells_in_amps = all(cell.upper().endswith("A") for cell in table.text("limit_a"))
    if not (unit or cells_in_amps or re.search("fuse|breaker|mcb|amp|current", label, re.IGNORECASE)):
        raise table.unit_error(["limit_a"], [["limit_a"]], f"{label} has no unit")
    table.flag_empty("limit_a")
    amps = table.numbers_at(table.found["limit_a"].index, {"a": 1.0, "amps": 1.0, "ka": 1e3}, unit)
    table.flag_value("limit_a", amps <= 0, "a fuse's limit must be above 0")
    closed = closed_rows(table)
    table.refuse_bad_rows()
    ends = bus_names(table, "to")
    spelling = {name.casefold(): name for name in ends} | {name: name for name in ends}
    starts = [spelling.get(name) or spelling.get(name.casefold(), name) for name in bus_names(table, "from")]
    rows = zip(starts, ends, table.rows, amps.tolist(), strict=True)
    fuses = [Branch(a, b, 0j, row, Rating(limit, "A"), f"fuse {a}-{b}") for a, b, row, limit in rows]
    return [fuse for fuse, is_closed in zip(fuses, closed, strict=True) if is_closed]


def _voltage_kv(table: Table, settings: FeederSettings) -> float:
    stated = table.numbers("kv")
    kv = settings.kv or next(iter(stated[stated > 0].tolist()), None)
    if kv is None:
        raise table.error(
            "the table does not give its voltage. Set [feeder] kv, line to line: 0.4 for 230 V on each phase"
        )
    table.flag_value("kv", np.abs(stated - kv) > 1e-9, f"every fuse must be at the one voltage, {kv:g} kV")
    table.refuse_bad_rows()
    if kv > _HIGHEST_KV:
        raise table.error(f"the fuses cannot be at {kv:g} kV. For {kv:g} V, set [feeder] kv = {kv / 1000:g}")
    if 0.22 <= kv <= 0.24:
        table.warn(f"kv is line to line, but is {kv:g}. For 230 V on each phase, set [feeder] kv = 0.4")
    return kv


def _loads(source: InputFile, settings: FeederSettings, table: Table) -> TableLoads:
    if settings.loads is None and "load_kw" not in table:
        table.note("no load_kw, so a baseline that is only a factor adds no load")
        return TableLoads(table, bus_names(table, "to"), {})
    loads = read_loads(source, settings, table, reactive=False)
    if loads.table.found["load_kw"].unit is None:
        how = loads.table.how_to_give_units(["load_kw"], [["load_kw"]])
        loads.table.warn(f"the loads have no unit, and are read as kW. {how}")
    for name in ("load_kvar", "power_factor"):
        if name in loads.table:
            loads.table.warn(f"{loads.table.label_of(name)} is not used: the power factor is taken as 1")
    return loads


def _remark(table: Table, feeder: FuseFeeder, settings: FeederSettings) -> None:
    table.note(
        f"no impedances, so it is a tree of {counted(feeder.nodes, 'fuse')}, fed from "
        f"{quoted(feeder.source)}. At {feeder.kv:g} kV, 1 A on one phase is {feeder.kw_per_amp:.3f} kW"
    )
    for key in _UNUSED_KEYS:
        if key in settings.model_fields_set:
            table.warn(f"[feeder] {key} has no effect on a tree of fuses, where no voltage is computed")
    boards = set(feeder.boards)
    alike = [name for name in feeder.boards if name[:-2] in boards and name[-2:] in (".1", ".2", ".3")]
    if alike:
        table.warn(
            f"a bus such as {abbreviate(list(map(quoted, alike)), 3)} means the board of that name. For one "
            f'phase of board {quoted(alike[0][:-2])}, write "{alike[0][:-1]}L{alike[0][-1]}"'
        )
