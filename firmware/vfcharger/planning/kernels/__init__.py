"""A charger's vector arithmetic: with ulab where the image has it, and in plain floats where not.

Both kernels work in place on views of buffers that the planner owns, and only one of them is ever loaded.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from typing import Any, Protocol, TypeAlias

    Vector: TypeAlias = "memoryview[Any]"  # of the kernel's own floats

    class Kernel(Protocol):
        name: str
        typecode: str  # of its floats

        def fold(self, x: Vector, packed: bytes, typecode: str, factor: float, offset: float) -> None:
            """x += factor * values + offset, for values packed as "H" or "f"."""

        def scale(self, x: Vector, factor: float, offset: float) -> None:
            """x = factor * x + offset"""

        def add(self, x: Vector, y: Vector) -> None: ...

        def subtract(self, x: Vector, y: Vector) -> None: ...

        def dot(self, x: Vector, y: Vector) -> float: ...

        def total(self, x: Vector) -> float: ...

        def ranks(self, x: Vector) -> "Sequence[int]":
            """The slots, from the least x to the greatest."""

        def shift(self, x: Vector, room: Vector, by: float) -> tuple[float, float]:
            """x += by. Returns sum(clip(x, 0, room)), and how many lie strictly between those bounds."""

        def clip(self, x: Vector, room: Vector) -> None:
            """x = clip(x, 0, room)"""

        def inside(self, x: Vector, room: Vector, margin: float) -> "bytes | bytearray":
            """1 for each slot where x * (room - x) > margin, or else 0. Overwrites x."""

        def levels(self, x: Vector) -> "bytes | bytearray":
            """The nearest integers, packed as "H"."""


def load(wanted: "str | None") -> "Kernel":
    if wanted != "plain":
        try:
            from vfcharger.planning.kernels import with_ulab

            return with_ulab
        except ImportError:
            pass
    from vfcharger.planning.kernels import plain

    return plain
