"""`valleyfill bench memory` and `valleyfill bench link`"""

import json
import logging
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich import box
from rich.table import Column, Table

from valleyfill.cli import options
from valleyfill.cli.console import stdout
from valleyfill.files import write_atomically

if TYPE_CHECKING:
    from valleyfill.bench.memory import BoardHeadroom, MemoryResults

log = logging.getLogger(__name__)

app = typer.Typer(no_args_is_help=True, help="Measure what the firmware needs of a board and of a link.")

Quick = Annotated[bool, typer.Option("--quick", help="Only the smaller cases, and fewer rounds.")]

_VERSION = 1  # of the JSON files


@app.command()
def memory(out: options.Out = Path("out"), quick: Quick = False, as_json: options.AsJson = False) -> None:
    """The heap by feeder, slots and method, and the boards' headroom. Writes memory.json and memory.png."""
    from valleyfill.bench.cases import NODES, SLOT_MINUTES
    from valleyfill.bench.memory import board_headroom, measure
    from valleyfill.bench.plots import plot_memory

    measured = measure(NODES[:2], [52], 200) if quick else measure(NODES, list(SLOT_MINUTES), 10_000)
    headroom = board_headroom(measured.heap)
    _save(out, "memory", measured, {"headroom": headroom}, plot_memory(measured.heap), as_json)
    if not as_json:
        _print_heaps(measured)
        _print_headroom(headroom)


@app.command()
def link(out: options.Out = Path("out"), quick: Quick = False, as_json: options.AsJson = False) -> None:
    """The bytes in each round, and a plan's time at 115200 baud. Writes link.json and link.png."""
    from valleyfill.bench.cases import NODES
    from valleyfill.bench.link import BUS_BOARDS, SLOTS, measure, wire_time
    from valleyfill.bench.plots import plot_link

    plans = measure(NODES[:2], max_rounds=30) if quick else measure(NODES)
    times = [wire_time(plan) for plan in plans]
    computed = {"baud": 115200, "bus_boards": BUS_BOARDS, "plans": times}
    _save(out, "link", {"slots": SLOTS, "plans": plans}, computed, plot_link(plans, times), as_json)
    if as_json:
        return
    _print_table(
        f"Measured: the bytes to and from one emulated board on a link of its own, with {SLOTS} slots",
        ("nodes", "method", "rounds", "converged", "bytes each round", "bytes in all"),
        [
            (p.nodes, p.method, p.rounds, p.converged, round(p.bytes_per_round), p.shared_bytes + p.own_bytes)
            for p in plans
        ],
    )
    _print_table(
        "Computed: a plan's time on the wire at 115200 baud, and a round's duals as the paper sends them",
        ("nodes", "method", "own link, s", f"bus of {BUS_BOARDS}, s", "dense duals, bytes"),
        [(t.nodes, t.method, t.own_link_s, t.bus_s, t.dense_duals_bytes or "-") for t in times],
    )


def _save(out: Path, name: str, measured: Any, computed: Any, picture: bytes, as_json: bool) -> None:
    record = {"version": _VERSION, "measured": measured, "computed": computed}
    text = json.dumps(record, indent=1, default=asdict)
    out.mkdir(parents=True, exist_ok=True)
    write_atomically(out / f"{name}.json", text + "\n")
    write_atomically(out / f"{name}.png", picture)
    log.info("Wrote %s.json and %s.png in %s", name, name, out)
    if as_json:
        print(text)


def _print_heaps(measured: "MemoryResults") -> None:
    cells: dict[tuple[int, int], list[str]] = {}
    for heap in measured.heap:
        cell = f"{heap.live_bytes / 1024:,.1f} / {heap.working_peak_bytes / 1024:,.1f}"
        cells.setdefault((heap.nodes, heap.slots), []).append(cell)
    _print_table(
        "Measured: live heap / its peak while planning, garbage included, in KiB with 64-bit floats.\n"
        "The column dense is for the paper's matrices alone, without the firmware",
        ("nodes", "slots", *dict.fromkeys(heap.method for heap in measured.heap)),
        [(*case, *row) for case, row in cells.items()],
    )
    _print_table(
        "Measured: the smallest heap in which a board can plan paper123",
        ("method", "output loaded", "KiB"),
        [(h.method, "simulated car" if h.output else "none", h.kib) for h in measured.smallest_heap],
    )
    run = measured.endurance
    heaps = {"two plans' rounds": run.early, f"{run.rounds:,} rounds": run.late}
    _print_table(
        "Measured: the heap over many rounds of exact, in bytes",
        ("after", "live", "peak while planning"),
        [(when, heap.live_bytes, heap.working_peak_bytes) for when, heap in heaps.items()],
    )


def _print_headroom(headroom: "Sequence[BoardHeadroom]") -> None:
    def cell(board: str, method: str) -> str:
        cases = [case for case in headroom if (case.board, case.method) == (board, method)]
        for case in cases:
            if not case.slice_fits:
                return f"slice: {case.nodes:,} nodes"
            if case.headroom_bytes < 0:
                return f"heap: {case.nodes:,} x {case.slots}"
        return f"{min(case.headroom_bytes for case in cases) / 1024:.0f} KiB"

    boards, methods = dict.fromkeys(c.board for c in headroom), dict.fromkeys(c.method for c in headroom)
    _print_table(
        "Computed: the least heap that is left, boot included, or the first case (nodes x slots) too large",
        ("board", *methods),
        [(board, *(cell(board, method) for method in methods)) for board in boards],
    )


def _print_table(title: str, headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    columns = (Column(heading, justify="right", no_wrap=True) for heading in headings)
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for row in rows:
        table.add_row(*map(_format_cell, row))
    stdout.print(title, table, "", sep="\n")


def _format_cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return format(value, ",.1f" if isinstance(value, float) else "," if isinstance(value, int) else "")
