"""Where the bundled files lie, and how a file is written so that a crash cannot leave half of it."""

import os
import secrets
from pathlib import Path

_PACKAGE = Path(__file__).parent
# A wheel carries boards/ and firmware/main.py inside the package; a checkout has them at its top level.
_BUNDLE = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parents[1]

EXAMPLES = _PACKAGE / "examples"
BOARDS = _BUNDLE / "boards"
FIRMWARE_MAIN = _BUNDLE / "firmware" / "main.py"


def write_atomically(path: Path, content: str | bytes, mode: int = 0o666) -> None:
    """Replace `path` in one step: a reader finds the old content or the new, never a part."""
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
