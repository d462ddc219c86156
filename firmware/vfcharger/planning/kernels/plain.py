"""The kernel for images without ulab, as the official ones are. `Kernel` says what each function does."""

from array import array

TYPE_CHECKING = False
if TYPE_CHECKING:
    from vfcharger.planning.kernels import Vector

name = "plain"
typecode = "f"


def fold(x: "Vector", packed: bytes, typecode: str, factor: float, offset: float) -> None:
    values = array(typecode, packed)
    for k in range(len(x)):
        x[k] += factor * values[k] + offset


def scale(x: "Vector", factor: float, offset: float) -> None:
    for k in range(len(x)):
        x[k] = factor * x[k] + offset


def add(x: "Vector", y: "Vector") -> None:
    for k in range(len(x)):
        x[k] += y[k]


def subtract(x: "Vector", y: "Vector") -> None:
    for k in range(len(x)):
        x[k] -= y[k]


def dot(x: "Vector", y: "Vector") -> float:
    result = 0.0
    for k in range(len(x)):
        result += x[k] * y[k]
    return result


def total(x: "Vector") -> float:
    return float(sum(x))


def ranks(x: "Vector") -> "list[int]":
    values: list[float] = list(x)  # read once, since reading a float allocates it
    return sorted(range(len(x)), key=lambda k: values[k])


def shift(x: "Vector", room: "Vector", by: float) -> "tuple[float, float]":
    energy, free = 0.0, 0
    for k in range(len(x)):
        x[k] += by
        value = x[k]
        if value > 0:
            bound = room[k]
            energy += min(value, bound)
            free += value < bound
    return energy, free


def clip(x: "Vector", room: "Vector") -> None:
    for k in range(len(x)):
        x[k] = min(max(x[k], 0), room[k])


def inside(x: "Vector", room: "Vector", margin: float) -> bytes:
    return bytes(value * (bound - value) > margin for value, bound in zip(x, room))


def levels(x: "Vector") -> bytes:
    return bytes(array("H", (round(value) for value in x)))
