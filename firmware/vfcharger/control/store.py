"""State that survives a power cut at any moment.

Two files are written in turn, each with a count of saves and a checksum, so a cut can damage only the file
that held the older state. Nothing is renamed, since that is not atomic on FAT.
"""

import struct
from binascii import crc32

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_VERSION = 2
_CHECKSUM_LAYOUT, _CHECKSUM_BYTES = "<I", 4
_HEADER_LAYOUT, _HEADER_BYTES = "<HHI", 8  # version, bytes of state, count of saves
_MAX_STATE_BYTES = 8192  # so that a damaged size cannot exhaust the heap


def pack(holder: "Any") -> bytes:
    """The attributes that a class names in `STORED`. Its `LAYOUTS` has their layout in each version."""
    return struct.pack(holder.LAYOUTS[-1], *[getattr(holder, name) for name in holder.STORED])


def unpack(holder: "Any", state: bytes, offset: int, version: int) -> int:
    """Undo `pack`, and return the offset at which the next part begins.

    A later version only adds attributes at the end, and these keep their values if the state is older.
    """
    layout = holder.LAYOUTS[version - 1]
    for name, value in zip(holder.STORED, struct.unpack_from(layout, state, offset)):
        setattr(holder, name, value)
    return offset + struct.calcsize(layout)


class StateStore:
    version = _VERSION  # of the state that was last loaded

    def __init__(self, folder: str) -> None:
        self._path = (folder + "/" if folder else "") + "live%d.bin"
        self._saves = 0

    def load(self) -> bytes:
        """The last state that was written whole, or no bytes if there is none."""
        saves_0, _ = self._read(0, 0)
        saves_1, _ = self._read(1, 0)
        newer = int(saves_1 > saves_0)
        for number in newer, 1 - newer:
            self._saves, state = self._read(number, _MAX_STATE_BYTES)
            if state is not None:
                return state
        self._saves = 0
        return b""

    def _read(self, number: int, max_bytes: int) -> "tuple[int, bytes | None]":
        """A file's count of saves, and its state if that is intact and no longer than `max_bytes`."""
        try:
            with open(self._path % number, "rb") as file:
                checksum, header = file.read(_CHECKSUM_BYTES), file.read(_HEADER_BYTES)
                if len(header) < _HEADER_BYTES:
                    return 0, None
                version, size, saves = struct.unpack(_HEADER_LAYOUT, header)
                state = file.read(min(size, max_bytes))
        except OSError:
            return 0, None
        if checksum != struct.pack(_CHECKSUM_LAYOUT, crc32(state, crc32(header))):
            return saves, None
        if version > _VERSION:
            raise ValueError("%s was written by newer firmware" % (self._path % number))
        self.version = version
        return saves, state

    def save(self, parts: "list[Any]", size: int) -> None:
        """Write buffers of `size` bytes in all. If this raises OSError, the last state is still intact."""
        header = struct.pack(_HEADER_LAYOUT, _VERSION, size, self._saves + 1)
        checksum = crc32(header)
        for part in parts:
            checksum = crc32(part, checksum)
        with open(self._path % ((self._saves + 1) % 2), "wb") as file:
            file.write(struct.pack(_CHECKSUM_LAYOUT, checksum) + header)
            for part in parts:
                file.write(part)
        self._saves += 1
