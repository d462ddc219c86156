"""Opens the chargers of a live night, real or simulated, and closes them again."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from valleyfill.chargers.boards.connect import open_emulated, open_ports
from valleyfill.chargers.connect import split_fleet
from valleyfill.chargers.hardware import Hardware
from valleyfill.chargers.live.base import LiveChargers
from valleyfill.chargers.live.boards import LiveBoards, Part, through
from valleyfill.chargers.live.driver import Inbox
from valleyfill.chargers.live.events import Simulation
from valleyfill.chargers.live.linked import LinkedPart
from valleyfill.chargers.live.model import ModelPart
from valleyfill.chargers.live.tape import Tape
from valleyfill.chargers.live.world import World
from valleyfill.errors import InputError
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon
from valleyfill.wording import abbreviate

log = logging.getLogger(__name__)


@contextmanager
def connect_live(fleet: Fleet, points: Sequence[str], hardware: Hardware) -> Iterator[LiveChargers]:
    """The boards on ports and behind gateways, with no stand-ins. Only the fleet's ids and buses are used."""
    if not hardware.ports and hardware.broker is None:
        raise InputError("a real run needs boards: give --port or --broker, or rehearse with --simulate")
    with ExitStack() as stack:
        parts: list[Part] = []
        rest = fleet
        if hardware.ports:
            network = stack.enter_context(open_ports(hardware, fleet.ids))
            wired, rest = split_fleet(fleet, network.boards)
            buses = _buses(fleet if hardware.broker is None else wired)
            parts.append(LinkedPart(network, buses, points, stack.enter_context(Inbox(hardware.keys))))
        if hardware.broker is not None:  # it takes all the rest, since a gateway may join at any time
            from valleyfill.chargers.broker.connect import open_broker
            from valleyfill.chargers.broker.relay import GatewayPart

            hub = stack.enter_context(open_broker(hardware, rest.ids))
            parts.append(GatewayPart(hub, _buses(rest), points, simulated=False))
        elif rest.ids:
            log.warning("%s: no board was found yet, so no car is charged there", abbreviate(rest.ids))
        yield LiveBoards(fleet.ids, parts)


@contextmanager
def simulate(
    fleet: Fleet, night: Horizon, points: Sequence[str], hardware: Hardware, tape: Path | None = None
) -> Iterator[tuple[LiveChargers, Simulation]]:
    """Empty chargers with simulated cars, or as `tape` left them. They know nothing of the fleet's stays."""
    with ExitStack() as stack:
        record = stack.enter_context(closing(Tape(tape, fleet.ids))) if tape else None
        parts: list[Part] = []
        rest = fleet
        if hardware.ports:
            network = stack.enter_context(open_ports(hardware, fleet.ids))
            wired, rest = split_fleet(fleet, network.boards)
            parts.append(LinkedPart(network, _buses(wired), points))
        if hardware.broker is not None:
            from valleyfill.chargers.broker.connect import open_broker
            from valleyfill.chargers.broker.relay import GatewayPart

            hub = stack.enter_context(open_broker(hardware, rest.ids))
            far, rest = split_fleet(rest, hub.owners())
            parts.append(GatewayPart(hub, _buses(far), points, simulated=True))
        if parts and rest.ids:
            log.warning("%s: no board was found, so stand-ins play there", abbreviate(rest.ids))
        if hardware.chargers == "emulated" and rest.ids:
            empty = dict.fromkeys(rest.ids, ())
            network = stack.enter_context(open_emulated(hardware, empty, night.slots, cars=True))
            parts.append(LinkedPart(network, _buses(rest), points))
        elif rest.ids or not parts:
            parts.append(ModelPart(_buses(rest), points, hardware.slice_rows))
        world = World(fleet.ids, through(parts), record)
        if hardware.ports or hardware.broker:  # those boards outlive the command
            stack.callback(world.release)
        yield LiveBoards(fleet.ids, parts, world.request), world


def _buses(fleet: Fleet) -> dict[str, str]:
    return dict(zip(fleet.ids, fleet.buses, strict=True))
