"""`valleyfill flash`"""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from valleyfill.cli import options
from valleyfill.cli.console import stderr, stdout
from valleyfill.errors import InputError, ValleyfillError

_Link = Literal["repl", "uart", "rs485"]
_Output = Literal["none", "simulated", "openevse", "pilot"]


def command(
    port: Annotated[
        list[str] | None, typer.Option(help="A board's port; repeatable. Default: the one board on USB.")
    ] = None,
    ids: Annotated[
        list[str] | None,
        typer.Option(
            "--id", help="Its id in the fleet file, one for each port. Default: ev0001, ev0002, ..."
        ),
    ] = None,
    board: Annotated[
        str | None, typer.Option(help="Its profile: a name, or a .toml file. Default: detected.")
    ] = None,
    keys: options.Keys = None,
    force: Annotated[
        bool, typer.Option("--force", help="Do not ask before setting aside a main.py that is not ours.")
    ] = False,
    link: Annotated[_Link | None, typer.Option(help="How the coordinator reaches it. Default: repl.")] = None,
    baud: Annotated[
        int | None, typer.Option(min=9600, help="Speed of a uart or rs485 link. Default: 115200.")
    ] = None,
    output: Annotated[_Output | None, typer.Option(help="What sets the current. Default: none.")] = None,
    volts: Annotated[int | None, typer.Option(min=90, max=300, help="Line to neutral. Default: 230.")] = None,
    phases: Annotated[int | None, typer.Option(min=1, max=3, help="Phases in use. Default: 1.")] = None,
    max_amps: Annotated[int | None, typer.Option(min=6, max=80, help="Limit per phase. Default: 16.")] = None,
    sense_range: Annotated[
        tuple[int, int] | None,
        typer.Option(
            metavar="LOW HIGH", help="A pilot's readings at -12 V and +12 V. Default: the profile's."
        ),
    ] = None,
    slots: Annotated[
        int | None, typer.Option(min=1, max=4096, help="The most time slots in a plan. Default: 96.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="Write the board's files to this folder instead, to copy by hand.")
    ] = None,
) -> None:
    """Install the firmware with mpremote, and give each board its id and key.

    A board that was flashed before keeps its id and settings, except those given here.
    """
    from valleyfill.boardkit.flashing import FlashOptions, flash, write_files
    from valleyfill.boardkit.profiles import load_profile
    from valleyfill.boardkit.wiring import Wiring
    from valleyfill.cli.boards import print_boards
    from valleyfill.links.keys import Keys

    if out and port:
        raise InputError("--out writes files in place of flashing, so it takes no --port")
    wiring = Wiring(link, baud, output, volts, phases, max_amps, sense_range)
    profile = load_profile(board) if board else None
    key_store = Keys.open(keys)
    urls = [str(out)] if out else port or _only_usb_port()
    per_board = [FlashOptions(board_id, profile, wiring, slots) for board_id in _one_id_each(ids, urls)]
    if out:
        board_id = write_files(out, per_board[0], key_store)
        stdout.print(f"The files of {board_id} are in {out}. They include its key.")
        return

    flashed, status = [], 0
    for url, flash_options in zip(urls, per_board, strict=True):
        try:
            flashed.append(flash(url, flash_options, key_store, lambda warning: force or _confirm(warning)))
        except ValleyfillError as error:  # go on with the other boards
            stderr.print(f"error: {url}: {error}", style="red")
            status = max(status, 2 if isinstance(error, InputError) else 1)
    if flashed:
        print_boards(flashed)
    raise typer.Exit(status)


def _only_usb_port() -> list[str]:
    from valleyfill.boardkit.usb import board_ports

    ports = board_ports()
    if len(ports) > 1:
        raise InputError(f"there are several boards. Choose with --port: {', '.join(ports)}")
    return ports


def _one_id_each(ids: list[str] | None, urls: list[str]) -> list[str | None]:
    if len(set(urls)) < len(urls):
        raise InputError("a port is named twice")
    if not ids:
        return [None] * len(urls)
    if len(ids) != len(urls):
        raise InputError(f"give one --id for each board, in the order of --port: {len(urls)}, not {len(ids)}")
    names = [name.strip() for name in ids]
    if len(set(names)) < len(names) or not all(names):
        raise InputError("each board needs an --id of its own, and not an empty one")
    return [*names]


def _confirm(warning: str) -> bool:
    if not (sys.stdin and sys.stdin.isatty()):  # sys.stdin is None if it was closed
        return False
    return typer.confirm(f"{warning[0].upper()}{warning[1:]}. Go on?", err=True)
