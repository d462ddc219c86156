"""The errors that a user is meant to read. The command prints them without a traceback."""

import importlib
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path
from types import ModuleType


class ValleyfillError(Exception):
    """Something failed, and the message says what to do about it. The command exits with 1."""


class InputError(ValleyfillError):
    """A file or an option cannot be used. The command exits with 2."""

    def __init__(self, cause: str, file: Path | str | None = None, row: int | None = None) -> None:
        """`row` counts as an editor or a spreadsheet does: the file's first line is row 1."""
        self.cause, self.file, self.row = cause, file, row
        place = f"{file}, row {row}" if row is not None else file
        super().__init__(cause if file is None else f"{place}: {cause}")


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A hint to append to a message, or nothing where no known word is near."""
    nearest = get_close_matches(word, list(known), n=1)
    return f' (did you mean "{nearest[0]}"?)' if nearest else ""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        # This adds the extra to the valleyfill that is installed, even if that came from a folder.
        command = f'pip install "valleyfill[{extra}]"'
        raise InputError(f'{purpose} needs the "{extra}" extra: {command}') from error
