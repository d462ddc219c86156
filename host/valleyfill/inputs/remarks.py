"""What the readers have to say about files that they could use."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from valleyfill.wording import abbreviate


@dataclass(frozen=True)
class SkippedRow:
    file: Path
    row: int
    reason: str

    def __str__(self) -> str:
        return f"{self.file.name}, row {self.row}: {self.reason}"


@dataclass
class Remarks:
    """A note says how a file was understood. A warning is for what its owner may not have meant."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    skipped: list[SkippedRow] = field(default_factory=list)

    def note(self, path: Path, text: str) -> None:
        if (note := f"{path.name}: {text}") not in self.notes:
            self.notes.append(note)

    def warn(self, path: Path, text: str) -> None:
        if (warning := f"{path.name}: {text}") not in self.warnings:
            self.warnings.append(warning)


def some_rows(rows: Sequence[int]) -> str:
    return ("row " if len(rows) == 1 else "rows ") + abbreviate(rows)


def quoted(text: str, most: int = 60) -> str:
    """A user's text, made short and safe to print."""
    shown = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text[:most])
    return f'"{shown}..."' if len(text) > most else f'"{shown}"'
