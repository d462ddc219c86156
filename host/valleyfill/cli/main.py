"""The `valleyfill` command: finds the subcommand, and turns errors into messages and exit statuses."""

import importlib
import logging
import signal
import sys
from types import FrameType
from typing import Annotated

import typer

from valleyfill.cli.console import show_log, stderr
from valleyfill.errors import InputError, ValleyfillError

# Each is a module of this package. It has a function `command`, or a Typer `app` with subcommands.
COMMANDS = ("demo", "init", "check", "plan", "compare", "groups", "run", "flash", "boards", "driver",
            "emulate", "gateway", "bench")  # fmt: skip


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"valleyfill {version('valleyfill')}")
        raise typer.Exit


def _global_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Plan the overnight charging of electric cars, so that the feeder's load is flat and its limits hold.

    Start with "valleyfill demo", or with "valleyfill init" for a scenario to edit.
    """


def build_app(names: tuple[str, ...] = COMMANDS) -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_global_options)
    for name in names:
        module = importlib.import_module(f"valleyfill.cli.{name}")
        if hasattr(module, "app"):
            app.add_typer(module.app, name=name)
        else:
            app.command(name)(module.command)
    return app


def _terminate(number: int, _frame: FrameType | None) -> None:
    """Exit by an exception, so that ports are closed and child processes are ended on the way out."""
    raise SystemExit(128 + number)


def main() -> None:
    show_log(logging.INFO)
    signal.signal(signal.SIGTERM, _terminate)
    # Import only the command that is asked for: start-up time is mostly imports.
    requested = tuple(name for name in sys.argv[1:2] if name in COMMANDS)
    try:
        build_app(requested or COMMANDS)(prog_name="valleyfill")
    except (ValleyfillError, OSError) as error:
        stderr.print(f"error: {error}", style="red")
        sys.exit(2 if isinstance(error, InputError) else 1)
