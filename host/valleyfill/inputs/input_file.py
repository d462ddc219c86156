"""A file that the scenario names, and the notes and warnings that its reader makes about it."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from valleyfill.inputs.settings import FileSettings


@dataclass(frozen=True)
class SkippedRow:
    file: Path
    row: int
    reason: str


@dataclass
class Remarks:
    """A note says how a file was understood. A warning points to something that may be a mistake."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    skipped: list[SkippedRow] = field(default_factory=list)

    def note(self, path: Path, text: str) -> None:
        if (note := f"{path.name}: {text}") not in self.notes:
            self.notes.append(note)

    def warn(self, path: Path, text: str) -> None:
        if (warning := f"{path.name}: {text}") not in self.warnings:
            self.warnings.append(warning)


@dataclass
class InputFile:
    folder: Path  # the scenario's folder
    section: str  # the table of scenario.toml that names the file, such as "[fleet]"
    settings: FileSettings
    remarks: Remarks

    @cached_property
    def path(self) -> Path:
        return self.folder / self.settings.file

    def note(self, text: str) -> None:
        self.remarks.note(self.path, text)

    def warn(self, text: str) -> None:
        self.remarks.warn(self.path, text)
