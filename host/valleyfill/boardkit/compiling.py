"""Compiles the firmware to the .mpy files that a board holds, for both `flash` and the emulator."""

import contextlib
import hashlib
import json
import os
import subprocess
import tempfile
from collections.abc import Callable
from importlib import resources
from pathlib import Path

import mpy_cross
import platformdirs

from valleyfill.boardkit import inlining, linking, names, shortening, unloading
from valleyfill.errors import ValleyfillError
from valleyfill.files import write_atomically

PACKAGES = ("vfwire", "vfcharger")
# Files without machine code load on every release that reads this format: MicroPython 1.19 and later.
MPY_FORMAT = 6
_HASH_BYTES = 32


def cache_folder() -> Path:
    return Path(os.environ.get("VALLEYFILL_CACHE") or platformdirs.user_cache_path("valleyfill"))


def compile_firmware() -> dict[str, bytes]:
    """Each linked module, by its path on the board. main.py is not among them: it stays source."""
    sources = firmware_sources()
    modules = {path.removesuffix("/__init__").replace("/", "."): source for path, source in sources.items()}

    def link() -> bytes:
        linked = inlining.inline(linking.link(modules))
        return json.dumps(shortening.shorten(unloading.add_unloader(linked))).encode()

    steps = linking, inlining, unloading, shortening, names
    tools = b"".join(Path(str(step.__file__)).read_bytes() for step in steps)
    files = {}
    for name, source in json.loads(_cached(tools + json.dumps(sources).encode(), link)).items():
        path = name.replace(".", "/")
        # A package stays a folder, since a folder of its name that is left on a board would hide a file.
        suffix = "/__init__.mpy" if f"{path}/__init__" in sources else ".mpy"
        # -O3 drops the line numbers, which in a linked module would match no source file.
        files[path + suffix] = compile_module(name, source.encode(), "-O3")
    return files


def compile_module(name: str, source: bytes, *options: str) -> bytes:
    """`name` is what tracebacks call the file, and `options` are mpy-cross's."""
    compiler = Path(mpy_cross.mpy_cross).stat()
    recipe = f"{name} {options} {compiler.st_size} {compiler.st_mtime_ns}\n".encode()
    return _cached(recipe + source, lambda: _run_compiler(name, source, options))


def firmware_sources() -> dict[str, str]:
    """The source of each module as it was written, by its path without .py."""
    sources = {}
    for package in PACKAGES:
        folder = Path(str(resources.files(package)))
        for path in sorted(folder.rglob("*.py")):
            sources[path.relative_to(folder.parent).with_suffix("").as_posix()] = path.read_text("utf-8")
    return sources


def _cached(recipe: bytes, make: Callable[[], bytes]) -> bytes:
    """An entry starts with its own hash, since a damaged one would otherwise end up on a board."""
    cached = cache_folder() / "mpy" / hashlib.sha256(recipe).hexdigest()
    with contextlib.suppress(OSError):
        entry = cached.read_bytes()
        if entry[:_HASH_BYTES] == hashlib.sha256(entry[_HASH_BYTES:]).digest():
            return entry[_HASH_BYTES:]
    content = make()
    with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
        cached.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(cached, hashlib.sha256(content).digest() + content)
    return content


def _run_compiler(name: str, source: bytes, options: tuple[str, ...]) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "module.py").write_bytes(source)
        compiler = mpy_cross.run(
            *options, "-s", name, "module.py", cwd=folder, stderr=subprocess.PIPE, text=True
        )
        _, complaint = compiler.communicate()
        if compiler.returncode:
            raise ValleyfillError(f"mpy-cross cannot compile {name}: {complaint.strip()}")
        code = Path(folder, "module.mpy").read_bytes()
    if code[1] != MPY_FORMAT:
        raise ValleyfillError(
            f"the installed mpy-cross writes .mpy format {code[1]}, and the boards read {MPY_FORMAT}. "
            'Run: pip install "mpy-cross<1.30"'
        )
    return code
