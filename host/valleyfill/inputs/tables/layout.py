"""Finds a table's header and data rows in a sheet that may also hold titles, comments and totals."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from valleyfill.inputs.tables.columns import normalize
from valleyfill.inputs.tables.numbers import is_number
from valleyfill.inputs.tables.sheets import Sheet

TIME_LIKE = re.compile(r"\d:\d\d|\d[-/.]\d\d?[-/.]\d|\d[ -][^\W\d]{3,9}[ -]\d\d|[^\W\d]{3} \d\d?, \d{4}")

_SEARCHED_ROWS = 60
_TOTAL = re.compile(r"(grand)?(totals?|totale|totalt|totaal|sum|summe|somme|gesamt)")
_UNIT = re.compile(r"|[kmg]?(wh?|va?|var|a|ohms?)(per)?(km|mi|kft|m)?|pu|percent|k?m|ft|mi|h|min|s")


@dataclass(frozen=True)
class TableLayout:
    header: list[str]  # empty if there is no header
    groups: dict[int, str]  # by column, the row above the header, which may name groups of columns
    units: dict[int, str]  # by column, the row below the header, if it holds units
    data_start: int  # index of the first row of data
    known_names: int  # how many of the header's names the reader recognizes


def find_layout(sheet: Sheet, count_known: Callable[[Sequence[str]], int]) -> TableLayout:
    """The header is the row with the most known names. If none has two, it is the row above the data."""
    top = [[cell.strip() for cell in row] for row in sheet.cells[:_SEARCHED_ROWS]]
    scores = [count_known(row) for row in top]
    if max(scores, default=0) >= 2:
        at = scores.index(max(scores))
    else:
        at = _first_data_row(top) - 1
        if at > 0 and _holds_units(top[at]) and len(top[at - 1]) >= len(top[at]):
            at -= 1
        if at < 0 or (at + 1 < len(top) and _filled(top[at]) < _filled(top[at + 1]) / 2):
            return TableLayout([], {}, {}, at + 1, 0)
    groups = dict(enumerate(top[at - 1])) if at else {}
    units = dict(enumerate(top[at + 1])) if at + 1 < len(top) and _holds_units(top[at + 1]) else {}
    return TableLayout(top[at], groups, units, at + 1 + bool(units), scores[at])


def _first_data_row(top: list[list[str]]) -> int:
    """Find the first mostly filled row that starts with a number, or that has a time and a number."""
    usual = Counter(map(_filled, top[len(top) // 2 :])).most_common(1)[0][0] if top else 0
    for index, row in enumerate(top):
        times = [column for column, cell in enumerate(row) if TIME_LIKE.search(cell[:100])]
        numbers = sum(map(is_number, row))
        if _filled(row) > usual / 2 and (is_number(row[0]) or (times and numbers)):
            # The rows above are data too if they have a time but no value.
            while times and index and _same_format(top[index - 1], row, times[0]):
                index -= 1
            return index
    # Otherwise look for a row that starts with names, such as "A,B,0.1,0.2".
    return next((i for i, row in enumerate(top) if sum(map(is_number, row)) >= max(usual / 2, 1)), 1)


def _same_format(row: list[str], other: list[str], column: int) -> bool:
    return len(row) > column and re.sub(r"\d+", "0", row[column]) == re.sub(r"\d+", "0", other[column])


def _filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))


def _holds_units(row: Sequence[str]) -> bool:
    return all(_UNIT.fullmatch(normalize(cell)) or ":mm" in cell.lower() for cell in row)


def data_rows(sheet: Sheet, layout: TableLayout, width: int) -> list[int]:
    """List the indices of the data rows, leaving out comments, repeated headers and a last row of totals."""
    header = sheet.cells[layout.data_start - 1 - bool(layout.units)] if layout.header else None
    data = []
    for index, row in enumerate(sheet.cells[layout.data_start :], layout.data_start):
        comment = row[0].startswith("#") and (row[0].startswith("# ") or _filled(row) <= width / 2)
        if not (comment or row == header or row == ["```"]):
            data.append(index)
    return data[:-1] if data and _is_total(sheet.cells[data[-1]]) else data


def _is_total(row: Sequence[str]) -> bool:
    label, *rest = [cell for cell in row if cell.strip()] or [""]
    return bool(_TOTAL.fullmatch(normalize(label))) and all(map(is_number, rest))
