"""`valleyfill boards`"""

import json
import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from valleyfill.cli import options
from valleyfill.cli.console import stdout
from valleyfill.errors import ValleyfillError

if TYPE_CHECKING:
    from valleyfill.links.network import HeapStatus
    from valleyfill.links.session import BoardInfo

log = logging.getLogger(__name__)


def command(
    port: Annotated[
        list[str] | None, typer.Option(help="A port to look on; repeatable. Default: the boards on USB.")
    ] = None,
    keys: options.Keys = None,
    as_json: options.AsJson = False,
) -> None:
    """List the boards on the ports: id, firmware, kernel and free heap."""
    from valleyfill.boardkit.usb import board_ports
    from valleyfill.links.connect import summarize
    from valleyfill.links.keys import Keys
    from valleyfill.links.network import Network

    with Network(port or board_ports(), Keys.read(keys)) as network:
        statuses = network.status()
        found = [(board, statuses[name]) for name, board in network.boards.items() if name in statuses]
    for problem in summarize(network.problems):
        log.warning("%s", problem)
    for name in sorted(network.boards.keys() - statuses.keys()):
        log.warning("%s has stopped answering", name)
    if not found:
        raise ValleyfillError("no board can be used")
    if as_json:
        print(json.dumps([_json_entry(board, status) for board, status in found], indent=1))
    else:
        print_boards(found)


def print_boards(found: "Sequence[tuple[BoardInfo, HeapStatus]]") -> None:
    """Print one line for each board, however narrow the terminal, so that the list can be searched."""
    rows = [("port", "id", "board", "firmware", "kernel", "free heap", "runtime")]
    for board, status in found:
        kind, heap = board.board or "-", f"{status.free_heap_bytes / 1024:.1f} KiB"
        rows.append((board.port, board.id, kind, board.firmware, board.kernel, heap, board.runtime))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    stdout.print("\n".join(lines))


def _json_entry(board: "BoardInfo", status: "HeapStatus") -> dict[str, object]:
    names = ("port", "id", "board", "firmware", "kernel", "runtime")
    return {name: getattr(board, name) for name in names} | {"free_heap_bytes": status.free_heap_bytes}
