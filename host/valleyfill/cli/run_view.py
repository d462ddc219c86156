"""The live view of `run`: a few lines under the log, on a terminal only."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime

import numpy as np
from rich.console import Group
from rich.live import Live
from rich.text import Text

from valleyfill.cli.console import stderr
from valleyfill.grid.fuses import FuseCurrent
from valleyfill.live.snapshot import Snapshot
from valleyfill.problem.limits import FuseLimit

_EVERY_S = 0.5
_HEIGHT = 6  # of the chart, in lines
_BLOCKS = " ▁▂▃▄▅▆▇█"
_MARGIN = 10  # for the labels
_DRAWN, _PLANNED, _BASELINE = "green", "cyan", "bright_black"


@contextmanager
def live_view() -> Iterator[Callable[[Callable[[], Snapshot]], None]]:
    """Gives a function to call at each poll. It takes a snapshot only when one is due, as that is slow."""
    if not stderr.is_terminal:
        yield lambda _: None
        return
    due = 0.0
    with Live(Text(), console=stderr, auto_refresh=False, transient=True) as live:

        def show(take: Callable[[], Snapshot]) -> None:
            nonlocal due
            if time.monotonic() >= due:
                live.update(render(take(), stderr.width, stderr.encoding.startswith("utf")), refresh=True)
                due = time.monotonic() + _EVERY_S

        yield show


def render(snapshot: Snapshot, width: int, blocks: bool) -> Group:
    window = snapshot.window
    now = datetime.fromtimestamp(snapshot.now_s, window.zone)
    state = f"planned until {window.time(window.slots):%a %H:%M}"
    if snapshot.slot < 0:
        state = f"waiting for the start at {window.time(0):%a %H:%M}"
    base_kw = snapshot.baseline_kw[max(snapshot.slot, 0)]
    faulty = f", {snapshot.faulty:,} with a fault" if snapshot.faulty else ""
    silent = f"; silent: {snapshot.silent}" if snapshot.silent else ""
    rows = {
        "Time": Text(f"{now:%a %Y-%m-%d %H:%M:%S}, {state}"),
        "Load": Text(
            f"{base_kw + snapshot.draw_kw:,.1f} kW, against {base_kw + snapshot.planned_kw:,.1f} kW planned"
        ),
        **_limit_row(snapshot),
        "Cars": Text(
            f"{snapshot.plugged:,} plugged in, {snapshot.charging:,} charging, {snapshot.done:,} done{faulty}"
        ),
        "Links": Text(
            f"{snapshot.heard:,} of {snapshot.boards:,} boards answer{silent}", "yellow" if silent else ""
        ),
    }
    lines = [Text.assemble((f"{name:<{_MARGIN}}", "bold"), text) for name, text in rows.items()]
    lines = [Text(), *_chart(snapshot, width - _MARGIN, blocks), *lines]
    for line in lines:
        line.truncate(width, overflow="ellipsis")
    return Group(*lines)


def _limit_row(snapshot: Snapshot) -> dict[str, Text]:
    tightest = snapshot.tightest
    if isinstance(tightest, FuseCurrent):
        over = tightest.loading > 1 + FuseLimit.momentary_tolerance
        return {"Fullest": Text(f"{tightest}, computed", "yellow" if over else "")}
    limit, pu = tightest
    text = f"{pu:.4f} pu at {limit.name}, computed (limit {limit.bound:g})"
    return {"Voltage": Text(text, "yellow" if pu < limit.bound - 1e-4 else "")}


def _chart(snapshot: Snapshot, width: int, blocks: bool) -> list[Text]:
    """The feeder's load over the present window: as drawn up to now, and as planned from here."""
    window = snapshot.window
    columns = max(width // window.slots * window.slots if width >= window.slots else width, 1)
    slots = np.arange(columns) * window.slots // columns
    top_kw = max(float(snapshot.total_kw.max()), 1e-9)
    total, base = (_HEIGHT * kw[slots] / top_kw for kw in (snapshot.total_kw, snapshot.baseline_kw))
    lines = []
    for level in reversed(range(_HEIGHT)):
        label = f"{top_kw:,.0f} kW" if level == _HEIGHT - 1 else "" if level else "0"
        line = Text(f"{label:>{_MARGIN - 1}} ")
        for slot, height, base_height in zip(slots, total - level, base - level, strict=True):
            fill = float(np.clip(height, 0, 1))
            cars = _DRAWN if slot < snapshot.slot else _PLANNED
            line.append(
                _BLOCKS[round(8 * fill)] if blocks else " #"[round(fill)],
                _BASELINE if base_height > fill / 2 else cars,
            )
        lines.append(line)
    key = Text.assemble(("baseline", _BASELINE), "  ", ("drawn", _DRAWN), "  ", ("planned", _PLANNED))
    start, end = (f"{window.time(slot):%a %H:%M}" for slot in (0, window.slots))
    key.align("center", max(columns - len(start + end), 0))
    return [*lines, Text.assemble(" " * _MARGIN, start, key, end)]
