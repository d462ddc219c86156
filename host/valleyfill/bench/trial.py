"""A trial is one plan in which the fleet's last chargers are emulated boards, and the others are models."""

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
from valleyfill.simulation.emulator.emulator import Emulator, HeapUsage, WireTraffic

METHODS: tuple[Method, ...] = ("spds", "spmds", "exact")


@dataclass(frozen=True)
class TrialResult:
    rows: int  # the size of slice that the method needs; 0 for exact, which adapts to any size
    rounds: int
    converged: bool
    bytes_per_round: float
    heap: HeapUsage
    traffic: WireTraffic


def default_slice_rows() -> int:
    return load_profile(DEFAULT_BOARD).rows


def run_trial(
    scenario: Scenario,
    method: Method,
    *,
    max_rounds: int | None = None,
    heap_kib: int | None = None,
    output: bool = False,
    boards: int = 1,
) -> TrialResult:
    """The boards have the default buffers, except that their slice is enlarged if the method needs it."""
    rows = 0
    if method != "exact":
        grouping = group_nodes(build_grid(scenario), scenario.spmds.groups, reduce=method == "spmds")
        rows = grouping.n - grouping.d
    settings = {"rows": max(rows, default_slice_rows()), "output": {"kind": "simulated"} if output else None}
    with emulated_boards(scenario.fleet.ids[-boards:], heap_kib, settings) as (emulator, hardware):
        result = plan(scenario, method, hardware=hardware, max_rounds=max_rounds)
        heaps = emulator.heaps()
        if result.schedules.silent or not result.boards or not heaps:
            raise ValleyfillError(f"the emulated board dropped out of the plan by {method}")
        return TrialResult(
            rows=rows,
            rounds=len(result.outcome.history),
            converged=result.outcome.stopped is None,
            bytes_per_round=result.boards.bytes_per_round,
            heap=max(heaps.values(), key=lambda heap: heap.peak_bytes),
            traffic=emulator.traffic(),
        )


@contextmanager
def emulated_boards(
    ids: tuple[str, ...], heap_kib: int | None, settings: Mapping[str, Any]
) -> Iterator[tuple[Emulator, Hardware]]:
    """Start emulated boards on one port. Yields their emulator, and the `Hardware` that reaches them."""
    with tempfile.TemporaryDirectory() as folder, _warnings_hidden():
        keys = Keys.open(Path(folder, "keys.json"))
        with Emulator(
            dict.fromkeys(ids, ()), keys, heap_kib=heap_kib, ports=1, settings=settings
        ) as emulator:
            yield emulator, Hardware(ports=emulator.urls, keys=keys.path, slice_rows=settings.get("rows"))


@contextmanager
def _warnings_hidden() -> Iterator[None]:
    """A trial would warn that most chargers are models, or that a board ran out of memory, as intended."""
    log = logging.getLogger("valleyfill")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)
