"""From a file and what the scenario says of it, to a table with its columns found."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import zip_longest
from pathlib import Path

from valleyfill.errors import InputError, did_you_mean
from valleyfill.inputs.limits import MAX_TABLE_CELLS, refuse_above
from valleyfill.inputs.remarks import Remarks, quoted, some_rows
from valleyfill.inputs.settings import FileSettings
from valleyfill.inputs.tables.columns import Column, best_matches, squash
from valleyfill.inputs.tables.layout import Layout, body, find_layout
from valleyfill.inputs.tables.numbers import Stored
from valleyfill.inputs.tables.sheets import Sheet, read_sheets
from valleyfill.inputs.tables.table import ABSENT, Found, Table
from valleyfill.wording import abbreviate, counted


@dataclass(frozen=True)
class Source:
    """A file as the scenario names it."""

    folder: Path  # of the scenario
    section: str  # "[fleet]"
    settings: FileSettings
    remarks: Remarks

    @property
    def path(self) -> Path:
        return self.folder / self.settings.file


def read_table(source: Source, columns: Sequence[Column]) -> Table:
    sheet, layout = _choose_sheet(source, columns)
    table = _cut_out(source, sheet, layout)
    _keep_rows_where(table)
    table.found = _find_columns(table, columns)
    _warn_of_misspellings(table, columns)
    return table


def _choose_sheet(source: Source, columns: Sequence[Column]) -> tuple[Sheet, Layout]:
    """Of a workbook's sheets, the first that has the most columns that we know."""
    mapped = source.settings.columns.values() if isinstance(source.settings.columns, dict) else ()
    named = {squash(name) for name in mapped if isinstance(name, str)}

    def recognize(row: Sequence[str]) -> int:
        names = [cell for cell in row[:200] if cell[:1].isalpha() or squash(cell)[:1].isalpha()]
        known = sum(any(map(column.match, names)) for column in columns)
        return known + len(named.intersection(map(squash, names)))

    sheets = [sheet for sheet in read_sheets(source.path, source.settings) if sheet.cells]
    if not sheets:
        raise InputError("the file is empty", source.path)
    choices = [(sheet, find_layout(sheet, recognize)) for sheet in sheets]
    most = max(layout.recognized for _, layout in choices)
    alike = [(sheet, layout) for sheet, layout in choices if layout.recognized == most]
    if most < 2:
        return max(choices, key=lambda choice: len(choice[0].cells))
    if len(alike) > 1:
        forms = abbreviate([sheet.form for sheet, _ in alike])
        source.remarks.warn(source.path, f"read the first of {forms}; {source.section} sheet names another")
    return alike[0]


def _cut_out(source: Source, sheet: Sheet, layout: Layout) -> Table:
    listed = source.settings.columns
    header = list(listed) if isinstance(listed, tuple) else layout.header
    data, others = body(sheet, layout, len(header))
    records = [sheet.cells[index] for index in data]
    refuse_above(MAX_TABLE_CELLS, len(records) * max(map(len, [header, *records])), "cells", source.path)
    cells = [_stripped(column) for column in zip_longest(*records, fillvalue="")]
    width = len(header) if header else len(cells)
    cells += [[""] * len(records) for _ in range(width - len(cells))]
    header = header + [""] * (len(cells) - len(header))
    rows = [sheet.rows[index] for index in data]
    table = Table(
        source.path, source.section, source.settings, source.remarks, sheet, layout, header, cells, rows, {}
    )
    if sheet.delimiter and len(cells) > width:
        _flag_long_rows(table, records, width)

    start = f", from row {rows[0]}" if rows and layout.first != 1 else ""
    table.note(f"{sheet.form}; {counted(len(rows), 'row')}{start}")
    if others:
        table.note(f"left out as a comment, total or header: {some_rows([sheet.rows[i] for i in others])}")
    if sheet.guessed_encoding:
        table.warn(
            f"not UTF-8, so read as {sheet.guessed_encoding}; if names look wrong, "
            f"set {source.section} encoding"
        )
    return table


def _stripped(cells: Sequence[str]) -> list[str]:
    return [cell if type(cell) is Stored else cell.strip() for cell in cells]


def _flag_long_rows(table: Table, records: list[list[str]], width: int) -> None:
    """A stray separator, such as a decimal comma, moves every cell after it into the wrong column."""
    usual = Counter(map(len, records)).most_common(1)[0][0]
    last_may_be_empty = "" in table.cells[width - 1]
    for row, record in enumerate(records):
        spills = any(cell.strip() for cell in record[width:])
        if spills or (len(record) > max(usual, width) and last_may_be_empty and record[width - 1].strip()):
            hint = ": is there a decimal comma without quotes?" if table.sheet.delimiter == "," else ""
            table.faults[row] = f"it has {len(record)} cells for {width} columns{hint}"


