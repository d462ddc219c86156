"""Reads a file as a table, and finds the columns that the caller looks for."""

from collections import Counter
from collections.abc import Sequence
from difflib import get_close_matches
from itertools import zip_longest

from valleyfill.errors import InputError, did_you_mean
from valleyfill.inputs.input_file import InputFile
from valleyfill.inputs.size_limits import MAX_TABLE_CELLS, refuse_above
from valleyfill.inputs.tables.columns import Column, normalize
from valleyfill.inputs.tables.layout import TableLayout, data_rows, find_layout
from valleyfill.inputs.tables.numbers import StoredNumber
from valleyfill.inputs.tables.sheets import Sheet, read_sheets
from valleyfill.inputs.tables.table import ABSENT, FoundColumn, Table
from valleyfill.wording import abbreviate, counted, quoted, row_list


def read_table(file: InputFile, columns: Sequence[Column]) -> Table:
    table = _extract_table(file, *_choose_sheet(file, columns))
    _keep_rows_where(table)
    table.found = _find_columns(table, columns)
    _warn_of_misspellings(table, columns)
    return table


def _choose_sheet(file: InputFile, columns: Sequence[Column]) -> tuple[Sheet, TableLayout]:
    """Choose the first sheet with the most known columns. If none has two, choose the longest."""
    mapped = file.settings.columns.values() if isinstance(file.settings.columns, dict) else ()
    named = {normalize(name) for name in mapped if isinstance(name, str)}

    def count_known(row: Sequence[str]) -> int:
        names = [cell for cell in row[:200] if cell[:1].isalpha() or normalize(cell)[:1].isalpha()]
        known = sum(any(map(column.match, names)) for column in columns)
        return known + len(named.intersection(map(normalize, names)))

    choices = [(sheet, find_layout(sheet, count_known)) for sheet in read_sheets(file) if sheet.cells]
    if not choices:
        raise InputError("the file is empty", file.path)
    most = max(layout.known_names for _, layout in choices)
    if most < 2:
        return max(choices, key=lambda choice: len(choice[0].cells))
    best = [(sheet, layout) for sheet, layout in choices if layout.known_names == most]
    if len(best) > 1:
        forms = abbreviate([sheet.form for sheet, _ in best])
        file.warn(f"read the first of {forms}; to read another, set {file.section} sheet")
    return best[0]


def _extract_table(file: InputFile, sheet: Sheet, layout: TableLayout) -> Table:
    names = file.settings.columns if isinstance(file.settings.columns, tuple) else layout.header
    data = data_rows(sheet, layout, len(names))
    records, rows = [sheet.cells[index] for index in data], [sheet.rows[index] for index in data]
    refuse_above(MAX_TABLE_CELLS, len(records) * max(map(len, [names, *records])), "cells", file.path)
    header, cells = [], []
    for name, *column in zip_longest(names, *records, fillvalue=""):
        header.append(name)
        cells.append([cell if type(cell) is StoredNumber else cell.strip() for cell in column])
    table = Table(file.folder, file.section, file.settings, file.remarks, sheet, layout, header, cells, rows)
    if sheet.delimiter and 0 < len(names) < len(header):
        _flag_long_rows(table, records, len(names))

    start = f", from row {rows[0]}" if rows and layout.data_start != 1 else ""
    table.note(f"{sheet.form}; {counted(len(rows), 'row')}{start}")
    if left_out := sorted(set(sheet.rows[layout.data_start :]).difference(rows)):
        table.note(f"left out as a comment, total or header: {row_list(left_out)}")
    return table


def _flag_long_rows(table: Table, records: list[list[str]], width: int) -> None:
    """A stray separator, such as a decimal comma, moves every cell after it into the wrong column."""
    usual = Counter(map(len, records)).most_common(1)[0][0]
    last_may_be_empty = "" in table.cells[width - 1]
    for row, record in enumerate(records):
        overflows = any(cell.strip() for cell in record[width:])
        if overflows or (len(record) > max(usual, width) and last_may_be_empty and record[width - 1].strip()):
            hint = ": is there a decimal comma without quotes?" if table.sheet.delimiter == "," else ""
            table.bad_rows[row] = f"it has {len(record)} cells for {width} columns{hint}"


