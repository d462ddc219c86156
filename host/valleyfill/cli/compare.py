"""`valleyfill compare`."""

import typer
from rich.console import JustifyMethod
from rich.table import Table

import valleyfill
from valleyfill.cli import options
from valleyfill.cli.console import stderr, stdout
from valleyfill.cli.progress import warn_of_ac_violation


@options.with_hardware("chargers", "board", "heap_kib", "slice_rows")
def command(
    scenario: options.ScenarioPath,
    out: options.Out,
    hardware: valleyfill.Hardware,
    max_rounds: options.MaxRounds = None,
) -> None:
    """Plan by every method, and show them side by side.

    Exits with 3 if the plan by the default method, exact, cannot be used as it is.
    """
    from valleyfill.planning import plan_by_every_method
    from valleyfill.report.comparison import save_comparison

    plans, refused = plan_by_every_method(scenario, hardware, max_rounds)
    rows = save_comparison(plans, refused, out)

    table = Table(box=None, pad_edge=False)
    for heading in rows[0].cells:
        justify: JustifyMethod = "left" if heading in ("Method", "Verdict") else "right"
        table.add_column(heading.replace(" ", "\n"), justify=justify, no_wrap=heading != "Verdict")
    for row in rows:
        table.add_row(*row.cells.values())
    stdout.print(table, soft_wrap=False)
    if any(row.bytes_computed for row in rows):
        stdout.print("* Computed from the payload, without framing. Use --chargers emulated to measure it.")
    stdout.print(f"Results: {out / 'report.html'}, with compare.json and a folder for each method")
    warn_of_ac_violation(plans[0])
    for method, reason in refused.items():
        stderr.print(f"{method} did not run: {reason}", style="yellow")
    if not plans[0].ok:
        raise typer.Exit(3)
