"""Opens the chargers that the user chose, and closes them again."""

import logging
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

import numpy as np

from valleyfill.chargers.combined import CombinedPlanners
from valleyfill.chargers.hardware import Hardware
from valleyfill.chargers.model.planners import SLICE_ROWS, ModelPlanners
from valleyfill.chargers.planning import Planners
from valleyfill.problem.fleet import Fleet, stays_by_charger
from valleyfill.problem.horizon import Horizon

if TYPE_CHECKING:
    from valleyfill.links.network import Network

log = logging.getLogger(__name__)


@contextmanager
def connect(
    fleet: Fleet,
    horizon: Horizon,
    points: Sequence[str],
    hardware: Hardware,
    hurried: Callable[[], object] = lambda: False,
) -> Iterator[Planners]:
    """Chargers for the whole fleet, each holding its own stays. Once `hurried`, long waits are cut short."""
    with ExitStack() as stack:
        parts: list[Planners] = []
        rest = fleet
        if hardware.ports:
            from valleyfill.chargers.boards.connect import open_ports

            network = stack.enter_context(open_ports(hardware, fleet.ids))
            wired, rest = split_fleet(fleet, network.boards)
            parts.append(_on_boards(network, wired, horizon, points, hand_out=True))
        if hardware.broker is not None:
            from valleyfill.chargers.broker.connect import open_broker
            from valleyfill.chargers.broker.planners import GatewayPlanners

            hub = stack.enter_context(open_broker(hardware, rest.ids, hurried))
            far, rest = split_fleet(rest, hub.owners())
            parts.append(GatewayPlanners(hub, far.ids, far.points_of(points), len(points), horizon, lab=far))
        if parts and rest.ids:
            stand_ins = "emulated boards" if hardware.chargers == "emulated" else "models"
            log.warning(
                "%d of %d chargers have no board, and %s play them", len(rest.ids), len(fleet.ids), stand_ins
            )
        if hardware.chargers == "emulated" and rest.ids:
            from valleyfill.chargers.boards.connect import open_emulated

            held = stays_by_charger(rest)
            # In the order of their buses, so that a port carries few groups' prices.
            stays = {rest.ids[i]: held[rest.ids[i]] for i in np.argsort(rest.buses, kind="stable")}
            network = stack.enter_context(open_emulated(hardware, stays, horizon.slots))
            parts.append(_on_boards(network, rest, horizon, points, hand_out=False))
        elif rest.ids or not parts:
            rows = SLICE_ROWS if hardware.slice_rows is None else hardware.slice_rows
            parts.append(ModelPlanners(rest, horizon, points, slice_rows=rows))
        yield parts[0] if len(parts) == 1 else CombinedPlanners(parts)


def split_fleet(fleet: Fleet, ids: Collection[str]) -> tuple[Fleet, Fleet]:
    """The chargers among `ids`, and the others."""
    among = np.array([name in ids for name in fleet.ids], dtype=bool)
    return fleet.select(np.flatnonzero(among)), fleet.select(np.flatnonzero(~among))


def _on_boards(
    network: "Network", fleet: Fleet, horizon: Horizon, points: Sequence[str], *, hand_out: bool
) -> Planners:
    from valleyfill.chargers.boards.planners import BoardPlanners

    point_of = dict(zip(fleet.ids, fleet.points_of(points).tolist(), strict=True))
    return BoardPlanners(
        network, point_of, len(points), horizon, stays=stays_by_charger(fleet) if hand_out else None
    )
