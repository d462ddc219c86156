"""Replaces a folder's result files as one set."""

import json
import logging
import os
import secrets
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from valleyfill.errors import ValleyfillError

Content = Iterable[str]  # a file's text in pieces, so that a large one is never held whole

_JSON_FILES = ("summary.json", "compare.json")  # each goes with the report.html of the command that wrote it

_log = logging.getLogger(__name__)


def replace_files(folder: Path, files: Mapping[str, Content], stale: Iterable[str] = ()) -> None:
    """Write `files` under their relative names, and remove the `stale` ones.

    The new files are first written to a staging folder. Then the old files are moved out in reverse order,
    and the new ones are moved in. So the folder never mixes old and new files, and if the last of `files`
    is there, so are the others. After an exception, the old files are moved back.
    """
    staging = folder / f".results-{secrets.token_hex(4)}.part"
    moves_in = [(staging / "new" / name, folder / name) for name in files]
    moves_out = [(folder / name, staging / "old" / name) for name in (*reversed(list(files)), *stale)]
    try:
        for (draft, _), content in zip(moves_in, files.values(), strict=True):
            _write(draft, content)
        _move_all([move for move in moves_out if move[0].is_file()] + moves_in)
        shutil.rmtree(staging / "old", ignore_errors=True)
    except OSError as error:
        raise ValleyfillError(f"the results could not be written to {folder}: {error}") from error
    finally:
        if not any(os.path.lexists(old) for _, old in moves_out):  # keep any that could not be moved back
            shutil.rmtree(staging, ignore_errors=True)
    for name in _JSON_FILES:
        if name not in files and (folder / name).exists():
            _log.warning("%s is from another command, and report.html no longer describes it", folder / name)


def as_json(record: Mapping[str, Any]) -> Content:
    """Strict JSON, in which a number that is not finite becomes null."""
    finite = json.loads(json.dumps(record), parse_constant=lambda _: None)  # the constants: NaN and Infinity
    return json.dumps(finite, indent=2), "\n"


def _write(path: Path, content: Content) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    # A folder's name, which the page shows, may contain bytes that are not valid UTF-8.
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        file.writelines(content)
        file.flush()
        os.fsync(file.fileno())


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Make every move, or else undo those that were made."""
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)
    except BaseException:
        for source, target in reversed(moves):
            if target.is_file() and not source.exists():
                target.replace(source)
        raise
