"""One plan in which emulated boards play the last cars of the fleet, and models play the others."""

import logging
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from valleyfill.boardkit.profiles import DEFAULT_BOARD, load_profile
from valleyfill.chargers.hardware import Hardware
from valleyfill.errors import ValleyfillError
from valleyfill.grid.build import build_grid
from valleyfill.inputs.scenario import Scenario
from valleyfill.links.keys import Keys
from valleyfill.methods.paper.grouping import group_nodes
from valleyfill.planning import Method, plan
from valleyfill.simulation.emulator.emulator import Emulator, Heap, Traffic

METHODS: tuple[Method, ...] = ("spds", "spmds", "exact")


@dataclass(frozen=True)
class Trial:
    rows: int  # of the slice that the method needs; 0 where any will do
    rounds: int
    converged: bool
    bytes_per_round: float
    heap: Heap
    traffic: Traffic


def usual_rows() -> int:
    return load_profile(DEFAULT_BOARD).rows


def run_trial(
    scenario: Scenario,
    method: Method,
    *,
    max_rounds: int | None = None,
    heap_kib: int | None = None,
    output: bool = False,
    boards: int = 1,
) -> Trial:
    """The boards have the usual buffers, but for a slice that is made as large as the method needs."""
    rows = 0
    if method != "exact":
        grouping = group_nodes(build_grid(scenario), scenario.spmds.groups, reduce=method == "spmds")
        rows = grouping.n - grouping.d
    settings = {"rows": max(rows, usual_rows()), "output": {"kind": "simulated"} if output else None}
    with on_the_bench(scenario.fleet.ids[-boards:], heap_kib, settings) as (emulator, hardware):
        result = plan(scenario, method, hardware=hardware, max_rounds=max_rounds)
        heaps = emulator.heaps()
        if result.schedules.silent or not result.boards or not heaps:
            raise ValleyfillError(f"the emulated board dropped out of the plan by {method}")
        return Trial(
            rows=rows,
            rounds=len(result.outcome.history),
            converged=result.outcome.stopped is None,
            bytes_per_round=result.boards.bytes_per_round,
            heap=max(heaps.values(), key=lambda heap: heap.peak_bytes),
            traffic=emulator.traffic(),
        )


@contextmanager
def on_the_bench(
    ids: tuple[str, ...], heap_kib: int | None, settings: Mapping[str, Any]
) -> Iterator[tuple[Emulator, Hardware]]:
    """Emulated boards on one port, and the way to plan with them."""
    with tempfile.TemporaryDirectory() as folder, _no_warnings():
        keys = Keys.open(Path(folder, "keys.json"))
        with Emulator(
            dict.fromkeys(ids, ()), keys, heap_kib=heap_kib, ports=1, settings=settings
        ) as emulator:
            yield emulator, Hardware(ports=emulator.urls, keys=keys.path, slice_rows=settings.get("rows"))


@contextmanager
def _no_warnings() -> Iterator[None]:
    """That models play most cars, and that a plan was cut short, is as intended here."""
    logs = [
        logging.getLogger(f"valleyfill.{name}")
        for name in ("chargers", "planning", "simulation.emulator.process")
    ]
    levels = [log.level for log in logs]
    for log in logs:
        log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        for log, level in zip(logs, levels, strict=True):
            log.setLevel(level)
