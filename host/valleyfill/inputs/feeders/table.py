"""A feeder kept as a table of lines, with the loads in the same table or in a second one."""

import math
from dataclasses import dataclass, replace

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.inputs.feeders.balanced import Branch, build_feeder, estimate_drop_pu
from valleyfill.inputs.feeders.fuses import find_fuse_table, read_fuse_feeder
from valleyfill.inputs.feeders.table_columns import LINE_COLUMNS, PER_KM, RATING_UNITS, bus_names, closed_rows
from valleyfill.inputs.feeders.table_loads import TableLoads, read_loads, warn_of_loads_upstream
from valleyfill.inputs.feeders.table_source import choose_source
from valleyfill.inputs.input_file import InputFile
from valleyfill.inputs.settings import FeederSettings
from valleyfill.inputs.size_limits import MAX_NODES, refuse_above
from valleyfill.inputs.tables.read import read_table
from valleyfill.inputs.tables.table import Table
from valleyfill.problem.feeder import BalancedFeeder, Rating
from valleyfill.problem.fuse_feeder import FuseFeeder
from valleyfill.wording import counted

# The range in which a real feeder's linear voltage drop lies under its nominal load, in pu.
_PLAUSIBLE_DROP = (5e-4, 0.4)
_FUSES_HINT = '. A tree of fuses has "from", "to" and "limit_a", and no column of impedances'


@dataclass(frozen=True)
class _VoltageLevels:
    """Impedances and amperes at several voltages are referred to one, which changes nothing in per unit."""

    kv: float
    line_kv: Floats  # [row]


def read_table_feeder(source: InputFile, settings: FeederSettings) -> BalancedFeeder | FuseFeeder:
    lines = read_table(source, LINE_COLUMNS)
    refuse_above(MAX_NODES, len(lines), "lines", lines.path)
    if (fuses := find_fuse_table(source, lines)) is not None:
        return read_fuse_feeder(source, settings, fuses)
    or_fuses = "" if "r_ohm" in lines or "x_ohm" in lines else _FUSES_HINT
    for name in ("from", "to", "r_ohm", "x_ohm"):
        lines.require(name, or_fuses if name == "r_ohm" else "")
        lines.flag_empty(name)
    if not lines:
        raise lines.error("the feeder has no lines")
    lines.note_columns()
    levels = _levels(lines, settings)
    branches = _branches(lines, levels, settings)
    loads = read_loads(source, settings, lines)
    root = choose_source(lines, branches, loads, settings)
    feeder = build_feeder(lines.path, branches, loads.kva, levels.kv, sources={root: 1.0})
    if loads.table is lines:
        warn_of_loads_upstream(lines, branches, feeder)
    _check_units(lines, loads, feeder, settings)
    lines.note(f'{counted(feeder.nodes, "line")} at {levels.kv:g} kV, fed from bus "{root}" at 1 pu')
    return feeder


def _levels(lines: Table, settings: FeederSettings) -> _VoltageLevels:
    stated = lines.numbers("kv")
    lines.flag_value("kv", (stated < 0.01) | (stated > 800), "a line's voltage must be 0.01 to 800 kV")
    if settings.kv is None:
        if "kv" not in lines:
            raise lines.error("the table does not give its voltage. Set [feeder] kv, line to line")
        lines.flag_empty("kv")
    lines.refuse_bad_rows()
    kv = settings.kv or float(stated.max())
    line_kv = np.where(np.isnan(stated), kv, stated)
    if (line_kv != kv).any():
        levels = ", ".join(f"{level:g}" for level in np.unique(line_kv)[::-1][:8])
        lines.note(
            f"each impedance is taken at its own row's voltage ({levels} kV), and referred to {kv:g} kV"
        )
    if kv > 150:
        lines.warn(f"the feeder is at {kv:g} kV. For {kv:g} V, set [feeder] kv = {kv / 1000:g}")
    return _VoltageLevels(kv, line_kv)


def _branches(lines: Table, levels: _VoltageLevels, settings: FeederSettings) -> list[Branch]:
    resistance, reactance = (_ohms(lines, name, levels, settings) for name in ("r_ohm", "x_ohm"))
    lines.flag_value("r_ohm", resistance < 0, "a resistance cannot be negative")
    parallel = np.nan_to_num(lines.numbers("parallel"), nan=1)
    lines.flag_value("parallel", parallel < 1, "it must be 1 or more")
    ratings, closed, tap = _ratings(lines, levels, parallel), closed_rows(lines), lines.numbers("tap")
    lines.flag_value("tap", (tap != 0) & (np.abs(tap - 1) > 0.5), "a tap is a ratio near 1")
    charging = np.flatnonzero(np.nan_to_num(lines.numbers("b")))
    lines.refuse_bad_rows()
    if len(charging):
        lines.warn(f"line charging, {lines.label_of('b')}, is left out")
    ends = bus_names(lines, "from"), bus_names(lines, "to")
    ohms = ((resistance + 1j * reactance) / parallel).tolist()
    branches = list(map(Branch, *ends, ohms, lines.rows, ratings))
    for row in np.flatnonzero(tap > 0):  # as in MATPOWER: the voltage at `from` over that at `to`; 0 is none
        branches[row] = replace(branches[row], ratio=1 / float(tap[row]))
    return [branch for branch, is_closed in zip(branches, closed, strict=True) if is_closed]


