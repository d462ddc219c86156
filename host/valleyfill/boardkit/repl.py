"""A board at its REPL, reached through the mpremote command."""

import json
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import Any

from valleyfill.errors import ValleyfillError
from valleyfill.links.ports import SerialPort, split_baud

_SURVEY = Path(__file__).parent / "onboard" / "survey.py"
_SURVEY_TRIES = 3
_RETRY_S = 0.5
_CHECK_EVERY_S = 0.5
_NO_REPL = (
    "no MicroPython prompt answers. Reset the board and run flash again. "
    "A new board first needs a MicroPython image, from https://micropython.org/download/"
)


class FlashError(ValleyfillError):
    """One board cannot be flashed."""


class _NoPromptError(FlashError):
    pass


@dataclass(frozen=True)
class BoardSurvey:
    """What onboard/survey.py found."""

    release: tuple[int, ...]
    mpy_format: int
    machine: str
    has_ulab: bool
    can_reset: bool
    lacks: list[str]
    free_flash_bytes: int
    digests: dict[str, str]  # of our files and of main.py*, by path; "" for a folder
    main_start: bytes  # the first bytes of its main.py, if it has one
    settings: dict[str, Any]  # without the key; empty if it has none

    @property
    def runtime(self) -> str:
        return f"MicroPython {'.'.join(map(str, self.release))}"


@dataclass(frozen=True)
class BoardRepl:
    url: str
    timeout_s: float  # for one exchange, or the copying of one file

    def survey(self) -> BoardSurvey:
        """Interrupts whatever the board is running."""
        for _ in range(_SURVEY_TRIES - 1):
            try:
                return self._survey_once()
            except _NoPromptError:
                raise
            except FlashError:  # it may be booting, or still in the middle of an interrupted copy
                time.sleep(_RETRY_S)
        return self._survey_once()

    def _survey_once(self) -> BoardSurvey:
        output = self.run("run", str(_SURVEY))
        try:
            found = json.loads(output.rpartition("survey:")[2].splitlines()[0])
            exact = {"release": tuple(found["release"]), "main_start": bytes.fromhex(found["main_start"])}
            return BoardSurvey(**found | exact)
        except (ValueError, LookupError, TypeError) as error:
            raise FlashError("the board's answer is garbled. Reset it, and run flash again") from error

    def run(self, *arguments: str, folder: Path | None = None) -> str:
        """Runs mpremote in `folder`, and returns what it printed."""
        device = split_baud(self.url)[0]
        device = str(Path(device).absolute()) if Path(device).exists() else device
        # "resume" leaves out mpremote's soft reset, which would end MicroPython's unix port.
        command = [sys.executable, "-u", "-m", "mpremote", "connect", f"port:{device}", "resume", *arguments]
        with subprocess.Popen(command, cwd=folder, stdin=DEVNULL, stdout=PIPE, stderr=PIPE) as process:
            try:
                stdout, stderr = (
                    output.decode(errors="replace") for output in self._wait_while_copying(process)
                )
            finally:
                process.kill()
        if process.returncode:
            raise self._explain(stderr, stdout)
        return stdout

    def _wait_while_copying(self, process: "subprocess.Popen[bytes]") -> tuple[bytes, bytes]:
        """mpremote can wait for a lost byte for ever, so give up once it stops printing new file names."""
        files, since_s = 0, time.monotonic()
        while time.monotonic() < since_s + self.timeout_s:
            try:
                return process.communicate(timeout=_CHECK_EVERY_S)
            except subprocess.TimeoutExpired as so_far:
                if (now := (so_far.stdout or b"").count(b"cp ")) > files:
                    files, since_s = now, time.monotonic()
        raise _NoPromptError(_NO_REPL)

    def _explain(self, stderr: str, stdout: str) -> FlashError:
        if "failed to access" in stderr:
            try:
                SerialPort(self.url).close()  # mpremote does not say why
            except ValleyfillError as error:
                return FlashError(str(error))
        if "could not enter raw repl" in stderr:
            return _NoPromptError(_NO_REPL)
        # Only the last line, which names the error. The others could quote the settings, and so the key.
        last = (stderr.strip() or stdout.strip() or "no reason given").splitlines()[-1][:100]
        if "ENOSPC" in last or "No space" in last or last.endswith("OSError: 28"):
            return FlashError("the board's file system is full. Remove some files, and run flash again")
        if "MemoryError" in last:
            return FlashError("the board ran out of memory. Reset it, and run flash again")
        if "ImportError" in last:
            return FlashError(f"this MicroPython lacks a module that the firmware needs ({last})")
        reason = last.partition(" b'")[0]
        return FlashError(f"mpremote failed ({reason}). Run flash again")
