"""One Node process of the emulator, and the requests to it."""

import base64
import contextlib
import json
import logging
import os
import subprocess
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from valleyfill.boardkit.compiling import compile_firmware, compile_module
from valleyfill.simulation.emulator.runtime import NODE, EmulatorError, install_runtime

log = logging.getLogger(__name__)

_HERE = Path(__file__).parent
_HANG_TIMEOUT_S = 10.0  # for one frame
PERIPHERALS = {"openevse": "uart.py", "pilot": "pins.py"}  # what each real output needs of `machine`


def encode_files(files: Mapping[str, bytes]) -> dict[str, str]:
    return {name: base64.b64encode(content).decode() for name, content in files.items()}


def compile_machine(output: str) -> bytes:
    """The stand-in for MicroPython's `machine` on a board with this real output."""
    parts = [(_HERE / "onboard" / name).read_bytes() for name in ("ticking.py", PERIPHERALS[output])]
    return compile_module("machine.py", b"\n".join(parts), "-O3")


def machine_options(
    heap_bytes: int, imports: list[str], modules: Mapping[str, bytes] = {}, timeout_s: float = _HANG_TIMEOUT_S
) -> dict[str, Any]:
    """The options of the request "create". `modules` are compiled, and go beside the firmware."""
    shim = compile_module("shim.py", (_HERE / "onboard" / "shim.py").read_bytes())
    return {
        "runtime": str(install_runtime()),
        "heapBytes": heap_bytes,
        "imports": imports,
        "library": encode_files({**compile_firmware(), "shim.mpy": shim, **modules}),
        "timeoutMs": round(timeout_s * 1000),
    }


class NodeProcess(contextlib.AbstractContextManager["NodeProcess"]):
    """The process ends when its stdin closes, and that happens even if this program is killed."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [NODE, _HERE / "node" / "main.mjs"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            env={name: value for name, value in os.environ.items() if name != "NODE_OPTIONS"},
            start_new_session=True,  # so that Ctrl-C does not end it while the boards are still needed
        )
        self._lock = threading.Lock()
        self._closing = False
        self._relay = threading.Thread(target=self._relay_warnings, daemon=True)
        self._relay.start()

    @property
    def running(self) -> bool:
        return self._process.poll() is None

    def ask(self, request: str, **details: Any) -> Any:
        with self._lock:
            self.post(request, **details)
            return self.answer()

    def post(self, request: str, **details: Any) -> None:
        """The first half of `ask`, for a caller that has the process to itself."""
        assert self._process.stdin
        with contextlib.suppress(OSError):  # if the process has ended, no answer comes
            self._process.stdin.write(json.dumps({"request": request, **details}) + "\n")
            self._process.stdin.flush()

    def answer(self) -> Any:
        assert self._process.stdout
        line = self._process.stdout.readline()
        if not line:
            raise EmulatorError(f"the emulator's Node process has ended with status {self._process.wait()}")
        reply = json.loads(line)
        if "error" in reply:
            raise EmulatorError(f"emulator: {reply['error']}")
        return reply["answer"]

    def __exit__(self, *_: object) -> None:
        self._closing = True
        self._process.kill()  # it holds nothing that needs saving
        with contextlib.suppress(OSError), self._process:  # which closes its pipes and waits for it
            self._relay.join()

    def _relay_warnings(self) -> None:
        assert self._process.stderr
        for line in self._process.stderr:
            log.warning("%s", line.rstrip())
        if not self._closing:
            log.warning("a Node process of the emulator has ended with status %d", self._process.wait())
