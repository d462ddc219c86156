"""`valleyfill init`: write an example scenario to edit."""

import os
import shlex
from pathlib import Path
from typing import Annotated, Literal

import typer

from valleyfill.cli.console import stdout
from valleyfill.errors import InputError
from valleyfill.files import EXAMPLES, write_atomically


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it. Made if need be.")],
    example: Annotated[
        Literal["paper13", "paper123", "mixed123", "garage"],
        typer.Option(
            help="The IEEE 13-bus or 123-bus feeder (in mixed123, cars come and go), or a site behind fuses."
        ),
    ] = "paper13",
) -> None:
    """Write an example scenario to edit. No file is ever overwritten."""
    files = sorted((EXAMPLES / example).iterdir())
    if existing := ", ".join(file.name for file in files if os.path.lexists(folder / file.name)):
        raise InputError(f"it holds {existing}, so nothing was written. Choose another folder", folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for file in files:
            write_atomically(folder / file.name, file.read_bytes())
    except OSError as error:
        raise InputError(f"cannot write a scenario in this folder: {error.strerror}", folder) from error
    name = shlex.quote(str(folder))
    stdout.print(f"Wrote {', '.join(file.name for file in files)} in {folder}. Edit them, and then run:")
    stdout.print(f"  valleyfill check {name}\n  valleyfill plan {name} --out results")
