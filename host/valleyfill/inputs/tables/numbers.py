"""Parses numbers as people write them: with either decimal mark, thousands marks, or a unit."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from valleyfill.arrays import Floats

LARGEST = 1e12  # no real quantity comes near this, and products of such numbers stay finite

# A pattern for each decimal mark. Thousands marks cannot be mixed, or 4 837,659 could be read as millions.
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}([{group} '\u2019])\d{{3}}(?:\1\d{{3}})*)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, group in ((".", ","), (",", "."))
}
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_UNIT = re.compile(r"(.*\d)\s*([^\W\d]+|%)")


class StoredNumber(str):
    """A cell that a workbook or JSON file stores as a number. Its decimal mark is always a point."""


def split_unit(cell: str) -> tuple[str, str]:
    """Split "7.4 kW" into "7.4" and "kW". Typographic digits, spaces and signs become plain ones."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    match = _UNIT.fullmatch(cell) if len(cell) < 50 else None
    return (match[1], match[2]) if match else (cell, "")


def parse_number(text: str, mark: str) -> float:
    """Parse with `mark` as the decimal mark. The result is NaN if the text is not such a number."""
    if isinstance(text, StoredNumber):
        return float(text)
    if not _PATTERNS[mark].fullmatch(text):
        return np.nan
    return float(re.sub(rf"[^\deE+{mark}-]", "", text).replace(",", "."))


def is_number(cell: str) -> bool:
    text = split_unit(cell.strip())[0]
    return any(pattern.fullmatch(text) for pattern in _PATTERNS.values())


def is_ambiguous(text: str) -> bool:
    """Whether the text is like 1,234, whose mark could be a decimal mark or a thousands mark."""
    return not isinstance(text, StoredNumber) and bool(_AMBIGUOUS.fullmatch(text))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Collect the decimal marks of the cells that can be read in only one way."""
    marks: set[str] = set()
    for cell in set(cells):
        if ("," in cell or "." in cell) and not isinstance(cell, StoredNumber):
            text = split_unit(cell)[0]
            fitting = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
            marks.update(fitting if len(fitting) == 1 else ())
    return marks


def straddles_a_thousand(cells: Sequence[str]) -> bool:
    """Whether a column has values like 987 and 1.023, which are close only if the mark is for thousands."""
    whole = {cell for cell in cells if re.fullmatch(r"[1-9]\d\d", cell)}
    marked = {cell for cell in cells if is_ambiguous(cell) and cell[1] in ".,"}
    return bool(whole and marked) and set(cells) <= whole | marked | {"", "0"}


def parse_plain_column(cells: Sequence[str]) -> Floats | None:
    """The fast path. It returns None unless every cell is empty or a number as Python would write it."""
    if re.search(r"[^\d.eE+-]", "".join(cells), re.ASCII):
        return None
    try:
        values = np.array([float(cell) if cell else np.nan for cell in cells], dtype=np.float64)
    except ValueError:
        return None
    return None if (np.abs(values) > LARGEST).any() else values
