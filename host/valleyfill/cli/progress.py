"""The progress bar of a plan, and its closing summary."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import typer
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from valleyfill.cli.console import stderr, stdout

if TYPE_CHECKING:
    from valleyfill.methods.base import Round
    from valleyfill.result import Plan

_SHORT_CARS_SHOWN = 5


@contextmanager
def round_progress() -> "Iterator[Callable[[Round], None]]":
    """Show a bar that fills as the load settles. Where stderr is no terminal, print a line a round."""
    columns = SpinnerColumn(), BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}")
    with Progress(*columns, console=stderr, transient=True, disable=not stderr.is_terminal) as bar:
        task = bar.add_task("starting the chargers", total=None)

        def show(round_: "Round") -> None:
            text = (
                f"round {round_.number}: peak {round_.peak_kw:,.1f} kW, load moved {round_.load_change:.3%}"
            )
            settled_digits = -math.log10(min(max(round_.load_change, 1e-4), 1))
            bar.update(task, description=text, total=4.2, completed=settled_digits)
            if not stderr.is_terminal:
                stderr.print(text)

        yield show


def conclude(plan: "Plan", out: Path) -> None:
    """Print the summary, and exit with 3 if the plan cannot be used as it is."""
    from valleyfill.report.findings import fullest_fuse, rehearsal_sentence

    summary, scenario = plan.summary, plan.scenario
    rounds = f" in {summary['rounds']} rounds" if summary["rounds"] else ""
    gap = "" if summary["gap"] is None else f", gap {summary['gap']:.1e}"
    model = "AC power flow" if scenario.model == "ac" else "linear model"
    lines = {"Night": rehearsal} if (rehearsal := rehearsal_sentence(plan)) else {}
    lines |= {
        "Method": f"{plan.method}{rounds}{gap}",
        "Cars": f"{plan.cars:,}, drawing {summary['delivered_kwh']:,.1f} kWh",
        "Peak": f"{summary['peak_kw']:,.1f} kW (uncontrolled: {summary['uncontrolled_peak_kw']:,.1f} kW)",
    }
    if fullest := fullest_fuse(plan):
        lines["Fullest"] = f"{fullest}, at most{'' if plan.power is None else ' in the mean of a slot'}"
        lines["Limits"] = "hold on each phase of each fuse" if summary["limits_hold"] else "BROKEN at a fuse"
    else:
        lines["Voltage"] = f"{summary['min_voltage_pu']:.4f} pu at the lowest in the AC power flow"
        lines["Limits"] = f"{'hold' if summary['limits_hold'] else 'BROKEN'} in the {model}"
    if plan.violations and all(violation.limit.kind == "operator" for violation in plan.violations):
        lines["Limits"] = "the grid operator's is BROKEN, and the feeder's own hold"
    if boards := plan.boards:
        used = f"{boards.peak_heap_bytes / 1024:.1f} of {boards.heap_limit_bytes / 1024:.0f} KiB"
        heap = f"peak heap {used} with garbage" if boards.peak_heap_bytes else "heap unknown"
        lines["Boards"] = (
            f"{boards.count:,} on {boards.runtime} ({boards.kernel}), {heap}, "
            f"{boards.bytes_per_round:,.0f} bytes a round"
        )
    if plan.unmet:
        lines["Unmet"] = f"{plan.unmet_kwh:,.2f} kWh of what drivers asked for"
    files = "schedule.csv" if plan.power is None else "schedule.csv, power.csv"
    lines["Results"] = f"{out / 'report.html'}, with {files} and summary.json"
    for name, text in lines.items():
        stdout.print(f"{name:<9}{text}")
    for car in plan.unmet[:_SHORT_CARS_SHOWN]:
        stdout.print(f"{'Short':<9}{car.id} by {car.kwh:.2f} kWh: {'; '.join(car.causes)}")
    if (more := len(plan.unmet) - _SHORT_CARS_SHOWN) > 0:
        stdout.print(f"{'Short':<9}{more:,} more, listed in summary.json and the report")
    for note in plan.notes:
        stdout.print(f"{'Note':<9}{note}")
    warn_of_ac_violation(plan)
    for problem in plan.problems:
        stderr.print(problem, style="bold red")
    if not plan.ok:
        raise typer.Exit(3)


def warn_of_ac_violation(plan: "Plan") -> None:
    if plan.ac_violations and not plan.violations:
        stderr.print(
            f"warning: the limits hold in the linear model, but in the AC power flow {plan.ac_violations[0]}."
            ' Set model = "ac" to hold them there.',
            style="yellow",
        )
