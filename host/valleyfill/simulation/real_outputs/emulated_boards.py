"""Boards in the emulator: the whole firmware on MicroPython, whose pins reach the doubles on the host."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from valleyfill.chargers.base import ConnectOptions
from valleyfill.links.network import Network
from valleyfill.simulation.emulator.backend import EmulatedBackend, start_stand_ins
from valleyfill.simulation.emulator.emulator import Emulator
from valleyfill.simulation.real_outputs.boards import Boards
from valleyfill.simulation.real_outputs.harness import Harness

_REPLY_MS = 1  # what a command and its reply take on the UART


@contextmanager
def emulated_boards(
    options: ConnectOptions, settings: Mapping[str, dict[str, Any]], harnesses: Mapping[str, Harness]
) -> Iterator[Boards]:
    with start_stand_ins(options, settings) as (emulator, network):
        yield _EmulatedBoards(network, emulator, harnesses)


class _EmulatedBoards(EmulatedBackend, Boards):
    reading_ms = 20 * _REPLY_MS  # each command takes a tick

    def __init__(self, network: Network, emulator: Emulator, harnesses: Mapping[str, Harness]) -> None:
        super().__init__(network)
        self._emulator, self._harnesses = emulator, harnesses
        self._awaiting: dict[str, bool] = {}

    def tick(self, elapsed_ms: Mapping[str, int]) -> dict[str, int]:
        harnesses, steady_ms = self._harnesses, {}
        ticks = {name: (ms, harnesses[name].to_board() if ms else b"") for name, ms in elapsed_ms.items()}
        for name, (span_ms, sent) in self._emulator.tick_outputs(ticks).items():
            if elapsed_ms[name]:
                self._awaiting[name] = harnesses[name].from_board(sent)
            steady_ms[name] = _REPLY_MS if self._awaiting.get(name) else span_ms
        return steady_ms

    def restart(self, name: str) -> None:
        self._harnesses[name].to_board()  # what was sent to a board without power is lost
        self._emulator.restart(name)
