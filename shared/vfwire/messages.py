"""The messages that find a board and open a session with it, and the ways in which it can refuse."""

import struct

from vfwire.frame import Key

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# ROLL_CALL, WHO and HELLO keep their layout in every version, so that any board can be identified.
ROLL_CALL = 0x40  # unsigned
ROLL_CALL_LAYOUT = "<HHH"  # first bus address, how many, milliseconds for each
WHO = 0x00  # unsigned
HELLO = 0x80  # unsigned: the answer to ROLL_CALL and WHO, and to any request that cannot be authenticated
HELLO_LAYOUT = "<8s4sB"  # challenge, the key's fingerprint, whether on a bus; then the id

OPEN = 0x01
OPEN_LAYOUT = "<8s16sI"  # the host's nonce, the link's secret (wrapped), the last broadcast's sequence number
OPENED_LAYOUT = "<4sIHHHH"  # boot, last request applied, rows, slots, stays, buffer; then four lines of text
STATUS = 0x02
STATUS_LAYOUT = "<III"  # bytes of heap: limit, peak, free
NO_MEMORY = 0x8E  # unsigned: prepared at boot, and sent when there is no memory to build a refusal
REFUSED = 0x8F  # one byte, from the codes below

MALFORMED = 1  # the request is too short, or holds an impossible value
UNKNOWN_KIND = 2  # no service takes this family of requests, as when a board has no output
NOT_READY = 3  # a request that must come first has not come, or its effect was lost in a restart
TOO_LARGE = 4  # for the board's buffers
OUT_OF_MEMORY = 5
UNSUPPORTED = 6  # the request has a kind, a flag, a value or a field that this firmware does not know


class Refusal(Exception):
    """Raised on a board, and handed to the host's caller in place of a reply. Its argument is the code."""

    @property
    def code(self) -> int:
        return int(self.args[0])


def unpack_request(layout: str, payload: "bytes | memoryview", item_bytes: int = 0) -> "tuple[Any, ...]":
    """The fields of `layout`. Whole items of `item_bytes` may follow them, and anything else is refused."""
    extra_bytes = len(payload) - struct.calcsize(layout)
    if extra_bytes < 0:
        raise Refusal(MALFORMED)
    if extra_bytes % item_bytes if item_bytes else extra_bytes:
        raise Refusal(UNSUPPORTED)
    return struct.unpack_from(layout, payload)


def fingerprint(key: Key) -> bytes:
    return key.digest(b"fingerprint")[:4]


def session_key(key: Key, challenge: bytes, nonce: bytes) -> Key:
    """Each side contributes a fresh number, so no frame of an earlier session is valid in this one."""
    return Key(key.digest(b"session" + challenge + nonce))


def wrap(link_secret: bytes, session: Key) -> bytes:
    """Hides the link's secret from other listeners. Applied again, it gives the secret back."""
    return bytes(a ^ b for a, b in zip(link_secret, session.digest(b"wrap")))
