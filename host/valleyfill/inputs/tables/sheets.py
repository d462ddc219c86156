"""Reads a file as rows of text, whether it holds delimited text, a workbook or JSON records."""

import csv
import io
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from valleyfill.errors import InputError, did_you_mean
from valleyfill.inputs.input_file import InputFile
from valleyfill.inputs.size_limits import MAX_ROWS, MAX_TABLE_CELLS, refuse_above
from valleyfill.inputs.tables.numbers import StoredNumber
from valleyfill.inputs.text import decode, read_bytes

_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_SEPARATOR = re.compile(r'[;\t|"]|(?<!\d),(?! )|,(?! ?\d)')  # not the commas of 1,5 or of Jan 15, 2026
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Sheet:
    cells: list[list[str]]  # [row][column] without the empty rows; cells may still have spaces around them
    rows: list[int]  # [row] the row's number in an editor or a spreadsheet
    form: str  # the format as `check` describes it, such as "text separated by commas"
    delimiter: str = ""


def read_sheets(file: InputFile) -> list[Sheet]:
    """The file's content decides its format, because file names often mislead."""
    data = read_bytes(file.path)
    if data.startswith(b"PK\x03\x04"):
        return _workbook_sheets(data, file.path, file.settings.sheet)
    if data.startswith(_OLD_WORKBOOK):
        raise InputError("this is an old or a locked Excel workbook: save it as .xlsx or CSV", file.path)
    text, guess = decode(data, file.path, file.settings.encoding)
    if guess:
        file.warn(f"not UTF-8, so read as {guess}; if names look wrong, set {file.section} encoding")
    if re.match(r'\s*(\{\s*["}]|\[\s*[{\]])', text):
        return [_json_sheet(text, file.path)]
    return [_delimited_sheet(text, file.path)]


def _workbook_sheets(data: bytes, path: Path, wanted: str | None) -> list[Sheet]:
    from valleyfill.inputs.tables.workbook import read_workbook

    book = read_workbook(data, path)
    if wanted is not None and wanted not in book:
        hint = did_you_mean(wanted, book) or f"; it has {', '.join(book)}"
        raise InputError(f'the workbook has no sheet "{wanted}"{hint}', path)
    return [
        Sheet(list(rows.values()), list(rows), f'sheet "{name}"')
        for name, rows in book.items()
        if wanted in (None, name)
    ]


def _delimited_sheet(text: str, path: Path) -> Sheet:
    lines = max(text.count("\n"), text.count("\r"))
    refuse_above(MAX_ROWS, lines - 1, "rows", path)
    excel_hint = re.match(r'"?sep=([,;\t|])', text)
    delimiter = excel_hint[1] if excel_hint else _find_delimiter(text[:50_000])
    if delimiter == " ":
        text = "\n".join(" ".join(line.split()) for line in text.splitlines())
    refuse_above(MAX_TABLE_CELLS, text.count(delimiter), "cells", path)
    cells, rows = [], []
    for row, values in _records(text, delimiter, path):
        if values and (values[0].strip() or "".join(values).strip()) and not (excel_hint and row == 1):
            cells.append(values)
            rows.append(row)
    return Sheet(cells, rows, f"text separated by {_DELIMITERS.get(delimiter, 'spaces')}", delimiter)


def _records(text: str, delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    row, width = 1, 2
    try:
        for values in reader:
            # A cell may hold a line break. If it holds whole rows, a quotation mark was left open.
            if reader.line_num > row and any(
                "\n" in cell.replace("\r", "\n") and cell.count(delimiter) >= max(width - 1, 2)
                for cell in values
            ):
                raise csv.Error
            yield row, values
            row, width = reader.line_num + 1, len(values) or width
    except csv.Error:
        raise InputError("a quotation mark is not closed, or a cell is far too long", path, row) from None


def _find_delimiter(sample: str) -> str:
    """Maximize the cells with no other separator in them. A count of columns is misled by decimal commas."""
    lines = [line[:2000] for line in sample.splitlines()[:100]]

    def clean_cells(delimiter: str) -> int:
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        cells = [cell for row in rows if len(row) > 1 for cell in row]
        return sum(not _SEPARATOR.search(cell.strip()) for cell in cells)

    best = max(_DELIMITERS, key=clean_cells)
    if clean_cells(best):
        return best
    return " " if any(re.fullmatch(r"\s*(\S+ +)+-?[\d.]+\s*", line) for line in lines[-3:]) else ","


def _json_sheet(text: str, path: Path) -> Sheet:
    """The records may be a list, the longest list in an object, or one object on each line."""
    document = _parse_json(text, path)
    lists = document.values() if isinstance(document, dict) else [document]
    tables = [x for x in lists if isinstance(x, list) and all(isinstance(record, dict) for record in x)]
    if not tables:
        raise InputError("this JSON file holds no list of records", path)
    records = max(tables, key=len)
    refuse_above(MAX_ROWS, len(records), "records", path)
    names = list(dict.fromkeys(name for record in records for name in record))
    refuse_above(MAX_TABLE_CELLS, len(records) * len(names), "cells", path)
    cells = [names, *([_json_cell(record.get(name)) for name in names] for record in records)]
    return Sheet(cells if names else [], list(range(len(cells))), "JSON records, counted as rows from 1")


def _parse_json(text: str, path: Path) -> object:
    decoder = json.JSONDecoder(parse_float=StoredNumber, parse_int=StoredNumber, parse_constant=str)
    try:
        try:
            return decoder.decode(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            return decoder.decode("[" + re.sub(r"\}(\s*\n\s*)\{", r"},\1{", text) + "]")
    except json.JSONDecodeError as error:
        cause = "it is cut short" if error.pos >= len(text.rstrip()) else error.msg
        raise InputError(f"this is not valid JSON: {cause}", path, error.lineno) from None
    except RecursionError:
        raise InputError("this JSON is nested too deeply", path) from None


def _json_cell(value: object) -> str:
    return value if isinstance(value, str) else str(value) if isinstance(value, bool) else ""
