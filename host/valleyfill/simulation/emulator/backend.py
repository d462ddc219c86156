"""Emulated boards as stand-ins. They are reached over links, exactly as flashed boards are."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from valleyfill.chargers.base import Backend, ConnectOptions, PlanRequest, Purpose
from valleyfill.chargers.serial.backend import SerialBackend
from valleyfill.chargers.serial.planners import BoardPlanners
from valleyfill.errors import ValleyfillError
from valleyfill.links.connect import summarize
from valleyfill.links.keys import Keys
from valleyfill.links.link import Timeouts
from valleyfill.links.network import Network
from valleyfill.problem.fleet import stays_by_charger
from valleyfill.simulation.emulator.emulator import Emulator, emulated_settings

# These links lose nothing, so silence most likely means a busy machine, and a closed port never opens again.
_TIMEOUTS = Timeouts(board_s=20, port_s=0)


@contextmanager
def open_backend(_urls: Sequence[str], options: ConnectOptions) -> Iterator[Backend]:
    """For a plan, each board starts with its stays in its settings. For a rehearsal it starts empty."""
    hardware, fleet, rehearsal = options.hardware, options.fleet, options.purpose is Purpose.REHEARSAL
    held = stays_by_charger(fleet)
    # In the order of their buses, so that a port carries the prices of few groups.
    ids = [fleet.ids[charger] for charger in np.argsort(fleet.buses, kind="stable")]
    stays = {name: [] if rehearsal else held[name] for name in ids}
    settings = emulated_settings(options.slots, cars=rehearsal, rows=hardware.slice_rows)
    keys = Keys.ephemeral()
    emulator = Emulator(stays, keys, board=hardware.board, heap_kib=hardware.heap_kib, settings=settings)
    with emulator, Network(emulator.urls, keys, stays.keys(), _TIMEOUTS) as network:
        if len(network.boards) < len(stays):
            problems = summarize(network.problems)
            raise ValleyfillError("\n".join(["not every emulated board has started", *problems]))
        yield _EmulatedBackend(network)


class _EmulatedBackend(SerialBackend):
    def planners(self, request: PlanRequest) -> BoardPlanners:
        return super().planners(replace(request, load_stays=False))
