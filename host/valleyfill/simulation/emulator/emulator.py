"""Emulated boards behind ports on loopback, with control over their power, cables and clocks."""

import math
import os
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from valleyfill.boardkit.profiles import DEFAULT_BOARD, load_profile, settings_file
from valleyfill.errors import InputError
from valleyfill.links.keys import Keys
from valleyfill.simulation.emulator.process import (
    PERIPHERALS,
    NodeProcess,
    compile_machine,
    encode_files,
    machine_options,
)
from vfwire.settings import FILE, SLOTS

Result = TypeVar("Result")

MAX_HEAP_KIB = 65536
MAX_PORTS = 128  # pyserial uses select(), which fails from descriptor 1024
_BOARDS_WORTH_A_PROCESS = 48
_MAX_PROCESSES = 8
_USUAL_STAYS = 8


@dataclass(frozen=True)
class HeapUsage:
    live_bytes: int  # after a collection
    peak_bytes: int  # the most that live data and garbage have come to since power-on
    working_peak_bytes: int  # the same from the end of the boot on, so that only requests and time move it


class WireTraffic(NamedTuple):
    """Bytes on the wire, both ways."""

    shared_bytes: int  # broadcasts, which a bus carries once for all its boards
    own_bytes: int  # all else


class Emulator(ExitStack):
    """One board for each id, started at once. Use it in a `with` block, which ends its processes.

    stays:     for each id, the stays that the board holds from boot (problem.fleet.stays_by_charger), or none
    board:     the name or file of a board profile; `heap_kib` replaces its heap
    ports:     how many to share the boards among, in the order given; by default one for each process
    settings:  further keys for every board's settings file, such as {"output": {"kind": "simulated"}}
    outputs:   for each id, its own setting `output`. All are of one kind. A real one runs by `tick_outputs`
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
        outputs: Mapping[str, Mapping[str, Any]] = {},
        real_time: bool = True,
    ) -> None:
        super().__init__()
        if heap_kib is not None and not 1 <= heap_kib <= MAX_HEAP_KIB:
            raise InputError(f"--heap-kib must be from 1 to {MAX_HEAP_KIB}")
        if ports is not None and not 1 <= ports <= MAX_PORTS:
            raise InputError(f"--ports must be from 1 to {MAX_PORTS}")
        profile = load_profile(board or DEFAULT_BOARD)

        def describe(board_id: str, address: int) -> dict[str, Any]:
            own = {"stays": stays[board_id], "max_stays": max(_USUAL_STAYS, len(stays[board_id])), **settings}
            own |= {"output": outputs[board_id]} if outputs else {}
            content = settings_file(board_id, keys.for_emulated(board_id), address, profile, own)
            return {"id": board_id, "address": address, "files": encode_files({FILE: content})}

        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        processes = min(math.ceil(len(stays) / _BOARDS_WORTH_A_PROCESS), cores, _MAX_PROCESSES)
        boards_by_port = [
            [describe(board_id, address) for address, board_id in enumerate(ids, start=1)]
            for ids in _split_evenly(list(stays), ports or processes)
        ]
        output = next(iter(outputs.values()), settings.get("output") or {}).get("kind")
        options = machine_options(
            heap_kib * 1024 if heap_kib else profile.heap_bytes, _imports(settings.get("kernel"), output)
        )
        if output in PERIPHERALS:
            options["library"] |= encode_files({"machine.mpy": compile_machine(output)})
        self._process_of: dict[str, NodeProcess] = {}
        self._processes: dict[NodeProcess, list[list[dict[str, Any]]]] = {}  # with the boards of each port

        def serve(process: NodeProcess) -> Any:
            process.ask("create", **options)
            return process.ask("serve", ports=self._processes[process], realTime=real_time)

        with ExitStack() as unless_started:
            for share in _split_evenly(boards_by_port, processes):
                process = unless_started.enter_context(NodeProcess())
                self._processes[process] = share
                self._process_of |= {board["id"]: process for boards in share for board in boards}
            self.urls = tuple(f"socket://127.0.0.1:{port}" for each in self._on_all(serve) for port in each)
            self.enter_context(unless_started.pop_all())

    @property
    def running(self) -> bool:
        return all(process.running for process in self._processes)

    def advance(self, seconds: float) -> None:
        """Move every board's clock on."""
        self._on_all(lambda process: process.ask("advance", byMs=round(seconds * 1000)))

    def tick_outputs(self, ticks: Mapping[str, tuple[int, bytes]]) -> dict[str, tuple[int, bytes]]:
        """Give boards with a real output so many milliseconds each, and these bytes on their pins.

        Returns, for each, how long it will stay as it is, and the bytes that it has put on its pins.
        """
        batches: dict[NodeProcess, list[tuple[str, int, str]]] = defaultdict(list)
        for board_id, (elapsed_ms, received) in ticks.items():
            batches[self._process_of[board_id]].append((board_id, elapsed_ms, received.hex()))
        for process, batch in batches.items():  # so that all work at the same time
            process.post("tickOutputs", ticks=batch)
        return {
            board_id: (steady_ms, bytes.fromhex(sent))
            for process in batches
            for board_id, steady_ms, sent in process.answer()
        }

    def power_off(self, board_id: str) -> None:
        """Cut a board's power without warning. It keeps its files."""
        self._process_of[board_id].ask("powerOff", id=board_id)

    def restart(self, board_id: str) -> None:
        """Cut a board's power if it has any, and bring it back."""
        self._process_of[board_id].ask("restart", id=board_id)

    def set_linked(self, board_id: str, linked: bool) -> None:
        """Pull a board's cable, or put it back. The board runs on."""
        self._process_of[board_id].ask("setLinked", id=board_id, linked=linked)

    def heaps(self) -> dict[str, HeapUsage]:
        """The heap of each board that is running."""
        answers = self._on_all(lambda process: process.ask("measure"))
        return {board_id: HeapUsage(**usage) for answer in answers for board_id, usage in answer}

    def traffic(self) -> WireTraffic:
        """All that the ports have carried."""
        ports = [port for answer in self._on_all(lambda process: process.ask("traffic")) for port in answer]
        return WireTraffic(sum(port["shared"] for port in ports), sum(port["own"] for port in ports))

    def _on_all(self, action: Callable[[NodeProcess], Result]) -> list[Result]:
        pool = ThreadPoolExecutor(_MAX_PROCESSES)
        try:
            return list(pool.map(action, self._processes))
        finally:
            pool.shutdown(wait=False)  # after Ctrl-C, closing the processes is what ends these threads


def emulated_settings(slots: int, *, cars: bool, rows: int | None = None) -> dict[str, Any]:
    """Settings for boards that take a plan of `slots`, and that have simulated `cars` or no output."""
    settings = {
        "slots": slots if slots > SLOTS else None,
        "output": {"kind": "simulated"} if cars else None,
        "rows": rows,
    }
    return {name: value for name, value in settings.items() if value is not None}


def _imports(kernel: str | None, output: str | None) -> list[str]:
    """The linked modules that every board would import as it boots, and any stand-in for `machine`."""
    modules = [
        "vfwire.settings",
        "vfcharger.boot",
        "vfcharger." + ("plain" if kernel == "plain" else "with_ulab"),
    ]
    if output in PERIPHERALS:
        return [*modules, "vfcharger.control", "machine", f"vfcharger.{output}"]
    return [*modules, "vfcharger.control", "vfcharger.service"] if output else modules


def _split_evenly(items: list[Result], parts: int) -> list[list[Result]]:
    """Runs of nearly equal length, none of them empty."""
    parts = min(parts, len(items))
    return [items[len(items) * part // parts : len(items) * (part + 1) // parts] for part in range(parts)]
