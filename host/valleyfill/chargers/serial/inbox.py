"""How a driver's request reaches a board whose port is held by another process."""

import os
import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Self

from filelock import FileLock, Timeout

from valleyfill.chargers.requests import DriverRequest
from valleyfill.chargers.serial import live_codec
from valleyfill.chargers.serial.live import Exchange
from valleyfill.errors import ValleyfillError
from valleyfill.files import write_atomically
from valleyfill.links.keys import Keys
from vfwire import live
from vfwire.messages import MALFORMED

_LOOK_EVERY_S = 0.1


class Inbox:
    """A folder beside the keys file. `driver` posts requests in it, and a run or a gateway delivers them.

    The process that delivers enters the inbox as a context manager, which takes a lock that `driver` can see.
    A request's file has a line of hex for each frame: its kind, and then its payload.
    """

    def __init__(self, keys: Path | None) -> None:
        path = Keys.open(keys).path
        assert path is not None, "keys that were opened have a file"
        self._folder = path.with_name(f"{path.stem}-inbox")
        self._lock = FileLock(self._folder / f"{os.getpid()}.lock", thread_local=False)

    def __enter__(self) -> Self:
        with suppress(OSError):  # a service may have keys that it cannot write beside
            self._folder.mkdir(mode=0o700, exist_ok=True)
            self._lock.acquire()
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def has_reader(self) -> bool:
        """Whether any process is there to deliver a request."""
        for path in self._folder.glob("*.lock"):
            try:
                with FileLock(path, timeout=0):
                    pass
            except Timeout:
                return True
            path.unlink(missing_ok=True)
        return False

    def post(self, board_id: str, request: DriverRequest, timeout_s: float) -> None:
        """Returns once the board has stored the request."""
        request_file = self._request_file(board_id)
        answer_file = request_file.with_suffix(".answer")
        answer_file.unlink(missing_ok=True)
        lines = [bytes([kind, *payload]).hex() for kind, payload in live_codec.pack(request)]
        write_atomically(request_file, "\n".join(lines))
        deadline = time.monotonic() + timeout_s
        try:
            while not answer_file.exists():
                if time.monotonic() > deadline:
                    raise ValleyfillError(f"no run has a board {board_id}. Check the id, or give --port")
                time.sleep(_LOOK_EVERY_S)
        finally:
            request_file.unlink(missing_ok=True)
        error = answer_file.read_text(encoding="utf-8")
        answer_file.unlink()
        if error:
            raise ValleyfillError(error)

    def deliver(self, exchange: Exchange, ids: Collection[str]) -> None:
        """Sends the requests that wait for these boards, and writes an answer for each."""
        waiting = set(self._folder.glob("*.letter"))
        for board_id in ids if waiting else ():
            request_file = self._request_file(board_id)
            with suppress(OSError, ValueError):  # there is none, or it was withdrawn
                frames = [bytes.fromhex(line) for line in request_file.read_text(encoding="ascii").split()]
                request_file.unlink()
                write_atomically(request_file.with_suffix(".answer"), _send(exchange, board_id, frames))

    def _request_file(self, board_id: str) -> Path:
        return self._folder / f"{sha256(board_id.encode()).hexdigest()[:32]}.letter"


def _send(exchange: Exchange, board_id: str, frames: Sequence[bytes]) -> str:
    """The error message, or an empty one if the board took every frame."""
    for kind, *payload in frames:
        reply = exchange(kind, {board_id: bytes(payload)}).get(board_id)
        if kind == live.DRIVER_OPTIONS and reply == MALFORMED:
            return f"{board_id} {live_codec.NO_DRIVER_OPTIONS}"
        if not isinstance(reply, bytes):
            return f"{board_id} {live_codec.explain(reply)}"
    return ""
