"""Frames: how a message is signed, checksummed and put on a line. docs/protocol.md gives the bytes."""

import struct
from binascii import a2b_base64, b2a_base64, crc32
from hashlib import sha256

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

VERSION = 1
MAX_LINE = 256  # bytes in a request's line: an ESP32's REPL port buffers no more
MAX_PAYLOAD = 171  # the longest payload that fits in MAX_LINE
REPLY = 0x80  # set in the kind of every frame that a board sends
BROADCAST = 0x40  # set in the kind of a frame for every board on the port
READY = b"#\n"  # the empty frame, by which a board says that it has read a broadcast

_HEADER_LAYOUT = "<BBHI"  # version, kind, address, sequence number
_HEADER_BYTES, _TAG_BYTES, _CHECKSUM_BYTES = 8, 8, 2
_TRAILER_BYTES = _TAG_BYTES + _CHECKSUM_BYTES


class Key:
    """HMAC-SHA-256 under a secret of at most 64 bytes. MicroPython has no `hmac` module."""

    def __init__(self, secret: bytes) -> None:
        inner, outer = bytearray(b"\x36" * 64), bytearray(b"\x5c" * 64)
        for i, byte in enumerate(secret):
            inner[i] ^= byte
            outer[i] ^= byte
        self._inner, self._outer = inner, outer

    def digest(self, message: "bytes | memoryview") -> bytes:
        inner, outer = sha256(self._inner), sha256(self._outer)
        inner.update(message)
        outer.update(inner.digest())
        digest: bytes = outer.digest()
        return digest


class Frame:
    """A frame whose checksum is right. It is not authentic unless `signed_by` says so."""

    def __init__(self, body: memoryview) -> None:
        self.version, self.kind, self.address, self.sequence = struct.unpack_from(_HEADER_LAYOUT, body)
        self.payload = body[_HEADER_BYTES:-_TRAILER_BYTES]
        self._body = body

    def signed_by(self, key: "Key | None") -> bool:
        if key is None:
            return False
        body = self._body
        tag = key.digest(body[:-_TRAILER_BYTES])
        difference = 0
        for i in range(_TAG_BYTES):  # in constant time, so that timing does not reveal the tag
            difference |= tag[i] ^ body[i - _TRAILER_BYTES]
        return not difference


def encode(kind: int, address: int, sequence: int, payload: bytes, key: "Key | None") -> bytes:
    """A whole line. With no key the tag is zeros."""
    body = struct.pack(_HEADER_LAYOUT, VERSION, kind, address, sequence) + payload
    body += key.digest(body)[:_TAG_BYTES] if key else bytes(_TAG_BYTES)
    # Base64 keeps Ctrl-C off the wire, and "#" makes the line a comment to a board left at its REPL.
    return b"#" + b2a_base64(body + struct.pack("<H", crc32(body) & 0xFFFF))


def decode(text: bytes) -> "Frame | None":
    """Decode the text between "#" and the end of a line. Returns None if it is damaged."""
    try:
        body = memoryview(a2b_base64(text))
    except ValueError:
        return None
    if len(body) < _HEADER_BYTES + _TRAILER_BYTES:
        return None
    end = len(body) - _CHECKSUM_BYTES
    return Frame(body) if crc32(body[:end]) & 0xFFFF == body[end] | body[end + 1] << 8 else None


class Splitter:
    """Finds frames in a stream that also carries banners and noise, in a buffer of fixed size."""

    def __init__(self, longest: int) -> None:
        self._buffer = memoryview(bytearray(longest))
        self._held = -1  # bytes since the last "#", or -1 outside a frame

    def split(self, data: bytes) -> "Iterator[bytes]":
        """The text of each frame that `data` completes."""
        at, size = 0, len(data)
        while at < size:
            end = data.find(b"\n", at)
            if end < 0:
                end = size
            start = data.rfind(b"#", at, end)
            held = self._held
            if start >= 0:
                held, at = 0, start + 1
            self._held = -1
            total = held + end - at
            if held >= 0 and total <= len(self._buffer):
                self._buffer[held:total] = memoryview(data)[at:end]
                if end == size:
                    self._held = total
                else:
                    yield bytes(self._buffer[:total])
            at = end + 1
