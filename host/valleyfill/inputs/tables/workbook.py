"""Reads an xlsx workbook's cells as text."""

import io
import unicodedata
import warnings
import zipfile
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

import openpyxl

from valleyfill.errors import InputError
from valleyfill.inputs.size_limits import MAX_FILE_BYTES, MAX_TABLE_CELLS, refuse_above
from valleyfill.inputs.tables.numbers import StoredNumber

_LAST_SECOND = datetime.fromisoformat("9999-12-31 23:59:59")
_UNCALCULATED = "a formula that was never calculated"
_Book = dict[str, dict[int, list[Any]]]  # the values of each row, by sheet name and row number


def read_workbook(data: bytes, path: Path) -> dict[str, dict[int, list[str]]]:
    """Return the cells of the rows that are not empty, by sheet name and row number. Skip hidden sheets."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(part.file_size for part in archive.infolist())
            refuse_above(MAX_FILE_BYTES, unpacked, "bytes once unpacked", path)
            parts = [name for name in archive.namelist() if "worksheets/" in name]
            has_formulas = any(b"</f>" in archive.read(name) for name in parts)
        values = _values(data, path, calculated=True)
        if has_formulas:
            _mark_uncalculated(values, _values(data, path, calculated=False))
    except InputError:
        raise
    except Exception as error:  # on a damaged file, openpyxl can raise any kind of exception
        raise InputError(f"this is not a readable xlsx workbook ({error})", path) from error
    return {
        name: {number: list(map(_text, row)) for number, row in rows.items() if any(map(_filled, row))}
        for name, rows in values.items()
    }


def _values(data: bytes, path: Path, *, calculated: bool) -> _Book:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl warns about styles and extensions, which are not used
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=calculated)
        sheets: _Book = {}
        sheet: Any
        for sheet in book.worksheets:
            if sheet.sheet_state != "visible":
                continue
            sheet.reset_dimensions()  # some programs state a wrong size, which would cut the table short
            rows = sheets[sheet.title] = {}
            cells = 0
            for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
                cells += len(row) + 1
                refuse_above(MAX_TABLE_CELLS, cells, "cells or more", path)
                if row:
                    rows[number] = list(row)
        return sheets


def _mark_uncalculated(values: _Book, formulas: _Book) -> None:
    """A workbook saved by a script has formulas without results. They must not be taken for empty cells."""
    cells = [
        (values[name][number], column)
        for name, rows in formulas.items()
        for number, row in rows.items()
        for column, formula in enumerate(row)
        if isinstance(formula, str) and formula.startswith("=")
    ]
    if all(row[column] is None for row, column in cells):
        for row, column in cells:
            row[column] = _UNCALCULATED


def _filled(value: object) -> bool:
    return value is not None and bool(str(value).strip())


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(repr(value).removesuffix(".0"))
    # Times are stored as fractions of a day, so that 19:00 may come back as 18:59:59.997.
    if isinstance(value, datetime):
        return (min(value, _LAST_SECOND) + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(value, time):
        value = timedelta(0, value.second, value.microsecond, hours=value.hour, minutes=value.minute)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return unicodedata.normalize("NFC", str(value))
