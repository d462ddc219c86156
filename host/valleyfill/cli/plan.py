"""`valleyfill plan`."""

from typing import Annotated

import typer

import valleyfill
from valleyfill.cli import options
from valleyfill.cli.progress import conclude, round_progress


@options.with_hardware()
def command(
    scenario: options.ScenarioPath,
    out: options.Out,
    hardware: valleyfill.Hardware,
    method: options.Method = "exact",
    max_rounds: options.MaxRounds = None,
    deadline: Annotated[
        float | None,
        typer.Option(min=0, metavar="SECONDS", help="Stop after this long, with the best plan so far."),
    ] = None,
) -> None:
    """Plan one night, and write schedule.csv, summary.json and report.html.

    Ctrl-C stops with the best plan so far; a second one aborts.
    Exits with 3 if the plan breaks a limit, has not converged, or leaves a car short.
    """
    with round_progress() as show:
        plan = valleyfill.plan(
            scenario, method, hardware=hardware, max_rounds=max_rounds, deadline_s=deadline, on_round=show
        )
    valleyfill.save(plan, out)
    conclude(plan, out)
