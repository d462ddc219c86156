"""How requests and replies are written as JSON, for the broker and for a rehearsal's replay log.

The JSON follows from the fields of a dataclass, so a new field needs no code here. Reading is strict: a field
that the dataclass does not have is an error, and is never dropped.
"""

import base64
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any

import numpy as np
from pydantic import ConfigDict, Field, GetPydanticSchema, TypeAdapter, ValidationError
from pydantic_core import core_schema

from valleyfill import arrays

_MAX_NUMBERS = 2**24  # in one array, checked before it is unpacked


@cache
def _adapter(type_: Any) -> TypeAdapter[Any]:
    # pydantic takes no configuration for a bare dataclass, but it does for one inside a list.
    return TypeAdapter(list[type_], config=ConfigDict(extra="forbid", allow_inf_nan=False))


def to_json(type_: Any, value: object) -> Any:
    """Plain lists and dicts. A field that is None is left out."""
    return _adapter(type_).dump_python([value], mode="json", by_alias=True, exclude_none=True)[0]


def from_json(type_: Any, content: object) -> Any:
    """Raises ValueError, with a message that names the field at fault."""
    try:
        return _adapter(type_).validate_python([content])[0]
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"][1:]))
        if first["type"] == "unexpected_keyword_argument":
            raise ValueError(f'this valleyfill does not know the field "{place}". Upgrade it') from None
        raise ValueError(f"{place}: {first['msg'].removeprefix('Value error, ')}".lstrip(": ")) from None


def converted(read: Callable[[Any], Any], write: Callable[[Any], Any]) -> GetPydanticSchema:
    """An annotation for a field that these two functions read from JSON and write to it."""
    writer = core_schema.plain_serializer_function_ser_schema(write)
    return GetPydanticSchema(
        lambda *_: core_schema.no_info_plain_validator_function(read, serialization=writer)
    )


def one_of(**kinds: type) -> GetPydanticSchema:
    """An annotation for a union of dataclasses. In JSON, the key "kind" says which one it is."""
    names = {type_: name for name, type_ in kinds.items()}
    only = next(iter(kinds)) if len(kinds) == 1 else None

    def read(content: object) -> object:
        if not isinstance(content, dict) or not isinstance(kind := content.get("kind", only), str):
            raise ValueError('an object with a "kind" is expected')
        if kind not in kinds:
            raise ValueError(f'this valleyfill does not know the kind "{kind}". Upgrade it')
        return from_json(kinds[kind], {key: value for key, value in content.items() if key != "kind"})

    return converted(read, lambda value: {"kind": names[type(value)], **to_json(type(value), value)})


def printable(text: str) -> str:
    """Another machine's words, made safe for one line of a log."""
    return "".join(letter if letter.isprintable() else " " for letter in text[:1000])


def _from_base64(content: object) -> bytes:
    if not isinstance(content, str):
        raise ValueError("base64 text is expected")
    return base64.b64decode(content, validate=True)


Count = Annotated[int, Field(ge=0, lt=2**53)]
Amount = Annotated[float, Field(ge=0)]
Ids = tuple[Annotated[str, Field(min_length=1, max_length=256)], ...]
Blob = Annotated[bytes, converted(_from_base64, lambda data: base64.b64encode(data).decode())]


@dataclass(frozen=True)
class _PackedArray:
    shape: tuple[Count, ...]
    zlib: Blob  # the compressed numbers, row by row


def _packed(dtype: str, dimensions: int) -> GetPydanticSchema:
    def write(values: Any) -> Any:
        data = zlib.compress(np.asarray(values, dtype).tobytes(), 1)
        return to_json(_PackedArray, _PackedArray(values.shape, data))

    def read(content: object) -> Any:
        packed = from_json(_PackedArray, content)
        if len(packed.shape) != dimensions or math.prod(n or 1 for n in packed.shape) > _MAX_NUMBERS:
            raise ValueError(f"the array must have {dimensions} axes, and {_MAX_NUMBERS} numbers at most")
        size = math.prod(packed.shape) * np.dtype(dtype).itemsize
        stream = zlib.decompressobj()
        try:
            data = stream.decompress(packed.zlib, size + 1)
        except zlib.error as error:
            raise ValueError("the array is damaged") from error
        if len(data) != size or not stream.eof:
            raise ValueError("the array does not have the size of its shape")
        values = np.frombuffer(data, dtype).reshape(packed.shape)
        if not np.isfinite(values).all():
            raise ValueError("a number is not finite")
        return values.astype(np.float64 if values.dtype.kind == "f" else np.intp)

    return converted(read, write)


Indices = Annotated[arrays.Ints, _packed("<u4", 1)]
# Arrays of floats, named for the precision in which they are sent and for their number of axes.
Doubles1 = Annotated[arrays.Floats, _packed("<f8", 1)]
Doubles2 = Annotated[arrays.Floats, _packed("<f8", 2)]
Doubles3 = Annotated[arrays.Floats, _packed("<f8", 3)]
Singles2 = Annotated[arrays.Floats, _packed("<f4", 2)]
