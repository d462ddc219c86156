"""The boards of a plan: those on the user's ports, and emulated ones."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from valleyfill.chargers.hardware import Hardware
from valleyfill.errors import InputError, ValleyfillError
from valleyfill.links.connect import summarize
from valleyfill.links.keys import Keys
from valleyfill.links.link import Timeouts
from valleyfill.links.network import Network
from valleyfill.problem.fleet import Stay
from valleyfill.wording import abbreviate

log = logging.getLogger(__name__)

# Its links lose nothing, so silence most likely means a busy machine, and a closed port never opens again.
_EMULATOR_PATIENCE = Timeouts(board_s=20, port_s=0)


@contextmanager
def open_ports(hardware: Hardware, ids: Sequence[str] | None = None) -> Iterator[Network]:
    """Warns of each port and board that cannot be used, and fails only if that leaves none of `ids`."""
    with Network(hardware.ports, Keys.read(hardware.keys), ids) as network:
        problems = summarize(network.problems)
        if not network.boards:
            raise ValleyfillError("\n".join(problems))
        for problem in problems:
            log.warning("%s", problem)
        strangers = [] if ids is None else sorted(network.boards.keys() - set(ids))
        if len(strangers) == len(network.boards):
            raise InputError(
                f"no board has the id of a car in this night's fleet. The boards are "
                f"{abbreviate(strangers)}; give one another id with `valleyfill flash --id`"
            )
        if strangers:
            log.warning("%s: not in this night's fleet, and left alone", abbreviate(strangers))
        yield network


@contextmanager
def open_emulated(
    hardware: Hardware, stays: Mapping[str, Sequence[Stay]], slots: int, *, cars: bool = False
) -> Iterator[Network]:
    """A board for each id, holding its stays and, with `cars`, a simulated car. Neighbours share a port."""
    from valleyfill.simulation.emulator.emulator import Emulator, lab_settings

    settings = lab_settings(slots, cars=cars, rows=hardware.slice_rows)
    keys = Keys.ephemeral()
    emulator = Emulator(stays, keys, board=hardware.board, heap_kib=hardware.heap_kib, settings=settings)
    with emulator, Network(emulator.urls, keys, stays.keys(), _EMULATOR_PATIENCE) as network:
        if len(network.boards) < len(stays):
            problems = summarize(network.problems)
            raise ValleyfillError("\n".join(["not every emulated board has started", *problems]))
        yield network
