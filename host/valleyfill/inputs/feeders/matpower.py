"""MATPOWER case files, with the statements that convert their units carried out."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from valleyfill.errors import InputError
from valleyfill.inputs.feeders.balanced import Branch, estimate_drop_pu
from valleyfill.inputs.feeders.matlab import MatlabWorkspace, run_script
from valleyfill.inputs.feeders.perunit import PerUnitNetwork, to_feeder
from valleyfill.inputs.text import decode, read_bytes
from valleyfill.problem.feeder import BalancedFeeder, Rating

log = logging.getLogger(__name__)


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), start=first)}


# What MATPOWER's idx_* functions return, in their order, which is not always that of the columns.
_INDEXES = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_COLUMNS = {name: number - 1 for index in _INDEXES.values() for name, number in index.items()}
_PQ, _PV, _REFERENCE, _ISOLATED = 1, 2, 3, 4
_COLLAPSE_PU = 0.375  # a linear voltage drop at which no AC power flow is left


@dataclass(frozen=True)
class _Case:
    path: Path
    workspace: MatlabWorkspace

    def field(self, name: str) -> str:
        """Version 1 of the format has plain variables, where version 2 has a struct."""
        variables, struct = self.workspace.matrices, self.workspace.output
        if not struct and "mpc.bus" not in variables and name in variables:
            return name
        return f"{struct or 'mpc'}.{name}"

    def records(self, table: str, columns: str) -> Iterator[tuple[int | None, list[float]]]:
        """For each row of a table, its row in the file and these columns."""
        name, wanted = self.field(table), [_COLUMNS[column] for column in columns.split()]
        matrix = self.workspace.matrices.get(name)
        if matrix is None:
            raise InputError(f"it is not a MATPOWER case: it does not set {name}", self.path)
        rows = self.workspace.rows.get(name, [])
        for i, values in enumerate(matrix):
            row = rows[i] if len(rows) == len(matrix) else None
            if len(values) <= max(wanted):
                raise InputError(f"{name} needs {max(wanted) + 1} columns, not {len(values)}", self.path, row)
            for column in columns.split():
                value = values[_COLUMNS[column]]
                if np.isnan(value) or (np.isinf(value) and column != "RATE_A"):
                    raise InputError(f"{column} of {name} is {value}", self.path, row)
            yield row, values[wanted].tolist()

    def bus(self, number: float, kinds: dict[str, float], row: int | None) -> str:
        if _name(number) not in kinds:
            raise InputError(f"bus {_name(number)} is not in {self.field('bus')}", self.path, row)
        return _name(number)


def read_matpower(path: Path, *, ratings: bool = False, generation: float = 1.0) -> BalancedFeeder:
    text = decode(read_bytes(path), path)[0]
    case = _Case(path, run_script(text, path, _INDEXES))
    base_mva = case.workspace.matrices.get(case.field("baseMVA"), np.zeros(0))
    if base_mva.size != 1 or not 0 < base_mva.item() < np.inf:
        raise InputError(f"it is not a MATPOWER case: {case.field('baseMVA')} is not a positive number", path)
    if case.workspace.matrices.get(case.field("dcline"), np.zeros(0)).size:
        raise InputError("DC lines are not supported", path)

    network = PerUnitNetwork(base_kva=1e3 * base_mva.item(), kv={})
    kinds = _read_buses(case, network)
    _read_generators(case, network, kinds, generation)
    _read_branches(case, network, kinds, ratings)
    network.notes += _unit_notes(case, text)
    feeder = to_feeder(path, network, generation)
    if estimate_drop_pu(feeder).max() > _COLLAPSE_PU:
        raise InputError(
            "read as per unit and MW, the feeder collapses under its own load. If the numbers are ohms or "
            "kW, the file needs the statements that convert them",
            path,
        )
    return feeder


def _name(number: float) -> str:
    return f"{number:.15g}"


def _read_buses(case: _Case, network: PerUnitNetwork) -> dict[str, float]:
    """Returns each bus's type."""
    kinds: dict[str, float] = {}
    for row, values in case.records("bus", "BUS_I BUS_TYPE PD QD GS BS VM BASE_KV"):
        number, kind, mw, mvar, shunt_mw, shunt_mvar, pu, kv = values
        bus = _name(number)
        if bus in kinds or kind not in (_PQ, _PV, _REFERENCE, _ISOLATED):
            cause = "is listed twice" if bus in kinds else f"has the unknown type {kind:g}"
            raise InputError(f"bus {bus} {cause}", case.path, row)
        kinds[bus] = kind
        network.kv[bus] = kv if kv > 0 else 1.0  # some cases give no voltage, and in per unit any will do
        network.load_kva[bus] = 1e3 * complex(mw, mvar)
        network.shunt_kva[bus] = 1e3 * complex(shunt_mw, -shunt_mvar)
        if kind == _REFERENCE:
            network.sources[bus] = pu if pu > 0 else 1.0
    names = [name.strip() for name in case.workspace.texts.get(case.field("bus_name"), [])]
    if len(set(names)) == len(names) == len(kinds):
        network.aliases.update(zip(names, kinds, strict=True))
    return kinds


