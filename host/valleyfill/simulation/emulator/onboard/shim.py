"""Runs on each emulated board in place of main.py, and passes bytes and time to the charger.

The WebAssembly build cannot wait for input, and collects garbage only between calls from JavaScript. So where
main.py has a loop, this has a function that is called once for each frame. Bytes come on stdin.
"""

import gc
import sys

# This build has parts of CPython's library frozen in. A board has not, so the firmware must do without them.
sys.path[:] = ["/lib"]
gc.disable()  # JavaScript reads the peak after each call, and only then has the garbage collected

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable

    from vfcharger.charger import Charger

    _charger: Charger

collect = gc.collect  # JavaScript calls this and the public functions below
_OUT_OF_MEMORY = -1
_UNFINISHED = 1
_peak_bytes = 0
_work: "Iterable[bytes | None]" = ()


class _ShimPlatform:
    def __init__(self, runtime: str, seed: bytes, limit_bytes: int) -> None:
        self.runtime = runtime
        self._seed = seed
        self._limit_bytes = limit_bytes

    def random(self, count: int) -> bytes:
        return self._seed[:count]

    def heap(self) -> tuple[int, int, int]:
        return self._limit_bytes, _peak_bytes, self._limit_bytes - gc.mem_alloc()


def fill_heap(max_bytes: int) -> int:
    """Allocate until that fails, and return how much the heap then holds."""
    chain: object = None
    try:
        for _ in range(max_bytes // 128):
            chain = (chain, bytearray(128))
    except MemoryError:
        pass
    return gc.mem_alloc()


def load(length: int) -> int:
    __import__(sys.stdin.buffer.read(length).decode())
    return 0


def boot(seed_length: int, limit_bytes: int) -> int:
    from vfcharger.boot import describe_runtime, start
    from vfwire import settings

    global _charger
    platform = _ShimPlatform(describe_runtime(), sys.stdin.buffer.read(seed_length), limit_bytes)
    _charger, _ = start(settings.load(), platform)
    return 0


def step(length: int, elapsed_ms: int, peak_bytes: int) -> int:
    """If this returns _UNFINISHED, garbage is collected and it is called again, with no new bytes or time."""
    global _work, _peak_bytes
    _peak_bytes = peak_bytes
    try:
        if elapsed_ms:
            sys.stdout.buffer.write(_charger.tick(elapsed_ms))
        if length:
            _work = _charger.work(sys.stdin.buffer.read(length))
        for answer in _work:
            if answer is None:
                return _UNFINISHED
            sys.stdout.buffer.write(answer)
        _work = ()
    except MemoryError:  # left uncaught on a full heap, it would hang the interpreter
        return _OUT_OF_MEMORY
    return 0
