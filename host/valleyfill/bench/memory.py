"""The heap that a board needs, by feeder size, slots and method."""

import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from valleyfill.bench.cases import load_case
from valleyfill.bench.trial import METHODS, on_the_bench, run_trial, usual_rows
from valleyfill.boardkit.profiles import Profile, all_profiles
from valleyfill.chargers.connect import connect
from valleyfill.chargers.model.planners import ModelPlanners
from valleyfill.chargers.planning import Prices, Slices, Step, Sums
from valleyfill.errors import ValleyfillError
from valleyfill.grid.build import build_grid
from valleyfill.inputs.scenario import Scenario
from valleyfill.methods import exact
from valleyfill.methods.base import SolveOptions
from valleyfill.planning import Method
from valleyfill.simulation.emulator.emulator import Heap
from valleyfill.simulation.emulator.script import run_script

log = logging.getLogger(__name__)

DENSE = "dense"
_PAPER_ROUNDS = 12  # their duals are no longer zero by then, and every later round is alike
_FLOAT32_BYTES = 4
_MOST_SLACK_KIB = 32

# The paper's D_{d,i} and duals as it writes them, and their product, with no firmware around them.
_DENSE_SCRIPT = """
import gc
from ulab import numpy as np
matrix, duals = np.zeros(({rows} * {slots}, {slots})), np.zeros((1, {rows} * {slots}))
live = gc.mem_alloc()
np.dot(duals, matrix)
print(live, gc.mem_alloc())
"""


@dataclass(frozen=True)
class HeapFigure:
    method: str
    nodes: int
    slots: int
    rows: int  # of the slice that the method needs; 0 where any will do
    live_bytes: int
    peak_bytes: int  # with garbage, from power-on
    working_peak_bytes: int  # the same without the boot, which is alike in every case


@dataclass(frozen=True)
class SmallestHeap:
    method: str
    output: bool  # whether the live service and a simulated car are loaded too
    kib: int


@dataclass(frozen=True)
class Endurance:
    rounds: int
    early: Heap  # once every round of the plan has been played twice
    late: Heap


@dataclass(frozen=True)
class Measured:
    heap: list[HeapFigure]
    smallest_heap: list[SmallestHeap]  # in which paper123 is planned
    endurance: Endurance


@dataclass(frozen=True)
class Headroom:
    board: str
    method: str
    nodes: int
    slots: int
    needed_bytes: int
    headroom_bytes: int
    slice_fits: bool

    @property
    def fits(self) -> bool:
        return self.slice_fits and self.headroom_bytes >= 0


def measure(nodes: Sequence[int], slots: Sequence[int], endurance_rounds: int) -> Measured:
    figures = []
    for size, count in itertools.product(nodes, slots):
        log.info("Measuring %d nodes in %d slots", size, count)
        figures += _measure_case(load_case(size, count))
    paper123 = load_case(122, 52)
    log.info("Looking for the smallest heap")
    smallest = [
        SmallestHeap(method, output, smallest_heap_kib(paper123, method, output))
        for method, output in itertools.product(METHODS[1:], (False, True))
    ]
    log.info("Playing %d rounds", endurance_rounds)
    return Measured(figures, smallest, endure(paper123, endurance_rounds))


def headroom(figures: Sequence[HeapFigure]) -> list[Headroom]:
    """Each board's heap less the measured peak. The dense matrices count at a board's 4 bytes for a float."""

    def on(profile: Profile, figure: HeapFigure) -> Headroom:
        dense = figure.method == DENSE
        needed = (
            _FLOAT32_BYTES * figure.rows * figure.slots * (figure.slots + 1) if dense else figure.peak_bytes
        )
        left = profile.heap_bytes - needed
        slice_fits = dense or figure.rows <= profile.rows
        return Headroom(profile.name, figure.method, figure.nodes, figure.slots, needed, left, slice_fits)

    return [on(profile, figure) for profile in all_profiles() for figure in figures]


def smallest_heap_kib(scenario: Scenario, method: Method, output: bool) -> int:
    """It is more than the peak, by the collector's own tables and by fragmentation."""
    peak_bytes = run_trial(scenario, method, max_rounds=_rounds(method), output=output).heap.peak_bytes
    first = math.ceil(peak_bytes / 1024)
    for kib in range(first, first + _MOST_SLACK_KIB):
        try:
            run_trial(scenario, method, max_rounds=_rounds(method), heap_kib=kib, output=output)
        except ValleyfillError:
            continue
        return kib
    raise ValleyfillError(f"{method} does not run in {first + _MOST_SLACK_KIB} KiB, far above its peak")


def endure(scenario: Scenario, rounds: int) -> Endurance:
    """One board plays the rounds of a plan by `exact` over and over, without beginning anew."""
    grid = build_grid(scenario)
    recorder = _Recorder(scenario.fleet, scenario.horizon, grid.points, slice_rows=usual_rows())
    exact.solve(grid, recorder, SolveOptions())
    car = scenario.fleet.select(np.array([len(scenario.fleet.ids) - 1]))
    script = itertools.cycle(recorder.rounds)
    heaps: list[Heap] = []
    with (
        on_the_bench(car.ids, None, {}) as (emulator, hardware),
        connect(car, scenario.horizon, grid.points, hardware) as board,
    ):
        board.begin()
        early = min(2 * len(recorder.rounds), rounds)
        for count in early, rounds - early:
            for slices, step, prices in itertools.islice(script, count):
                if slices:
                    board.set_slices(slices)
                board.update(step, prices)
            heaps += emulator.heaps().values()
        if board.finish().silent:
            raise ValleyfillError("the emulated board dropped out")
    return Endurance(rounds, *heaps)


class _Recorder(ModelPlanners):
    rounds: tuple[tuple[Slices | None, Step, tuple[Prices, ...]], ...] = ()
    _latest: Slices | None = None

    def set_slices(self, slices: Slices) -> None:
        self._latest = slices
        super().set_slices(slices)

    def update(self, step: Step, prices: tuple[Prices, ...]) -> Sums:
        self.rounds += ((self._latest, step, prices),)
        return super().update(step, prices)


def _rounds(method: Method) -> int | None:
    return None if method == "exact" else _PAPER_ROUNDS


def _measure_case(scenario: Scenario) -> list[HeapFigure]:
    size = scenario.feeder.nodes, scenario.horizon.slots
    trials = {method: run_trial(scenario, method, max_rounds=_rounds(method)) for method in METHODS}
    rows = trials["spmds"].rows
    live, peak = map(int, run_script(_DENSE_SCRIPT.format(rows=rows, slots=size[1])).split())
    return [HeapFigure(DENSE, *size, rows, live, peak, peak)] + [
        HeapFigure(method, *size, trial.rows, **asdict(trial.heap)) for method, trial in trials.items()
    ]