def _ohms(lines: Table, name: str, levels: _VoltageLevels, settings: FeederSettings) -> Floats:
    """[row] The column `name` in ohms, referred to the one voltage `levels.kv`."""
    unit = lines.found[name].unit or _unit_of_bare_impedance(lines, settings)
    values = lines.numbers(name, unit)
    if unit in ("pu", "percent"):
        if settings.base_mva is None:
            raise lines.error(f"{lines.label_of(name)} is per unit. Set [feeder] base_mva")
        lines.note(f"{lines.label_of(name)} is per unit on {settings.base_mva:g} MVA")
        return values * levels.kv**2 / settings.base_mva
    if unit in PER_KM:
        lines.require("length_km", f", since {lines.label_of(name)} is for each unit of length")
        if lines.found["length_km"].unit is None:
            why = f"{lines.label_of('length_km')} has no unit"
            raise lines.unit_error(["length_km"], [["length_km"], ["length_m"], ["length_ft"]], why)
        length_km = lines.numbers("length_km")
        lines.flag_empty("length_km")
        lines.flag_value("length_km", length_km < 0, "a length cannot be negative")
        values = values * length_km
    return values * (levels.kv / levels.line_kv) ** 2


def _unit_of_bare_impedance(lines: Table, settings: FeederSettings) -> str:
    if settings.base_mva is not None:
        return "pu"
    if "length_km" in lines:
        choices = [["r_ohm", "x_ohm"], ["r_ohm_per_km", "x_ohm_per_km"]]
        why = f"beside {lines.label_of('length_km')}, an impedance may be the whole line's or for each km"
        raise lines.unit_error(["r_ohm", "x_ohm"], choices, why)
    return "ohm"


def _ratings(lines: Table, levels: _VoltageLevels, parallel: Floats) -> list[Rating | None]:
    if "limit_kw" not in lines:
        return [None] * len(lines)
    unit = lines.found["limit_kw"].unit
    if unit is None:
        why = f"{lines.label_of('limit_kw')} has no unit"
        raise lines.unit_error(["limit_kw"], [["limit_kw"], ["limit_kva"], ["limit_a"]], why)
    bounds = lines.numbers("limit_kw")
    lines.flag_value("limit_kw", bounds <= 0, "a rating must be above 0; leave it empty for none")
    bounds = bounds * parallel
    if RATING_UNITS[unit] == "A":
        bounds = bounds * levels.line_kv / levels.kv
    return [None if math.isnan(bound) else Rating(bound, RATING_UNITS[unit]) for bound in bounds.tolist()]


def _check_units(lines: Table, loads: TableLoads, feeder: BalancedFeeder, settings: FeederSettings) -> None:
    """Columns without a unit are read as ohms and kW, with a warning, if that makes a credible feeder."""
    hints = {}  # how to give the unit, for each quantity that has none
    if settings.base_mva is None and None in (lines.found["r_ohm"].unit, lines.found["x_ohm"].unit):
        how = lines.how_to_give_units(["r_ohm", "x_ohm"], [["r_ohm", "x_ohm"]])
        hints["the impedances"] = f"{how}, or if they are per unit, set base_mva"
        lines.warn(f"the impedances have no unit, and are read as ohms. {hints['the impedances']}")
    if loads.table.found["load_kw"].unit is None:
        names = [name for name in ("load_kw", "load_kvar") if name in loads.table]
        choices = [["load_kw", "load_kvar"], ["load_mw", "load_mvar"], ["load_pu", "load_kvar_pu"]]
        hints["the loads"] = loads.table.how_to_give_units(names, [units[: len(names)] for units in choices])
        loads.table.warn(f"the loads have no unit, and are read as kW. {hints['the loads']}")
    if hints and feeder.nominal_kw:
        drop = np.abs(estimate_drop_pu(feeder)).max()
        if not _PLAUSIBLE_DROP[0] < drop < _PLAUSIBLE_DROP[1]:
            raise lines.error(
                f"{' and '.join(hints)} have no unit, and in ohms and kW the voltage would drop by "
                f"{100 * drop:.2g}%, which is not credible. {'. '.join(hints.values())}"
            )
