"""A table whose columns have been found, and which keeps what is wrong with each row."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from valleyfill.arrays import Bools, Floats
from valleyfill.errors import InputError
from valleyfill.inputs.remarks import Remarks, SkippedRow, quoted
from valleyfill.inputs.settings import FileSettings
from valleyfill.inputs.tables import numbers
from valleyfill.inputs.tables.columns import Column, squash
from valleyfill.inputs.tables.layout import Layout
from valleyfill.inputs.tables.sheets import Sheet
from valleyfill.wording import abbreviate, counted

# What other systems write for a value that they do not have.
ABSENT = frozenset(
    spelling
    for word in ("na", "n/a", "n/e", "nan", "nat", "null", "none", "#n/a", "\\N", "-", "--", "?")
    for spelling in (word, word.upper(), word.title())
) | {"NaN", "NaT"}


@dataclass(frozen=True)
class Found:
    """A column that a reader looked for."""

    column: Column
    index: int
    unit: str | None  # as the header or the scenario gives it
    ours: bool = False  # whether it goes by its name in our own format
    mapped: bool = False  # whether the scenario points to it


@dataclass
class Table:
    """Rows are indexed from 0 here; `rows` has their numbers in the file."""

    path: Path
    section: str  # where the scenario speaks of it: "[fleet]"
    settings: FileSettings
    remarks: Remarks
    sheet: Sheet
    layout: Layout
    header: list[str]  # [column] empty where a column has no name
    cells: list[list[str]]  # [column][row]
    rows: list[int]  # [row]
    found: dict[str, Found]
    faults: dict[int, str] = field(default_factory=dict)  # the first for each bad row

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return name in self.found

    def label(self, index: int) -> str:
        return quoted(self.header[index]) if self.header[index] else f"column {index + 1}"

    def label_of(self, name: str) -> str:
        return self.label(self.found[name].index)

    def key(self, index: int) -> str:
        """How the scenario refers to a column."""
        name = self.header[index]
        return f'"{name}"' if name and self.header.count(name) == 1 and '"' not in name else str(index + 1)

    def text(self, name: str) -> list[str]:
        """A column's cells; all empty if the table does not have it."""
        return self.cells[self.found[name].index] if name in self else [""] * len(self)

    def blank_absent_values(self) -> None:
        """Take NA, null and the like as empty cells, as the systems that export them mean it."""
        for cells in self.cells:
            if not ABSENT.isdisjoint(cells):
                cells[:] = ["" if cell in ABSENT else cell for cell in cells]

    def numbers(self, name: str, unit: str | None = None) -> Floats:
        """[row] In the unit of our own format, if need be from `unit`. NaN where a cell is empty or bad."""
        if name not in self:
            return np.full(len(self), np.nan)
        found = self.found[name]
        return self.numbers_at(found.index, found.column.units, found.unit or unit)

    def numbers_at(self, index: int, units: Mapping[str, float], unit: str | None) -> Floats:
        cells, scale = self.cells[index], units.get(unit or "", 1.0)
        if self._points_are_decimal(cells) and (plain := numbers.plain_numbers(cells)) is not None:
            return plain * scale
        mark = self._decimal_mark(index)
        values = np.full(len(self), np.nan)
        known: dict[tuple[type, str], float | None] = {}
        for row, cell in enumerate(cells):
            if not cell:
                continue
            if (type(cell), cell) not in known:
                known[type(cell), cell] = self._number(cell, mark, units, scale)
            if (value := known[type(cell), cell]) is not None:
                values[row] = value
            else:
                self.faults.setdefault(row, f"{self.label(index)} is {quoted(cell)}, not a usable number")
        return values

    def _number(self, cell: str, mark: str, units: Mapping[str, float], scale: float) -> float | None:
        text, unit = numbers.split_unit(cell)
        value = numbers.read_number(text, mark)
        if value is None and not self.settings.decimal:
            value = numbers.read_number(text, "," if mark == "." else ".")
        if value is None or not abs(value) <= numbers.LARGEST or (unit and squash(unit) not in units):
            return None
        return value * (units[squash(unit)] if unit else scale)

    def _points_are_decimal(self, cells: Sequence[str]) -> bool:
        """Whether that is plain without a closer look."""
        if self.settings.decimal:
            return self.settings.decimal == "."
        if self._has_decimal_commas:
            return False
        return self.sheet.delimiter == "," or "." in numbers.marks_shown(cells[:100])

    @cached_property
    def _has_decimal_commas(self) -> bool:
        found = any("," in "".join(cells) and "," in numbers.marks_shown(cells) for cells in self.cells)
        if found:
            self.note("numbers have decimal commas")
        return found

    def _decimal_mark(self, index: int) -> str:
        """The mark by which a column's cells like 1,234 are read. Its own other cells say it best."""
        cells = self.cells[index]
        plain = [numbers.split_unit(cell)[0] for cell in cells]
        unclear = next((row for row, text in enumerate(plain) if numbers.reads_either_way(text)), None)
        if self.settings.decimal or unclear is None:
            return self.settings.decimal or "."
        marks = numbers.marks_shown(cells) or self._marks_from_other_columns(plain)
        if len(marks) != 1:
            raise self.error(
                f"{quoted(cells[unclear])} in {self.label(index)} may have a decimal mark or a thousands "
                f'mark. Set {self.section} decimal = "," or decimal = "."',
                unclear,
            )
        return min(marks)

    @cached_property
    def _marks_shown(self) -> set[str]:
        return {mark for cells in self.cells for mark in numbers.marks_shown(cells)}

    def _marks_from_other_columns(self, plain: list[str]) -> set[str]:
        """For a column of nothing but whole numbers and the likes of 1,234. Empty if there is no telling."""
        used = {mark for text in plain for mark in ".," if mark in text}
        shown = self._marks_shown
        if numbers.straddles_a_thousand(plain):
            return shown
        if shown:
            return used if used == shown else set()
        if used == {"."} and self.sheet.delimiter == ";":
            self.warn(
                f'points are read as decimal marks. If they mark thousands, set {self.section} decimal = ","'
            )
        # A comma in a cell is no proof of a decimal comma; semicolons between the cells are.
        return used if used == {"."} or self.sheet.delimiter == ";" else set()

    def flag(self, bad: Bools, reason: Callable[[int], str]) -> None:
        for row in np.flatnonzero(bad).tolist():
            if row not in self.faults:
                self.faults[row] = reason(row)

    def flag_value(self, name: str, bad: Bools, rule: str) -> None:
        self.flag(bad, lambda row: f"{self.label_of(name)} is {self.text(name)[row]}, but {rule}")

    def flag_empty(self, name: str) -> None:
        cells = self.text(name)
        if "" in cells:
            self.flag(np.array(cells, dtype=object) == "", lambda _: f"{self.label_of(name)} is missing")

    @property
    def good(self) -> Bools:
        good = np.ones(len(self), dtype=np.bool_)
        good[list(self.faults)] = False
        return good

    def error(self, cause: str, row: int | None = None) -> InputError:
        if "." in self.section and self.section in cause:
            cause += f', with file = "{self.settings.file}" in that table'
        return InputError(cause, self.path, None if row is None else self.rows[row])

    def note(self, text: str) -> None:
        self.remarks.note(self.path, text)

    def warn(self, text: str) -> None:
        self.remarks.warn(self.path, text)

    def refuse_bad_rows(self) -> None:
        if self.faults:
            first, others = min(self.faults), len(self.faults) - 1
            more = f" ({counted(others, 'more bad row')} after it)" if others else ""
            raise self.error(self.faults[first] + more, first)

    def skip_bad_rows(self) -> None:
        """Count and name them. If no row is left, the file was misunderstood, and that is an error."""
        if len(self.faults) == len(self):
            self.refuse_bad_rows()
        skipped = [SkippedRow(self.path, self.rows[row], self.faults[row]) for row in sorted(self.faults)]
        if skipped:
            self.remarks.skipped += skipped
            named = abbreviate([f"row {row.row}: {row.reason}" for row in skipped], 3, "; ")
            rest = ', which "valleyfill check" lists' if len(skipped) > 3 else ""
            self.warn(f"skipped {len(skipped):,} of {counted(len(self), 'row')} as unusable: {named}{rest}")

    def require(self, name: str, otherwise: str = "") -> None:
        if name in self:
            return
        if not any(self.header):
            raise self.no_header_error()
        raise self.error(
            f'no column for "{name}" among {abbreviate(list(map(quoted, filter(None, self.header))), 12)}. '
            f'Name it with {self.section} columns = {{ {name} = "its header" }}{otherwise}'
        )

    def no_header_error(self) -> InputError:
        first = abbreviate([cells[0] for cells in self.cells], 8) if self.rows else ""
        return self.error(
            f"the table has no header, and starts with {quoted(first)}. Name its columns in order, as in "
            f"{self.section} columns = [{_EXAMPLE_COLUMNS[self.section]}]"
        )

    def unit_error(self, names: Sequence[str], spellings: Sequence[Sequence[str]], why: str) -> InputError:
        """For columns whose unit is not known; each of `spellings` has a name with a unit for each."""
        return self.error(f"{why}. {self.how_to_give_units(names, spellings)}")

    def how_to_give_units(self, names: Sequence[str], spellings: Sequence[Sequence[str]]) -> str:
        keys = [self.key(self.found[name].index) for name in names]
        pairs = [", ".join(f"{a} = {b}" for a, b in zip(choice, keys, strict=True)) for choice in spellings]
        return f"State the unit with {self.section} columns = " + " or ".join(f"{{ {p} }}" for p in pairs)

    def note_columns(self) -> None:
        used = {found.index for found in self.found.values()}
        parts = [
            name if found.ours else f"{name} from {self.label(found.index)}"
            for name, found in self.found.items()
        ]
        unused = [self.label(i) for i, cells in enumerate(self.cells) if i not in used and any(cells)]
        self.note(f"columns {', '.join(parts)}" + (f"; not used: {abbreviate(unused, 12)}" if unused else ""))


_EXAMPLE_COLUMNS = {
    "[feeder]": '"from", "to", "r_ohm", "x_ohm", "kv"',
    "[feeder.loads]": '"bus", "load_kw", "load_kvar"',
    "[baseline]": '"time", "kw"',
    "[fleet]": '"id", "bus", "arrival", "departure", "energy_kwh", "max_kw"',
    "[fleet.chargers]": '"id", "bus", "max_kw"',
}
