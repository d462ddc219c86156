"""State that survives a power cut at any moment.

Two files are written in turn, each with a count and a checksum, so a cut can spoil only the older one.
Nothing is renamed, since that is not atomic on FAT.
"""

import struct
from binascii import crc32

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_VERSION = 1
_LARGEST = 8192  # bytes: a spoilt size must not exhaust the heap


def pack(holder: "Any") -> bytes:
    """The attributes that a class names in `STORED`, in its `LAYOUT`."""
    return struct.pack(holder.LAYOUT, *[getattr(holder, name) for name in holder.STORED])


def unpack(holder: "Any", state: bytes, offset: int) -> int:
    """Undo `pack`, and return where the next part begins."""
    for name, value in zip(holder.STORED, struct.unpack_from(holder.LAYOUT, state, offset)):
        setattr(holder, name, value)
    return offset + struct.calcsize(holder.LAYOUT)


class Store:
    def __init__(self, folder: str) -> None:
        self._path = (folder + "/" if folder else "") + "live%d.bin"
        self._count = 0

    def load(self) -> bytes:
        """The last state that was written whole, or nothing."""
        newer = int(self._read(1, 0)[3] > self._read(0, 0)[3])
        for number in newer, 1 - newer:
            checksum, version, size, self._count, state = self._read(number, _LARGEST)
            if checksum == crc32(state, crc32(struct.pack("<HHI", version, size, self._count))):
                if version > _VERSION:
                    raise ValueError("%s was written by newer firmware" % (self._path % number))
                return state
        self._count = 0
        return b""

    def _read(self, number: int, most: int) -> "tuple[int, int, int, int, bytes]":
        try:
            with open(self._path % number, "rb") as file:
                head = file.read(12)
                if len(head) == 12:
                    checksum, version, size, count = struct.unpack("<IHHI", head)
                    return checksum, version, size, count, file.read(min(size, most))
        except OSError:
            pass
        return -1, 0, 0, 0, b""

    def save(self, parts: "list[Any]", size: int) -> None:
        """Write buffers of `size` bytes in all. Raises OSError, and then the last state still stands."""
        head = struct.pack("<HHI", _VERSION, size, self._count + 1)
        checksum = crc32(head)
        for part in parts:
            checksum = crc32(part, checksum)
        with open(self._path % ((self._count + 1) % 2), "wb") as file:
            file.write(struct.pack("<I", checksum) + head)
            for part in parts:
                file.write(part)
        self._count += 1
