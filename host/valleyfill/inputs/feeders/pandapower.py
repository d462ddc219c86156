"""pandapower nets. pandapower itself works out switches, taps and per-unit values; this reads the result."""

import contextlib
import logging
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from valleyfill.errors import InputError, import_extra
from valleyfill.inputs.feeders.balanced import Branch
from valleyfill.inputs.feeders.pandapower_json import load_net
from valleyfill.inputs.feeders.perunit import PerUnitNetwork, to_feeder
from valleyfill.problem.feeder import BalancedFeeder, Rating

log = logging.getLogger(__name__)

_UNSUPPORTED = ("dcline", "line_dc", "ssc", "svc", "tcsc", "vsc", "vsc_bipolar", "vsc_stacked", "xward")
_GENERATORS = ("gen", "sgen", "asymmetric_sgen")
_WINDINGS = ("hv", "mv", "lv")  # the order of a three-winding transformer's branches


def read_pandapower(path: Path, *, ratings: bool = False, generation: float = 1.0) -> BalancedFeeder:
    with _silenced():
        pandapower = import_extra("pandapower", "pandapower", "reading a pandapower net")
        net = load_net(path, pandapower)
        try:
            _refuse_unsupported(net)
            _build_case(net, pandapower, generation)
            network = _network(net, ratings, generation)
        except InputError as error:
            raise InputError(error.cause, path) from None
        except Exception as error:  # pandapower raises all kinds at a net that is incomplete
            raise InputError(f"pandapower cannot use the net: {error!r}", path) from None
    for caveat in _caveats(net):
        log.warning("%s: %s", path, caveat)
    return to_feeder(path, network, generation)


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """Hides pandapower's advice on numba and on deprecations, which is meant for its own programmers."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)


def _in_service(net: Any, table: str) -> Any:
    return net[table][net[table].in_service.astype(bool)]


def _refuse_unsupported(net: Any) -> None:
    for table in _UNSUPPORTED:
        if table in net and len(_in_service(net, table)):
            raise InputError(f'elements of the table "{table}" are not supported')


def _build_case(net: Any, pandapower: ModuleType, generation: float) -> None:
    """Leaves the per-unit case in `net._ppc`, whether or not the loads as they stand have a solution."""
    for table in _GENERATORS:
        net[table]["scaling"] *= generation
    with contextlib.suppress(pandapower.LoadflowNotConverged):
        pandapower.runpp(net, numba=False, voltage_depend_loads=False)


def _network(net: Any, ratings: bool, generation: float) -> PerUnitNetwork:
    from pandapower.pypower.idx_bus import BS, GS, PD, QD

    case, lookup = net._ppc, net._pd2ppc_lookups["bus"]
    network = PerUnitNetwork(
        base_kva=1e3 * case["baseMVA"], kv={str(i): kv for i, kv in net.bus.vn_kv.items()}
    )
    names: dict[int, str] = {}  # closed switches make several buses one row of the case
    on = _in_service(net, "bus").index
    feeding = [*_in_service(net, "ext_grid").bus, *_in_service(net, "gen").query("slack == True").bus]
    for bus in dict.fromkeys([*on.intersection(feeding), *on]):
        first = names.setdefault(lookup[bus], str(bus))
        if first != str(bus):
            network.branches.append(Branch(first, str(bus), 0j, name=f"switch {first}-{bus}"))
    for row, bus in names.items():
        values = case["bus"][row]
        network.fixed_kva[bus] = 1e3 * complex(values[PD], values[QD])
        network.shunt_kva[bus] = 1e3 * complex(values[GS], -values[BS])
    for bus, kva in _loads(net):
        network.load_kva[str(bus)] += kva
        if bus in on:  # the case has the sum of loads, static generators, storage and the like
            network.fixed_kva[names[lookup[bus]]] -= kva
    _add_generators(net, network, names, generation)
    _add_branches(net, network, names, ratings)

    labels = net.bus.name.dropna().astype(str).str.strip().drop_duplicates(keep=False)
    network.aliases.update({label: str(bus) for bus, label in labels.items()})
    network.notes.append("A bus is called by its index in the net, or by a name that is no bus's index.")
    _check_buses(network)
    return network


def _loads(net: Any) -> Iterator[tuple[int, complex]]:
    for load in _in_service(net, "load").itertuples():
        yield load.bus, 1e3 * load.scaling * complex(load.p_mw, load.q_mvar)
    for load in _in_service(net, "asymmetric_load").itertuples():
        mw, mvar = load.p_a_mw + load.p_b_mw + load.p_c_mw, load.q_a_mvar + load.q_b_mvar + load.q_c_mvar
        yield load.bus, 1e3 * load.scaling * complex(mw, mvar)


def _add_generators(net: Any, network: PerUnitNetwork, names: dict[int, str], generation: float) -> None:
    lookup = net._pd2ppc_lookups["bus"]
    for table in ("ext_grid", "gen"):
        for unit in _in_service(net, table).itertuples():
            if not net.bus.in_service[unit.bus]:
                continue
            bus = names[lookup[unit.bus]]
            if table == "ext_grid" or unit.slack:
                network.sources[bus] = unit.vm_pu
            elif generation:
                network.fixed_kva[bus] -= 1e3 * unit.p_mw * unit.scaling
                network.setpoint_pu[bus] = unit.vm_pu


def _add_branches(net: Any, network: PerUnitNetwork, names: dict[int, str], ratings: bool) -> None:
    """From its start, a branch is an ideal transformer, a `near` shunt, an impedance, and a `far` shunt.

    An end that is no bus of the net is a transformer's star point, or is named "" if it is open.
    """
    from pandapower.pypower import idx_brch as column
    from pandapower.pypower.idx_bus import BASE_KV, BUS_TYPE, NONE

    case = net._ppc
    branches = case["branch"].real
    meeting = Counter(branches[:, [column.F_BUS, column.T_BUS]].astype(int).ravel().tolist())
    for table, (first, last) in net._pd2ppc_lookups["branch"].items():
        index = net.switch.index[net._impedance_bb_switches] if table == "switch" else net[table].index
        for place, values in enumerate(branches[first:last]):
            ends = [int(values[column.F_BUS]), int(values[column.T_BUS])]
            if not values[column.BR_STATUS] or NONE in case["bus"][ends, BUS_TYPE]:
                continue
            winding, element = divmod(place, len(index))
            name = f"{table} {index[element]}"
            if values[column.BR_R_ASYM] or values[column.BR_X_ASYM]:
                raise InputError(f"{name} has a different impedance in each direction")
            start, end = (names.get(e, f"star of {name}" if meeting[e] > 1 else "") for e in ends)
            near = complex(values[column.BR_G], values[column.BR_B]) / 2
            far = near + complex(values[column.BR_G_ASYM], values[column.BR_B_ASYM]) / 2
            impedance, tap = complex(values[column.BR_R], values[column.BR_X]), values[column.TAP] or 1.0
            if start and end:
                name = f"{name} ({start}-{end})"
                if not np.isfinite([impedance, near, far, tap]).all():
                    raise InputError(f"{name} has a missing or infinite parameter")
                network.kv.setdefault(start, case["bus"][ends[0], BASE_KV])
                network.kv.setdefault(end, case["bus"][ends[1], BASE_KV])
                ohm = network.ohm(impedance, end)
                rating = _rating(net, table, index[element], winding, tap) if ratings else None
                network.branches.append(Branch(start, end, ohm, rating=rating, name=name, ratio=1 / tap))
                network.add_shunt(start, near / tap**2)
                network.add_shunt(end, far)
            elif start:  # it is open at the other end, but still draws its charging or magnetizing current
                network.add_shunt(start, (near + far / (1 + far * impedance)) / tap**2)
            elif end:
                network.add_shunt(end, far + near / (1 + near * impedance))


def _rating(net: Any, table: str, index: int, winding: int, tap: float) -> Rating | None:
    """In amperes at the branch's end, since pandapower reports loading by current."""
    element = net[table].loc[index]
    if table == "line":
        amps = 1e3 * element.max_i_ka * element.df * element.parallel
    elif table == "trafo":
        turns = tap * net.bus.vn_kv[element.hv_bus] / net.bus.vn_kv[element.lv_bus]
        kv = max(element.vn_lv_kv, element.vn_hv_kv / turns)  # off the middle tap, either side may fill first
        amps = 1e3 * element.sn_mva * element.df * element.parallel / (np.sqrt(3) * kv)
    elif table == "trafo3w":
        side = _WINDINGS[winding]
        amps = 1e3 * element[f"sn_{side}_mva"] / (np.sqrt(3) * element[f"vn_{side}_kv"])
    else:
        return None
    return Rating(float(amps), "A") if 0 < amps < np.inf else None


def _check_buses(network: PerUnitNetwork) -> None:
    for bus, kv in network.kv.items():
        powers = [table.get(bus, 0) for table in (network.load_kva, network.fixed_kva, network.shunt_kva)]
        pu = network.sources.get(bus, network.setpoint_pu.get(bus, 1))
        if not (kv > 0 and pu > 0 and np.isfinite(powers).all()):
            raise InputError(f"bus {bus}, or an element at it, lacks a voltage or a power")


def _caveats(net: Any) -> Iterator[str]:
    if _in_service(net, "load").filter(regex="^const_[zi]").fillna(0).to_numpy().any():
        yield "its voltage-dependent loads are taken as constant power, which below 1 pu is the safe side"
    if len(_in_service(net, "asymmetric_load")):
        yield "its asymmetric loads are taken as balanced, as runpp does; a single phase may sag further"
    if len(_in_service(net, "controller")):
        yield "its controllers are not run"
