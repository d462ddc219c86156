"""Emulated boards as stand-ins. They are reached over links, exactly as flashed boards are."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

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
    fleet, outputs = options.fleet, {}
    if options.purpose is Purpose.REHEARSAL:
        rows = zip(fleet.ids, fleet.phases.tolist(), strict=True)
        outputs = {name: {"kind": "simulated", "phases": phases} for name, phases in rows}
    with start_stand_ins(options, outputs) as (_, network):
        yield EmulatedBackend(network)


@contextmanager
def start_stand_ins(
    options: ConnectOptions, outputs: Mapping[str, Mapping[str, Any]]
) -> Iterator[tuple[Emulator, Network]]:
    """For a rehearsal, each board starts with its setting from `outputs`. For a plan, it has its stays."""
    hardware, fleet = options.hardware, options.fleet
    held = stays_by_charger(fleet)
    # In the order of their buses, so that a port carries the prices of few groups.
    ids = [fleet.ids[charger] for charger in np.argsort(fleet.buses, kind="stable")]
    stays = {name: [] if outputs else held[name] for name in ids}
    keys = Keys.ephemeral()
    emulator = Emulator(
        stays,
        keys,
        board=hardware.board,
        heap_kib=hardware.heap_kib,
        settings=emulated_settings(options.slots, cars=False, rows=hardware.slice_rows),
        outputs=outputs,
        real_time=options.output == "simulated",
    )
    with emulator, Network(emulator.urls, keys, stays.keys(), _TIMEOUTS) as network:
        if len(network.boards) < len(stays):
            problems = summarize(network.problems)
            raise ValleyfillError("\n".join(["not every emulated board has started", *problems]))
        yield emulator, network


class EmulatedBackend(SerialBackend):
    def planners(self, request: PlanRequest) -> BoardPlanners:
        return super().planners(replace(request, load_stays=False))