def _keep_rows_where(table: Table) -> None:
    for name, wanted in table.settings.where.items():
        index = _position(table, name, "where")
        kept = [row for row, cell in enumerate(table.cells[index]) if cell == str(wanted)]
        if not kept:
            values = abbreviate([quoted(value) for value in dict.fromkeys(table.cells[index])])
            raise table.error(
                f'{table.section} where: {table.label(index)} is never "{wanted}", but {values}'
            )
        table.faults = {new: table.faults[old] for new, old in enumerate(kept) if old in table.faults}
        table.cells = [[cells[row] for row in kept] for cells in table.cells]
        table.rows = [table.rows[row] for row in kept]
        table.note(f'kept the {counted(len(kept), "row")} where {table.label(index)} is "{wanted}"')


def _position(table: Table, name: str | int, key: str) -> int:
    """Where the column lies that the scenario calls by its header or its number."""
    if isinstance(name, int):
        if not 1 <= name <= len(table.header):
            raise table.error(f"{table.section} {key}: the columns are 1 to {len(table.header)}, not {name}")
        return name - 1
    places = [i for i, header in enumerate(table.header) if header == name]
    places = places or [i for i, header in enumerate(table.header) if squash(header) == squash(name)]
    if len(places) > 1:
        raise table.error(f'{table.section} {key}: several columns are called "{name}"; give its number')
    if not places:
        raise table.error(f'{table.section} {key}: no column "{name}"{did_you_mean(name, table.header)}')
    return places[0]


def _find_columns(table: Table, columns: Sequence[Column]) -> dict[str, Found]:
    found = _mapped_columns(table, columns)
    for column in columns:
        taken = {other.index for other in found.values()}
        free = ["" if index in taken else name for index, name in enumerate(table.header)]
        if column.name in found:
            continue
        suited = [name if _suits(column, name, table.cells[i]) else "" for i, name in enumerate(free)]
        matches = best_matches(column, suited) or best_matches(column, free)
        if len(matches) > 1:
            numbers = " or ".join(f"{{ {column.name} = {index + 1} }}" for index in matches)
            raise table.error(
                f"{len(matches)} columns are called {table.label(min(matches))}. "
                f"Choose one with {table.section} columns = {numbers}"
            )
        for index, match in matches.items():
            ours = squash(table.header[index]) == squash(column.name)
            found[column.name] = Found(column, index, _unit(table, column, index, match.unit), ours)
    return {column.name: found[column.name] for column in columns if column.name in found}


def _suits(column: Column, name: str, cells: Sequence[str]) -> bool:
    if column.suits is None or not column.match(name):
        return False
    sample = cells[:: len(cells) // 200 + 1]
    return sum(cell not in ABSENT and bool(column.suits(cell)) for cell in sample) > len(sample) / 2


def _mapped_columns(table: Table, columns: Sequence[Column]) -> dict[str, Found]:
    """The scenario's name for a column is read like a header, so that `energy_wh` also gives the unit."""
    found = {}
    mapping = table.settings.columns if isinstance(table.settings.columns, dict) else {}
    for ours, theirs in mapping.items():
        column = next((c for c in columns if c.name == ours), None)
        column = column or next((c for c in columns if c.match(ours)), None)
        if column is None:
            names = [column.name for column in columns]
            hint = did_you_mean(ours, names) or f"; the names are {', '.join(names)}"
            raise table.error(f'{table.section} columns: unknown name "{ours}"{hint}')
        index = _position(table, theirs, "columns")
        said, shown = (
            match.unit if match else None for match in map(column.match, (ours, table.header[index]))
        )
        unit = said or _unit(table, column, index, shown)
        if said and shown and column.units[said] != column.units[shown]:
            table.warn(f"{table.label(index)} is read in {said}, since the scenario calls it {ours}")
        found[column.name] = Found(column, index, unit, mapped=True)
    return found


def _unit(table: Table, column: Column, index: int, in_header: str | None) -> str | None:
    below = squash("".join(table.layout.units[index : index + 1])) if column.units else ""
    if below and (below not in column.units or column.units[below] != column.units[in_header or below]):
        raise table.error(f"the unit {quoted(table.layout.units[index])} does not suit {table.label(index)}")
    return in_header or below or None


def _warn_of_misspellings(table: Table, columns: Sequence[Column]) -> None:
    """An optional column under a name that is nearly right would otherwise be dropped unnoticed."""
    lacking = {
        squash(column.name): column.name for column in columns if column.optional and column.name not in table
    }
    used = {found.index for found in table.found.values()}
    for index, name in enumerate(table.header[:200]):
        if index not in used and (near := get_close_matches(squash(name), lacking, 1, 0.82)):
            table.warn(f'{table.label(index)} is not used (did you mean "{lacking[near[0]]}"?)')
