"""The heap that a board needs, by feeder size, slots and method."""

import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from valleyfill.bench.cases import load_case
from valleyfill.bench.trial import METHODS, emulated_boards, run_trial
from valleyfill.boardkit.profiles import all_profiles
from valleyfill.chargers.base import ConnectOptions, PlanRequest, Purpose
from valleyfill.chargers.connect import connect
from valleyfill.chargers.model.planners import ModelPlanners
from valleyfill.chargers.planning import Prices, Slices, Step, Sums
from valleyfill.errors import ValleyfillError
from valleyfill.grid.build import build_grid
from valleyfill.inputs.scenario import Scenario
from valleyfill.methods import exact
from valleyfill.methods.base import SolveOptions
from valleyfill.planning import Method
from valleyfill.simulation.emulator.emulator import HeapUsage
from valleyfill.simulation.emulator.script import run_script

log = logging.getLogger(__name__)

DENSE = "dense"  # stands in for a method: the paper's matrices, stored in full
_PAPER_ROUNDS = 12  # by then spds and spmds have nonzero duals, and later rounds need the same memory
_FLOAT32_BYTES = 4
_MAX_SLACK_KIB = 32

# Allocates and multiplies the paper's matrix D_{d,i} and its duals in full, without the firmware.
_DENSE_SCRIPT = """
import gc
from ulab import numpy as np
matrix, duals = np.zeros(({rows} * {slots}, {slots})), np.zeros((1, {rows} * {slots}))
live = gc.mem_alloc()
np.dot(duals, matrix)
print(live, gc.mem_alloc())
"""


@dataclass(frozen=True)
class HeapMeasurement:
    method: str
    nodes: int
    slots: int
    rows: int  # the size of slice that the method needs; 0 for exact, which adapts to any size
    live_bytes: int
    peak_bytes: int  # including garbage, since power-on
    working_peak_bytes: int  # the same since the end of the boot


@dataclass(frozen=True)
class SmallestHeap:
    method: str
    output: bool  # whether the live service and a simulated car are loaded too
    kib: int


@dataclass(frozen=True)
class EnduranceResult:
    rounds: int
    early: HeapUsage  # after every round of the plan has been replayed twice
    late: HeapUsage  # after all the rounds


@dataclass(frozen=True)
class MemoryResults:
    heap: list[HeapMeasurement]
    smallest_heap: list[SmallestHeap]  # the smallest in which a board can plan paper123
    endurance: EnduranceResult


@dataclass(frozen=True)
class BoardHeadroom:
    board: str
    method: str
    nodes: int
    slots: int
    needed_bytes: int
    headroom_bytes: int
    slice_fits: bool


def measure(nodes: Sequence[int], slots: Sequence[int], endurance_rounds: int) -> MemoryResults:
    heaps = []
    for size, count in itertools.product(nodes, slots):
        log.info("Measuring %d nodes in %d slots", size, count)
        heaps += _measure_case(load_case(size, count))
    paper123 = load_case(122, 52)
    log.info("Looking for the smallest heap")
    smallest = [
        SmallestHeap(method, output, smallest_heap_kib(paper123, method, output))
        for method, output in itertools.product(METHODS[1:], (False, True))
    ]
    log.info("Replaying %d rounds", endurance_rounds)
    return MemoryResults(heaps, smallest, run_endurance(paper123, endurance_rounds))


def board_headroom(heaps: Sequence[HeapMeasurement]) -> list[BoardHeadroom]:
    """Each board's heap minus each measured peak. The dense matrices count with a board's 32-bit floats."""
    found = []
    for board, case in itertools.product(all_profiles(), heaps):
        dense = case.method == DENSE
        needed = _FLOAT32_BYTES * case.rows * case.slots * (case.slots + 1) if dense else case.peak_bytes
        left, slice_fits = board.heap_bytes - needed, dense or case.rows <= board.rows
        found.append(BoardHeadroom(board.name, case.method, case.nodes, case.slots, needed, left, slice_fits))
    return found


def smallest_heap_kib(scenario: Scenario, method: Method, output: bool) -> int:
    """A heap must be larger than the peak, because of fragmentation and the garbage collector's tables."""
    peak_bytes = run_trial(scenario, method, max_rounds=_max_rounds(method), output=output).heap.peak_bytes
    first = math.ceil(peak_bytes / 1024)
    for kib in range(first, first + _MAX_SLACK_KIB):
        try:
            run_trial(scenario, method, max_rounds=_max_rounds(method), heap_kib=kib, output=output)
        except ValleyfillError:
            continue
        return kib
    raise ValleyfillError(f"{method} does not run in {first + _MAX_SLACK_KIB} KiB, far above its peak")


def run_endurance(scenario: Scenario, rounds: int) -> EnduranceResult:
    """Replay the rounds of one `exact` plan to a board again and again, to see whether its heap grows."""
    grid = build_grid(scenario)
    recorder = _RoundRecorder(scenario.fleet, scenario.horizon, grid.points)
    exact.solve(grid, recorder, SolveOptions())
    car = scenario.fleet.select(np.array([len(scenario.fleet.ids) - 1]))
    replay = itertools.cycle(recorder.rounds)
    heaps: list[HeapUsage] = []
    with (
        emulated_boards(car.ids, None, {}) as (emulator, hardware),
        connect(ConnectOptions(hardware, Purpose.PLAN, car)) as backend,
    ):
        board = backend.planners(PlanRequest(car, scenario.horizon, grid.points))
        board.begin()
        early = min(2 * len(recorder.rounds), rounds)
        for count in early, rounds - early:
            for slices, step, prices in itertools.islice(replay, count):
                if slices:
                    board.set_slices(slices)
                board.update(step, prices)
            heaps += emulator.heaps().values()
        if board.finish().silent:
            raise ValleyfillError("the emulated board dropped out")
    return EnduranceResult(rounds, *heaps)


class _RoundRecorder(ModelPlanners):
    """Model chargers that record the slices, step and prices of each round."""

    rounds: tuple[tuple[Slices | None, Step, tuple[Prices, ...]], ...] = ()
    _latest_slices: Slices | None = None

    def set_slices(self, slices: Slices) -> None:
        self._latest_slices = slices
        super().set_slices(slices)

    def update(self, step: Step, prices: tuple[Prices, ...]) -> Sums:
        self.rounds += ((self._latest_slices, step, prices),)
        return super().update(step, prices)


def _max_rounds(method: Method) -> int | None:
    return None if method == "exact" else _PAPER_ROUNDS


def _measure_case(scenario: Scenario) -> list[HeapMeasurement]:
    nodes, slots = scenario.feeder.nodes, scenario.horizon.slots
    trials = {method: run_trial(scenario, method, max_rounds=_max_rounds(method)) for method in METHODS}
    rows = trials["spmds"].link.rows
    live, peak = map(int, run_script(_DENSE_SCRIPT.format(rows=rows, slots=slots)).split())
    heaps = [HeapMeasurement(name, nodes, slots, t.link.rows, **asdict(t.heap)) for name, t in trials.items()]
    return [HeapMeasurement(DENSE, nodes, slots, rows, live, peak, peak), *heaps]
