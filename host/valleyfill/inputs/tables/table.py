"""A table of text cells. It converts columns to numbers, and records what is wrong with each row."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from valleyfill.arrays import Bools, Floats
from valleyfill.errors import InputError
from valleyfill.inputs.input_file import InputFile, SkippedRow
from valleyfill.inputs.tables import numbers
from valleyfill.inputs.tables.columns import normalize
from valleyfill.inputs.tables.layout import TableLayout
from valleyfill.inputs.tables.sheets import Sheet
from valleyfill.wording import abbreviate, counted, quoted

# What other systems write for a missing value.
ABSENT = frozenset(
    spelling
    for word in ("na", "n/a", "n/e", "nan", "nat", "null", "none", "#n/a", "\\N", "-", "--", "?")
    for spelling in (word, word.upper(), word.title())
) | {"NaN", "NaT"}


@dataclass(frozen=True)
class FoundColumn:
    index: int
    unit: str | None = None  # as the header or the scenario gives it
    units: Mapping[str, float] = field(default_factory=dict)  # the conversion factors of its `Column`
    native: bool = False  # whether its header is its name in valleyfill's own format
    mapped: bool = False  # whether the scenario's `columns` key chose it


@dataclass
class Table(InputFile):
    """Methods take a column's `name` in valleyfill's own format or its `index`. Indices count from 0."""

    sheet: Sheet
    layout: TableLayout
    header: list[str]  # [column] empty where a column has no name
    cells: list[list[str]]  # [column][row]
    rows: list[int]  # [row] the row's number in the file
    found: dict[str, FoundColumn] = field(default_factory=dict)  # by name
    bad_rows: dict[int, str] = field(default_factory=dict)  # by index, the first reason why a row is unusable

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return name in self.found

    def label(self, index: int) -> str:
        return quoted(self.header[index]) if self.header[index] else f"column {index + 1}"

    def label_of(self, name: str) -> str:
        return self.label(self.found[name].index)

    def header_of(self, name: str) -> str:
        return self.header[self.found[name].index] if name in self else ""

    def toml_reference(self, index: int) -> str:
        """How scenario.toml can refer to a column: by its header if that is unique, or else by its number."""
        name = self.header[index]
        return f'"{name}"' if name and self.header.count(name) == 1 and '"' not in name else str(index + 1)

    def text(self, name: str) -> list[str]:
        """Return a column's cells, or empty cells if the table does not have the column."""
        return self.cells[self.found[name].index] if name in self else [""] * len(self)

    def select_rows(self, indices: Sequence[int]) -> None:
        self.bad_rows = {new: self.bad_rows[old] for new, old in enumerate(indices) if old in self.bad_rows}
        self.cells = [[cells[row] for row in indices] for cells in self.cells]
        self.rows = [self.rows[row] for row in indices]

    def blank_absent_values(self) -> None:
        for cells in self.cells:
            if not ABSENT.isdisjoint(cells):
                cells[:] = ["" if cell in ABSENT else cell for cell in cells]

    def numbers(self, name: str, unit: str | None = None) -> Floats:
        """[row] Convert to the unit in `name`, from `unit` if the file gives none. Unread cells are NaN."""
        if name not in self:
            return np.full(len(self), np.nan)
        found = self.found[name]
        return self.numbers_at(found.index, found.units, found.unit or unit)

    def numbers_at(self, index: int, units: Mapping[str, float], unit: str | None) -> Floats:
        cells, scale = self.cells[index], units.get(unit or "", 1.0)
        if self._points_are_decimal(cells) and (plain := numbers.parse_plain_column(cells)) is not None:
            return plain * scale
        mark = self._decimal_mark(index)

        @lru_cache(maxsize=None, typed=True)  # typed, because a StoredNumber is parsed unlike equal text
        def parse(cell: str) -> float:
            text, own_unit = numbers.split_unit(cell)
            value = numbers.parse_number(text, mark)
            if math.isnan(value) and not self.settings.decimal:
                value = numbers.parse_number(text, "," if mark == "." else ".")
            factor = units.get(normalize(own_unit), np.nan) if own_unit else scale
            return value * factor if abs(value) <= numbers.LARGEST else np.nan

        values = np.array(list(map(parse, cells)), dtype=np.float64)
        self.flag_unparsed(index, np.isnan(values), "not a usable number")
        return values

    def _points_are_decimal(self, cells: Sequence[str]) -> bool:
        """A quick test for the usual case. If it fails, `_decimal_mark` looks at every cell."""
        if self.settings.decimal:
            return self.settings.decimal == "."
        if self._has_decimal_commas:
            return False
        return self.sheet.delimiter == "," or "." in numbers.decimal_marks(cells[:100])

    @cached_property
    def _has_decimal_commas(self) -> bool:
        found = any("," in "".join(cells) and "," in numbers.decimal_marks(cells) for cells in self.cells)
        if found:
            self.note("numbers have decimal commas")
        return found

    def _decimal_mark(self, index: int) -> str:
        """Decide how to read a column's ambiguous cells, such as 1,234. Its other cells count most."""
        cells = self.cells[index]
        bare = [numbers.split_unit(cell)[0] for cell in cells]
        ambiguous = next((row for row, text in enumerate(bare) if numbers.is_ambiguous(text)), None)
        if self.settings.decimal or ambiguous is None:
            return self.settings.decimal or "."
        marks = numbers.decimal_marks(cells) or self._marks_from_other_columns(bare)
        if len(marks) != 1:
            raise self.error(
                f"{quoted(cells[ambiguous])} in {self.label(index)} may have a decimal mark or a thousands "
                f'mark. Set {self.section} decimal = "," or decimal = "."',
                ambiguous,
            )
        return min(marks)

    @cached_property
    def _all_decimal_marks(self) -> set[str]:
        return {mark for cells in self.cells for mark in numbers.decimal_marks(cells)}

    def _marks_from_other_columns(self, bare: list[str]) -> set[str]:
        """Decide for a column of only whole and ambiguous numbers. An empty set means undecided."""
        used = {mark for text in bare for mark in ".," if mark in text}
        if numbers.straddles_a_thousand(bare):
            return self._all_decimal_marks
        if self._all_decimal_marks:
            return used if used == self._all_decimal_marks else set()
        if used == {"."} and self.sheet.delimiter == ";":
            self.warn(
                f'points are read as decimal marks. If they mark thousands, set {self.section} decimal = ","'
            )
        # A comma in a cell does not prove decimal commas, but semicolons between the cells do.
        return used if used == {"."} or self.sheet.delimiter == ";" else set()

    def flag(self, bad: Bools | Sequence[bool], reason: Callable[[int], str]) -> None:
        """Mark rows as bad. `reason` takes a row's index, and says why."""
        for row in np.flatnonzero(bad).tolist():
            if row not in self.bad_rows:
                self.bad_rows[row] = reason(row)

    def flag_value(self, name: str, bad: Bools | Sequence[bool], rule: str) -> None:
        self.flag(bad, lambda row: f"{self.label_of(name)} is {self.text(name)[row]}, but {rule}")

    def flag_unparsed(self, index: int, unparsed: Bools, comment: str) -> None:
        """Mark the rows whose cell gave no value although it is not empty."""
        cells = self.cells[index]
        filled = np.array(cells, dtype=np.object_) != ""
        self.flag(unparsed & filled, lambda row: f"{self.label(index)} is {quoted(cells[row])}, {comment}")

    def flag_empty(self, name: str) -> None:
        self.flag([not cell for cell in self.text(name)], lambda _: f"{self.label_of(name)} is missing")

    @property
    def good(self) -> Bools:
        good = np.ones(len(self), dtype=np.bool_)
        good[list(self.bad_rows)] = False
        return good

    def error(self, cause: str, row: int | None = None) -> InputError:
        if "." in self.section and self.section in cause:  # a bare file name must become a table to take keys
            cause += f', with file = "{self.settings.file}" in that table'
        return InputError(cause, self.path, None if row is None else self.rows[row])

    def refuse_bad_rows(self) -> None:
        if self.bad_rows:
            first, others = min(self.bad_rows), len(self.bad_rows) - 1
            more = f" ({counted(others, 'more bad row')} after it)" if others else ""
            raise self.error(self.bad_rows[first] + more, first)

    def handle_bad_rows(self, *, strict: bool) -> None:
        """Refuse them if `strict`, or if every row is bad. Otherwise skip them with a warning."""
        if strict or len(self.bad_rows) == len(self):
            self.refuse_bad_rows()
        skipped = [SkippedRow(self.path, self.rows[row], self.bad_rows[row]) for row in sorted(self.bad_rows)]
        if skipped:
            self.remarks.skipped += skipped
            named = abbreviate([f"row {row.row}: {row.reason}" for row in skipped], 3, "; ")
            rest = ', which "valleyfill check" lists' if len(skipped) > 3 else ""
            self.warn(f"skipped {len(skipped):,} of {counted(len(self), 'row')} as unusable: {named}{rest}")

    def require(self, name: str, otherwise: str = "") -> None:
        if name in self:
            return
        if not any(self.header):
            first = abbreviate([cells[0] for cells in self.cells], 8) if self.rows else ""
            raise self.error(
                f"the table has no header, and starts with {quoted(first)}. Name its columns in order, as in "
                f"{self.section} columns = [{_EXAMPLE_COLUMNS[self.section]}]"
            )
        raise self.error(
            f'no column for "{name}" among {abbreviate(list(map(quoted, filter(None, self.header))), 12)}. '
            f'Name it with {self.section} columns = {{ {name} = "its header" }}{otherwise}'
        )

    def unit_error(self, names: Sequence[str], spellings: Sequence[Sequence[str]], why: str) -> InputError:
        """Ask for the unit of the columns `names`. Each of `spellings` offers those names in one unit."""
        return self.error(f"{why}. {self.how_to_give_units(names, spellings)}")

    def how_to_give_units(self, names: Sequence[str], spellings: Sequence[Sequence[str]]) -> str:
        keys = [self.toml_reference(self.found[name].index) for name in names]
        pairs = [", ".join(f"{a} = {b}" for a, b in zip(choice, keys, strict=True)) for choice in spellings]
        return f"State the unit with {self.section} columns = " + " or ".join(f"{{ {p} }}" for p in pairs)

    def note_columns(self) -> None:
        used = {found.index for found in self.found.values()}
        parts = [
            name if found.native else f"{name} from {self.label(found.index)}"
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
