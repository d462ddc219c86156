"""What the columns of a feeder's tables may be called."""

import re
from dataclasses import replace
from typing import Literal

import numpy as np

from valleyfill.inputs.tables.columns import FRACTION, POWER, Column
from valleyfill.inputs.tables.table import Table
from valleyfill.wording import row_list

_LENGTH = {"km": 1.0, "m": 1e-3, "ft": 3.048e-4, "feet": 3.048e-4, "kft": 0.3048, "mi": 1.609344}
_LENGTH["mile"] = _LENGTH["miles"] = _LENGTH["mi"]
_OHM = {"ohm": 1.0, "ohms": 1.0, "mohm": 1e-3}
PER_KM = {
    f"{ohm}{per}{length}": size / length_km
    for ohm, size in _OHM.items()
    for per in ("per", "")
    for length, length_km in _LENGTH.items()
}
_IMPEDANCE = _OHM | PER_KM | FRACTION
_REACTIVE = {"kvar": 1.0, "var": 1e-3, "mvar": 1e3, "pu": 1.0}
_RATING = {"kw": 1.0, "mw": 1e3, "kva": 1.0, "mva": 1e3, "a": 1.0, "amps": 1.0, "ka": 1e3}
RATING_UNITS: dict[str, Literal["kW", "kVA", "A"]] = {
    "kw": "kW", "mw": "kW", "kva": "kVA", "mva": "kVA", "a": "A", "amps": "A", "ka": "A",
}  # fmt: skip
STATES = dict.fromkeys(("1", "1.0", "1,0", "true", "yes", "closed", "on", "in service"), True)
STATES |= dict.fromkeys(("0", "0.0", "0,0", "false", "no", "open", "off", "out of service"), False)

_POWERS = (
    Column(
        "load_kw",
        "load pd pl p pload loadp activepower realpower activeload realload activedemand demand power +",
        POWER | {"pu": 1.0},
    ),
    Column(
        "load_kvar",
        "load+ loadkvar qd ql q qload loadq reactivepower reactiveload reactivedemand reactive demand+ +",
        _REACTIVE,
    ),
    Column("power_factor", "powerfactor pf cosphi cos\u03c6"),
)
LINE_COLUMNS = (
    Column(
        "from",
        "from frombus fromnode busfrom nodefrom fbus fromid sendingbus sendingnode sendingend sendingendbus "
        "sendingendnode sendbus sending startbus startnode parent upstream nodea busa node1 busi source "
        "start von bus0 bus1 i",
    ),
    Column(
        "to",
        "to tobus tonode busto nodeto tbus toid receivingbus receivingnode receivingend receivingendbus "
        "receivingendnode recvbus receiving endbus endnode child downstream nodeb busb node2 busj target end "
        "nach bus2 bus1 bus node j",
    ),
    Column("r_ohm", "r resistance r1 rline liner brr rij res lineresistance branchresistance", _IMPEDANCE),
    Column("x_ohm", "x reactance x1 xline linex brx xij xl linereactance branchreactance", _IMPEDANCE),
    *_POWERS,
    Column(
        "limit_kw",
        "limit rating capacity ratea+ max+ maxp+ pmax+ smax+ snom+ imax+ maxi+ maxcurrent+ ampacity "
        "thermallimit thermalrating linelimit linerating currentlimit ratedcurrent inom+",
        _RATING,
        optional=True,
    ),
    Column("length_km", "length len linelength distance l+", _LENGTH),
    Column("kv", "+ base+ vn+ un+ vbase+ voltage+ nominalvoltage+", {"kv": 1.0, "v": 1e-3}),
    Column("status", "status inservice brstatus closed", optional=True),
    Column("parallel", "parallel"),
    Column("tap", "tap tapratio ratio"),
    Column("b", "b brb susceptance", {"pu": 1.0, "s": 1.0, "us": 1.0}),
)
_LINE = {column.name: column for column in LINE_COLUMNS}
# These further names count only in a table without impedances.
FUSE_COLUMNS = (
    replace(_LINE["from"], synonyms=f"{_LINE['from'].synonyms} fromboard fedfrom fedby suppliedfrom supply"),
    replace(_LINE["to"], synonyms=f"{_LINE['to'].synonyms} toboard board panel"),
    Column(
        "limit_a",
        f"{_LINE['limit_kw'].synonyms} fuse fuserating fusesize fuselimit breaker breakerrating breakersize "
        "mcb maxcurrent current amps amperes",
        _RATING,
    ),
    replace(_LINE["load_kw"], optional=True),
    *(_LINE[name] for name in ("load_kvar", "power_factor", "kv", "status")),
)
LOAD_COLUMNS = (
    Column(
        "bus",
        "bus node buses nodes busi busid nodeid busno nodeno busnumber nodenumber busname nodename knoten "
        "name id no number",
    ),
    *_POWERS,
    Column("type", "type bustype nodetype tb"),
)


def bus_names(table: Table, name: str) -> list[str]:
    """Without the ".0" that whole numbers get from a spreadsheet or from pandas."""
    return [
        cell[:-2] if cell[-2:] == ".0" and re.fullmatch(r"\d+\.0", cell) else cell
        for cell in table.text(name)
    ]


def closed_rows(lines: Table) -> list[bool]:
    """[row] Whether it is in service."""
    if "status" not in lines:
        return [True] * len(lines)
    lines.flag_empty("status")
    states = [STATES.get(cell.casefold()) for cell in lines.text("status")]
    lines.flag_value("status", np.array([state is None for state in states]), "it must be 1 or 0")
    if opened := [row for row, state in zip(lines.rows, states, strict=True) if state is False]:
        lines.note(f"left out as open or out of service: {row_list(opened)}")
    return list(map(bool, states))