def _read_generators(
    case: _Case, network: PerUnitNetwork, kinds: dict[str, float], generation: float
) -> None:
    for row, (number, mw, mvar, pu, status) in case.records("gen", "GEN_BUS PG QG VG GEN_STATUS"):
        bus = case.bus(number, kinds, row)
        if status <= 0:
            continue
        if kinds[bus] in (_REFERENCE, _PV) and pu <= 0:
            raise InputError(f"the generator at bus {bus} is set to {pu:g} pu", case.path, row)
        if kinds[bus] == _REFERENCE:
            network.sources[bus] = pu
        elif generation:
            network.fixed_kva[bus] -= 1e3 * generation * complex(mw, mvar)
            network.setpoint_pu |= {bus: pu} if kinds[bus] == _PV else {}


def _read_branches(case: _Case, network: PerUnitNetwork, kinds: dict[str, float], ratings: bool) -> None:
    """From its start, a branch is an ideal transformer, half its charging, its impedance, and the rest."""
    for row, values in case.records("branch", "F_BUS T_BUS BR_R BR_X BR_B RATE_A TAP BR_STATUS"):
        start, end = (case.bus(number, kinds, row) for number in values[:2])
        r, x, b, mva, tap, status = values[2:]
        if not status or _ISOLATED in (kinds[start], kinds[end]):
            continue
        if tap < 0 or r < 0:
            raise InputError(f"branch {start}-{end} has a negative resistance or ratio", case.path, row)
        name = f"{'transformer' if tap else 'line'} {start}-{end}"
        rating = Rating(1e3 * mva, "kVA") if ratings and 0 < mva < np.inf else None
        ohm, ratio = network.ohm(complex(r, x), end), 1 / (tap or 1)
        network.branches.append(Branch(start, end, ohm, row, rating, name, ratio))
        network.add_shunt(start, 0.5j * b * ratio**2)
        network.add_shunt(end, 0.5j * b)


def _unit_notes(case: _Case, text: str) -> Iterator[str]:
    for table, unit, other_unit in (("bus", "MW", "kW"), ("branch", "per unit", "ohm")):
        name = case.field(table)
        if name in case.workspace.edited:
            yield f"{name} is read as {unit}, after the file's own statements have changed it."
            continue
        yield f"{name} is read as {unit}, as it stands."
        if re.search(rf"{re.escape(name)}\s*=\s*\[[^\n]*%[^\n]*\b{other_unit}", text, re.IGNORECASE):
            cause = f"a comment gives {name} in {other_unit}, but no statement converts it"
            log.warning("%s: %s, so it is read as %s", case.path, cause, unit)
