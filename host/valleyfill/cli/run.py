"""`valleyfill run`."""

import signal
from pathlib import Path
from threading import Event
from typing import Annotated, Literal

import typer

import valleyfill
from valleyfill.cli import options
from valleyfill.cli.console import stdout
from valleyfill.cli.progress import conclude
from valleyfill.signals import stop_on_signals


@options.with_hardware()
def command(
    scenario: options.ScenarioPath,
    out: options.Out,
    hardware: valleyfill.Hardware,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Play the fleet file as the drivers, with no waiting.")
    ] = False,
    faults: Annotated[
        Path | None, typer.Option(metavar="FILE", help="With --simulate: what goes wrong, and when.")
    ] = None,
    output: Annotated[
        Literal["simulated", "openevse", "pilot"] | None,
        typer.Option(help="With --simulate: the output that each board drives. The default is simulated."),
    ] = None,
    nights: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="End after N nights. Without it a rehearsal runs one."),
    ] = None,
    method: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="How to plan: exact. With --simulate also llf (least laxity first), "
            "edf (earliest deadline first) or uncontrolled.",
        ),
    ] = "exact",
    max_rounds: options.MaxRounds = None,
) -> None:
    """Run the night live, night after night, and write what was really drawn.

    Ctrl-C or SIGTERM stops it cleanly. After that, or after a crash, the same command carries on.
    Exits with 3 if the last night broke a limit or left a car short.
    """
    with stop_on_signals(stop := Event(), signal.SIGINT, signal.SIGTERM):
        from valleyfill.cli.run_view import live_view
        from valleyfill.live.options import RunOptions
        from valleyfill.live.run import load, run
        from valleyfill.simulation.rehearsal import rehearse

        def save(night: "valleyfill.Plan", folders: list[Path]) -> None:
            for folder in folders:
                valleyfill.save(night, folder)

        run_options = RunOptions(
            out=out,
            hardware=hardware,
            simulate=simulate,
            method=method,
            max_rounds=max_rounds,
            nights=nights,
            faults=faults,
            output=output,
            stop=stop,
        )
        loaded = load(scenario, run_options)
        with live_view() as show:
            night = (rehearse if simulate else run)(loaded, run_options, save, show)
    if night.complete:
        conclude(night, out)
    else:
        stdout.print(f"{'Stopped':<9}with {night.summary['delivered_kwh']:,.1f} kWh drawn so far this night")
