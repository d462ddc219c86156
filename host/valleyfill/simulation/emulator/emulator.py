"""Emulated boards on ports, and the bench controls: power, cables and the clock."""

import base64
import math
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from valleyfill.boardkit.profiles import DEFAULT_BOARD, load_profile
from valleyfill.boardkit.settings import settings_file
from valleyfill.errors import InputError
from valleyfill.links.keys import Keys
from valleyfill.simulation.emulator.process import NodeProcess, encode_files, machine_options
from vfwire.settings import FILE, SLOTS

Result = TypeVar("Result")

MAX_HEAP_KIB = 65536
MAX_PORTS = 128  # pyserial uses select(), which fails from descriptor 1024
_BOARDS_WORTH_A_PROCESS = 48
_MAX_PROCESSES = 8
_USUAL_STAYS = 8


@dataclass(frozen=True)
class Heap:
    live_bytes: int  # after a collection
    peak_bytes: int  # the most that live data and garbage have come to since power-on
    working_peak_bytes: int  # the same from the end of the boot on, so that only requests and time move it


@dataclass(frozen=True)
class Traffic:
    """Bytes on the wire, both ways."""

    shared_bytes: int  # broadcasts, which a bus carries once for all its boards
    own_bytes: int  # all else


class Emulator:
    """One board for each id, started at once. Use it in a `with` block, which ends its processes.

    stays:     for each id, the rows that the board is loaded with (problem.fleet.stays_by_charger), or none
    board:     the name or file of a board profile; `heap_kib` replaces its heap
    ports:     how many to share the boards among, in runs of neighbours; by default one for each process
    settings:  further keys for every board's settings file, such as {"output": {"kind": "simulated"}}
    real_time: whether the boards' clocks run by themselves, besides by `advance`
    """

    def __init__(
        self,
        stays: Mapping[str, Sequence[Sequence[float]]],
        keys: Keys,
        *,
        board: str | None = None,
        heap_kib: int | None = None,
        ports: int | None = None,
        settings: Mapping[str, Any] = {},
        real_time: bool = True,
    ) -> None:
        if heap_kib is not None and not 1 <= heap_kib <= MAX_HEAP_KIB:
            raise InputError(f"--heap-kib must be from 1 to {MAX_HEAP_KIB}")
        if ports is not None and not 1 <= ports <= MAX_PORTS:
            raise InputError(f"--ports must be from 1 to {MAX_PORTS}")
        profile = load_profile(board or DEFAULT_BOARD)
        self.heap_limit_bytes = heap_kib * 1024 if heap_kib else profile.heap_bytes

        def describe(board_id: str, address: int) -> dict[str, Any]:
            rows = stays[board_id]
            own = {"stays": rows, "max_stays": max(_USUAL_STAYS, len(rows)), **settings}
            content = settings_file(board_id, keys.for_emulated(board_id), address, profile, own)
            return {"id": board_id, "address": address, "files": encode_files({FILE: content})}

        processes = min(math.ceil(len(stays) / _BOARDS_WORTH_A_PROCESS), _cores(), _MAX_PROCESSES)
        links = [
            [describe(board_id, address) for address, board_id in enumerate(ids, start=1)]
            for ids in _share_out(list(stays), ports or processes)
        ]
        self.urls: tuple[str, ...] = ()
        self._processes: list[NodeProcess] = []
        self._homes: dict[str, NodeProcess] = {}
        try:
            self._start(_share_out(links, processes), _imports(settings), real_time)
        except BaseException:
            self.close()
            raise

    def _start(self, shares: list[list[list[dict[str, Any]]]], imports: list[str], real_time: bool) -> None:
        options = machine_options(self.heap_limit_bytes, imports)
        for links in shares:
            self._processes.append(NodeProcess())
            self._homes |= {member["id"]: self._processes[-1] for link in links for member in link}

        def serve(process: NodeProcess) -> list[int]:
            process.ask("create", **options)
            return list(
                process.ask("serve", links=shares[self._processes.index(process)], realTime=real_time)
            )

        self.urls = tuple(f"socket://127.0.0.1:{port}" for ports in self._on_all(serve) for port in ports)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def close(self) -> None:
        for process in self._processes:
            process.close()

    @property
    def running(self) -> bool:
        return all(process.running for process in self._processes)

    def advance(self, seconds: float) -> None:
        """Move every board's clock on."""
        self._on_all(lambda process: process.ask("advance", byMs=round(seconds * 1000)))

    def power_off(self, board_id: str) -> None:
        """Cut a board's power without warning. It keeps its files."""
        self._homes[board_id].ask("powerOff", id=board_id)

    def restart(self, board_id: str) -> None:
        """Cut a board's power if it has any, and bring it back."""
        self._homes[board_id].ask("restart", id=board_id)

    def set_linked(self, board_id: str, linked: bool) -> None:
        """Pull a board's cable, or put it back. The board runs on."""
        self._homes[board_id].ask("setLinked", id=board_id, linked=linked)

    def files(self, board_id: str) -> dict[str, bytes]:
        """The board's own files: its settings and whatever it has written."""
        encoded = self._homes[board_id].ask("readFiles", id=board_id)
        return {name: base64.b64decode(content) for name, content in encoded.items()}

    def heaps(self) -> dict[str, Heap]:
        """Of each board that is running."""
        answers = self._on_all(lambda process: process.ask("measure"))
        return {board_id: Heap(*figures) for answer in answers for board_id, figures in answer}

    def traffic(self) -> Traffic:
        """All that the ports have carried."""
        links = [link for answer in self._on_all(lambda process: process.ask("traffic")) for link in answer]
        return Traffic(sum(link["shared"] for link in links), sum(link["own"] for link in links))

    def _on_all(self, action: Callable[[NodeProcess], Result]) -> list[Result]:
        pool = ThreadPoolExecutor(_MAX_PROCESSES)
        try:
            return list(pool.map(action, self._processes))
        finally:
            pool.shutdown(wait=False)  # after Ctrl-C, closing the processes is what ends these threads


def lab_settings(slots: int, *, cars: bool, rows: int | None = None) -> dict[str, Any]:
    """Settings for boards that take a plan of `slots`, and that have simulated `cars` or no output."""
    settings = {
        "slots": slots if slots > SLOTS else None,
        "output": {"kind": "simulated"} if cars else None,
        "rows": rows,
    }
    return {name: value for name, value in settings.items() if value is not None}


def _imports(settings: Mapping[str, Any]) -> list[str]:
    """What every board would import as it boots."""
    live = ["vfcharger.control", "vfcharger.simulation.service"] if settings.get("output") else []
    kernel = "plain" if settings.get("kernel") == "plain" else "with_ulab"
    return ["vfwire.settings", "vfcharger.boot", f"vfcharger.planning.kernels.{kernel}", *live]


def _share_out(items: list[Result], parts: int) -> list[list[Result]]:
    """Runs of nearly equal length, none of them empty."""
    parts = min(parts, len(items))
    return [items[len(items) * part // parts : len(items) * (part + 1) // parts] for part in range(parts)]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
