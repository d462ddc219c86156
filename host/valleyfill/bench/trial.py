"""A trial is one plan in which the fleet's last chargers are emulated boards, and the others are models."""

import logging
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from valleyfill.chargers.hardware import Hardware
from valleyfill.chargers.model.planners import SLICE_ROWS
from valleyfill.errors import ValleyfillError
from valleyfill.grid.build import build_grid
from valleyfill.inputs.scenario import Scenario
from valleyfill.links.keys import Keys
from valleyfill.methods.paper.grouping import group_nodes
from valleyfill.planning import Method, plan
from valleyfill.simulation.emulator.emulator import Emulator, HeapUsage, emulated_settings

METHODS: tuple[Method, ...] = ("spds", "spmds", "exact")


@dataclass(frozen=True)
class LinkMeasurement:
    """The bytes to and from one board on a link of its own, with framing and authentication."""

    method: str
    nodes: int
    rows: int  # the size of slice that the method needs; 0 for exact, which adapts to any size
    rounds: int
    converged: bool
    bytes_per_round: float
    shared_bytes: int  # the broadcasts of the whole plan, including the discovery of the board
    own_bytes: int  # all other frames


class TrialResult(NamedTuple):
    link: LinkMeasurement
    heap: HeapUsage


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
    settings = emulated_settings(scenario.horizon.slots, cars=output, rows=max(rows, SLICE_ROWS))
    with emulated_boards(scenario.fleet.ids[-boards:], heap_kib, settings) as (emulator, hardware):
        result = plan(scenario, method, hardware=hardware, max_rounds=max_rounds)
        heaps, traffic = emulator.heaps(), emulator.traffic()
    if result.schedules.silent or not result.boards or not heaps:
        raise ValleyfillError(f"the emulated board dropped out of the plan by {method}")
    rounds, converged = len(result.outcome.history), result.outcome.stopped is None
    per_round = round(result.boards.bytes_per_round, 1)
    link = LinkMeasurement(method, scenario.feeder.nodes, rows, rounds, converged, per_round, *traffic)
    return TrialResult(link, max(heaps.values(), key=lambda heap: heap.peak_bytes))


@contextmanager
def emulated_boards(
    ids: tuple[str, ...], heap_kib: int | None, settings: Mapping[str, Any]
) -> Iterator[tuple[Emulator, Hardware]]:
    """Start emulated boards on one port. Yields their emulator, and the `Hardware` that reaches them."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as cleanup:
        # A trial would warn that most chargers are models, or that a board ran out of memory, as intended.
        logging.disable(logging.WARNING)
        cleanup.callback(logging.disable, logging.NOTSET)
        keys, stays = Keys.open(Path(folder, "keys.json")), dict.fromkeys(ids, ())
        with Emulator(stays, keys, heap_kib=heap_kib, ports=1, settings=settings) as emulator:
            yield emulator, Hardware(ports=emulator.urls, keys=keys.path, slice_rows=settings.get("rows"))