def _keep_rows_where(table: Table) -> None:
    for name, wanted in table.settings.where.items():
        index = _column_index(table, name, "where")
        kept = [row for row, cell in enumerate(table.cells[index]) if cell == str(wanted)]
        if not kept:
            values = abbreviate([quoted(value) for value in dict.fromkeys(table.cells[index])])
            raise table.error(
                f'{table.section} where: {table.label(index)} is never "{wanted}", but {values}'
            )
        table.select_rows(kept)
        table.note(f'kept the {counted(len(kept), "row")} where {table.label(index)} is "{wanted}"')


def _column_index(table: Table, name: str | int, key: str) -> int:
    """Find the column that the scenario's `key` refers to, by its header or by its number from 1."""
    if isinstance(name, int):
        if not 1 <= name <= len(table.header):
            raise table.error(f"{table.section} {key}: the columns are 1 to {len(table.header)}, not {name}")
        return name - 1
    places = [i for i, header in enumerate(table.header) if header == name]
    places = places or [i for i, header in enumerate(table.header) if normalize(header) == normalize(name)]
    if len(places) > 1:
        raise table.error(f'{table.section} {key}: several columns are called "{name}"; give its number')
    if not places:
        raise table.error(f'{table.section} {key}: no column "{name}"{did_you_mean(name, table.header)}')
    return places[0]


def _find_columns(table: Table, columns: Sequence[Column]) -> dict[str, FoundColumn]:
    found = _mapped_columns(table, columns)
    for column in columns:
        taken = {other.index for other in found.values()}
        each = enumerate(map(column.match, table.header))
        matches = {index: match for index, match in each if match and index not in taken}
        if column.name in found or not matches:
            continue
        preferred = [index for index in matches if _passes_cell_test(column, table.cells[index])] or matches
        best_rank = min(matches[index].rank for index in preferred)
        index, *ties = (index for index in preferred if matches[index].rank == best_rank)
        if ties:
            numbers = " or ".join(f"{{ {column.name} = {i + 1} }}" for i in (index, *ties))
            raise table.error(
                f"{len(ties) + 1} columns are called {table.label(index)}. "
                f"Choose one with {table.section} columns = {numbers}"
            )
        unit = _unit(table, column, index, matches[index].unit)
        native = normalize(table.header[index]) == normalize(column.name)
        found[column.name] = FoundColumn(index, unit, column.units, native)
    return {column.name: found[column.name] for column in columns if column.name in found}


def _passes_cell_test(column: Column, cells: Sequence[str]) -> bool:
    sample = cells[:: len(cells) // 200 + 1]
    passing = [cell for cell in sample if column.cell_test and cell not in ABSENT and column.cell_test(cell)]
    return len(passing) > len(sample) / 2


def _mapped_columns(table: Table, columns: Sequence[Column]) -> dict[str, FoundColumn]:
    """Apply the scenario's `columns` key. Its names are read like headers, so `energy_wh` gives a unit."""
    found = {}
    mapping = table.settings.columns if isinstance(table.settings.columns, dict) else {}
    for name, reference in mapping.items():
        column = next((c for c in columns if c.name == name), None)
        column = column or next((c for c in columns if c.match(name)), None)
        if column is None:
            names = [column.name for column in columns]
            hint = did_you_mean(name, names) or f"; the names are {', '.join(names)}"
            raise table.error(f'{table.section} columns: unknown name "{name}"{hint}')
        index = _column_index(table, reference, "columns")
        stated, in_header = column.unit_in(name), column.unit_in(table.header[index])
        unit = stated or _unit(table, column, index, in_header)
        if stated and in_header and column.units[stated] != column.units[in_header]:
            table.warn(f"{table.label(index)} is read in {stated}, since the scenario calls it {name}")
        found[column.name] = FoundColumn(index, unit, column.units, mapped=True)
    return found


def _unit(table: Table, column: Column, index: int, in_header: str | None) -> str | None:
    below = normalize(table.layout.units.get(index, "")) if column.units else ""
    if below and (below not in column.units or column.units[below] != column.units[in_header or below]):
        raise table.error(f"the unit {quoted(table.layout.units[index])} does not suit {table.label(index)}")
    return in_header or below or None


def _warn_of_misspellings(table: Table, columns: Sequence[Column]) -> None:
    """Without this warning, an optional column with a misspelt header would be ignored silently."""
    missing = {normalize(c.name): c.name for c in columns if c.optional and c.name not in table}
    used = {found.index for found in table.found.values()}
    for index, name in enumerate(table.header[:200]):
        if index not in used and (near := get_close_matches(normalize(name), missing, 1, 0.82)):
            table.warn(f'{table.label(index)} is not used (did you mean "{missing[near[0]]}"?)')
