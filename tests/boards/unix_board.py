"""MicroPython's unix port on a pseudo-terminal: a board with a REPL, files and a hard heap limit."""

import os
import subprocess
import sys

import pytest

from valleyfill.boardkit.flashing import FlashOptions, write_files


class UnixBoard:
    """Its files are in `folder`, and `port` is its serial port."""

    def __init__(self, folder, heap_kib=96):
        pytest.importorskip("micropython_unix", reason="the unix port has no wheel for this platform")
        import pty
        import tty

        self.folder, self.heap_kib = folder, heap_kib
        folder.mkdir(exist_ok=True)
        self._board_end, self._host_end = pty.openpty()
        tty.setraw(self._host_end)
        self.port = os.ttyname(self._host_end)
        self.process = None

    def install(self, keys, board_id, **order):
        """Put the firmware there as `flash` would, without the time that mpremote takes."""
        write_files(self.folder, FlashOptions(board_id, **order), keys)

    def power_on(self):
        """Like a board, it runs main.py if there is one, and then the REPL."""
        self.power_off()
        main = ["-i", "main.py"] if (self.folder / "main.py").exists() else []
        self.process = subprocess.Popen(
            [sys.executable, "-m", "micropython_unix", "-X", f"heapsize={self.heap_kib}k", *main],
            cwd=self.folder,
            stdin=self._board_end,
            stdout=self._board_end,
            stderr=self._board_end,
            env=os.environ | {"HOME": str(self.folder.parent)},  # for the REPL's history
        )
        return self

    def power_off(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def files(self):
        paths = sorted(path for path in self.folder.rglob("*") if path.is_file())
        return {path.relative_to(self.folder).as_posix(): path.read_bytes() for path in paths}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.power_off()
        os.close(self._board_end)
        os.close(self._host_end)
