"""A site that is described by its fuses alone: a tree of distribution boards, with no impedances."""

import re
from dataclasses import dataclass
from functools import cached_property
from math import sqrt
from pathlib import Path
from typing import NamedTuple

from valleyfill.arrays import Floats, Ints
from valleyfill.errors import InputError
from valleyfill.wording import quoted

PHASE_NAMES = ("L1", "L2", "L3")

# What follows a board's name: ".2", ".L2", " L2" or "-L2", or several of them.
_PHASE = re.compile(r"(?:\s*\.\s*l?|[\s_/:-]+l)(\d{1,3})$", re.IGNORECASE)


class Connection(NamedTuple):
    """Where a charger or a load is wired."""

    board: int  # index into FuseFeeder.boards
    phase: int | None  # 0 for L1; None for all three, in equal parts


@dataclass(frozen=True)
class FuseFeeder:
    """A node is a board, with the fuse that feeds it. Each fuse holds on each phase, at a power factor of 1.

    A bus is a board, as in `east`, which stands for all three phases, or one phase of it, as in `east.2`.
    """

    path: Path
    source: str
    boards: tuple[str, ...]  # [node]
    parent: Ints  # [node] the board that feeds it; -1 behind a main fuse, which is one that leaves the source
    limit_a: Floats  # [node]
    load_kw: Floats  # [node] follows the baseline, and is balanced over the phases
    kv: float  # line to line
    notes: tuple[str, ...] = ()

    @property
    def nodes(self) -> int:
        return len(self.boards)

    @property
    def nominal_kw(self) -> float:
        return float(self.load_kw.sum())

    @property
    def kw_per_amp(self) -> float:
        """On one phase."""
        return self.kv / sqrt(3)

    @cached_property
    def connections(self) -> dict[str, Connection]:
        """By bus. Where `1.2` is the name of a board, phase 2 of board `1` is spelt `1.L2`."""
        found = {name: Connection(board, None) for board, name in enumerate(self.boards)}
        for board, name in enumerate(self.boards):
            for phase in range(3):
                spelling = f"{name}.{phase + 1}"
                while spelling in found:
                    spelling = f"{spelling[:-1]}L{phase + 1}"
                found[spelling] = Connection(board, phase)
        return found

    @cached_property
    def bus_names(self) -> tuple[str, ...]:
        return tuple(self.connections)

    @cached_property
    def load_buses(self) -> tuple[str, ...]:
        return tuple(name for name, kw in zip(self.boards, self.load_kw, strict=True) if kw)

    def bus_name(self, board: int, phase: int | None) -> str:
        return self._names[Connection(board, phase)]

    def load_kw_at(self, bus: str) -> float:
        """The nominal kW of the load that `Baseline.bus_kw[bus]` would replace."""
        board, phase = self.connections[bus]
        return float(self.load_kw[board]) / (1 if phase is None else 3)

    def find_bus(self, name: str) -> str | None:
        """The feeder's own spelling of a name, or None. Raises InputError if no charger can connect there."""
        rest, phases = name.strip(), list[int]()
        if rest in self.connections:
            return rest
        rest = rest[:-2] if re.fullmatch(r"\d+\.0", rest) else rest  # a spreadsheet adds ".0" to a number
        while (board := self._find_board(rest)) is None:
            if len(phases) > 3 or not (suffix := _PHASE.search(rest)):
                return None
            rest, phases = rest[: suffix.start()], [*phases, int(suffix[1])]
        if sorted(phases) in ([], [1, 2, 3]):
            return self.boards[board]
        if phases not in ([1], [2], [3]):
            one, two, three = (quoted(self.bus_name(board, phase)) for phase in range(3))
            raise InputError(
                f"bus {quoted(name)} must be {one}, {two} or {three} for one phase, "
                f"or {quoted(self.boards[board])} for all three"
            )
        return self.bus_name(board, phases[0] - 1)

    def _find_board(self, name: str) -> int | None:
        exact = self.connections.get(name)
        return exact.board if exact and exact.phase is None else self._folded.get(name.casefold())

    @cached_property
    def _names(self) -> dict[Connection, str]:
        return {connection: name for name, connection in self.connections.items()}

    @cached_property
    def _folded(self) -> dict[str, int | None]:
        """Boards by their names without letter case; None where two boards share one."""
        folded: dict[str, int | None] = {}
        for board, name in enumerate(self.boards):
            folded[name.casefold()] = None if name.casefold() in folded else board
        return folded
