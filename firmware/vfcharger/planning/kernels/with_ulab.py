"""The kernel for images with ulab. `Kernel` says what each function does.

ulab has no `out=`, so bounds are applied through masks: a mask takes a byte a slot where a result of
`clip` would take a float.
"""

from array import array

from ulab import numpy as np

TYPE_CHECKING = False
if TYPE_CHECKING:
    from vfcharger.planning.kernels import Vector

name = "ulab"
typecode = "f" if np.zeros(1).itemsize == 4 else "d"

_view = np.frombuffer
# ulab allocates an array for a number that it combines with an array. This one is allocated only once.
_number: "array[float]" = array(typecode, [0])
_as_array = _view(_number)


def _scalar(value: float) -> np.ndarray:
    _number[0] = value
    return _as_array


def fold(x: "Vector", packed: bytes, typecode: str, factor: float, offset: float) -> None:
    values = _view(packed, dtype=np.uint16) if typecode == "H" else np.array(array(typecode, packed))
    target = _view(x)
    target += values * _scalar(factor)
    if offset:
        target += _scalar(offset)


def scale(x: "Vector", factor: float, offset: float) -> None:
    target = _view(x)
    if factor != 1:
        target *= _scalar(factor)
    if offset:
        target += _scalar(offset)


def add(x: "Vector", y: "Vector") -> None:
    target = _view(x)
    target += _view(y)


def subtract(x: "Vector", y: "Vector") -> None:
    target = _view(x)
    target -= _view(y)


def dot(x: "Vector", y: "Vector") -> float:
    return np.dot(_view(x), _view(y))


def total(x: "Vector") -> float:
    return np.sum(_view(x))


def ranks(x: "Vector") -> "array[int]":
    return array("H", np.argsort(_view(x), axis=0).tobytes())


def shift(x: "Vector", room: "Vector", by: float) -> "tuple[float, float]":
    values, bound = _view(x), _view(room)
    values += _scalar(by)
    full = values >= bound
    free = (values > _scalar(0)) > full
    return np.dot(full, bound) + np.dot(free, values), np.sum(free)


def clip(x: "Vector", room: "Vector") -> None:
    values, bound = _view(x), _view(room)
    values *= values > _scalar(0)
    values -= bound
    values *= values < _scalar(0)
    values += bound


def inside(x: "Vector", room: "Vector", margin: float) -> bytearray:
    values = _view(x)
    values *= _view(room) - values
    return (values > _scalar(margin)).tobytes()


def levels(x: "Vector") -> bytearray:
    return np.array(_view(x), dtype=np.uint16).tobytes()
