"""Parses dates and times as people and systems write them."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, tzinfo
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.inputs.settings import YEARS
from valleyfill.inputs.tables.table import Table
from valleyfill.wording import quoted

DAY_S = 86_400
_MONTHS = (
    "jan january januar janvier enero",
    "feb february februar fevrier febrero",
    "mar march marz mrz mars marzo",
    "apr april avril abril",
    "may mai mayo",
    "jun june juni juin junio",
    "jul july juli juillet julio",
    "aug august aout agosto",
    "sep sept september septembre septiembre",
    "oct october okt oktober octobre octubre",
    "nov november novembre noviembre",
    "dec december dez dezember des desember decembre diciembre",
)
_EPOCH_DAY = date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH_DAY = 25_569  # 1970-01-01, as a spreadsheet's serial number
ZONE_HOURS = {
    "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2,
    "EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8,
    "PDT": -7, "AEST": 10, "AEDT": 11,
}  # fmt: skip
_TIMESTAMP = re.compile(
    r"""(?:(?P<date>.*?)(?:[\s_,]+(?:at\s)?|(?<=\d)T))?
    (?P<hour>\d\d?)(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?=\s?[ap]\.?m))
    \s?(?:(?P<meridiem>[ap])\.?m\.?)?
    \s?\(?(?P<zone>[a-z]{1,4})?\s?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?\)?""",
    re.IGNORECASE | re.VERBOSE | re.ASCII,
)
# Substitutions that turn other spellings into one that _TIMESTAMP matches.
_RESPELLINGS = tuple(
    (re.compile(pattern, re.ASCII), replacement)
    for pattern, replacement in (
        (r"([+-]\d\d:?\d\d) ?[(\[].*[)\]]$", r"\1"),  # 22:30 GMT+0100 (CET)
        (r"^(?:1899-12-3[01]|1900-01-01)[ T]", ""),  # a time alone, on a spreadsheet's first day
        (r"^(\d{4})(\d\d)(\d\d)[ _]", r"\1-\2-\3 "),  # 20260115 22:30
        (r"^(\d{4})[^ -~] ?(\d\d?)[^ -~] ?(\d\d?)[^ -~] ?", r"\1-\2-\3 "),  # East Asian dates
        (r"^([-/.\d]{8,10})[ _](\d\d)-?(\d\d)-?(\d\d)$", r"\1 \2:\3:\4"),  # 2026-01-15_22-30-00
        (r"^([-/.\d]{8,10})[ _](\d\d)-?(\d\d)$", r"\1 \2:\3"),  # 2026-01-15 2230
        (r"(?<=\d )(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3"),  # 22.30.00
        (r"(?<=\d )(\d\d?)\.(\d\d)$", r"\1:\2"),  # 22.30
        (r"^([^:]*) (\d\d:\d\d:\d\d(?: \S+)?) (\d{4})$", r"\1 \3 \2"),  # Jan 15 22:30:00 2026
        (r"^(\d\d?:[\d:]+(?: ?[AaPp][Mm])?),? (\d+[-/.]\d+[-/.]\d+)$", r"\2 \1"),  # 22:30 15/01/2026
        (r"^([^: ]{5,}\d)(?: - |-|(?<=\d{4}):)(\d\d:\d\d)", r"\1 \2"),  # 15/01/2026-22:30, 15JAN2026:22:30
    )
)
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?", re.ASCII)
_YEAR_LAST = re.compile(r"(?<![\d./-])(\d\d?)([-/.]) ?(\d\d?)\2 ?(?:\d{4}|\d\d)(?!\d)", re.ASCII)


class _Timestamp(NamedTuple):
    day: float = np.nan
    clock_s: float = np.nan
    offset_s: float = np.nan


@dataclass(frozen=True)
class Timestamps:
    """The parts of each cell's date and time. A part that the cell does not give is NaN."""

    day: Floats  # [row] days since 1970-01-01
    clock_s: Floats  # [row] the time of day that the clock shows; 24:00 is 86,400
    offset_s: Floats  # [row] how far the clock is ahead of UTC

    @property
    def wall_s(self) -> Floats:
        """[row] The wall-clock time, as seconds since 1970 with no offset. A date alone means midnight."""
        return self.day * DAY_S + np.nan_to_num(self.clock_s)


class TimeReader:
    """Reads a table's date and time columns, which must all have the day and month in the same order."""

    def __init__(self, table: Table, names: Sequence[str], date_order: str | None, zone: tzinfo) -> None:
        self._table = table
        self._order = date_order or _find_order(table, [table.text(name) for name in names])
        self._offsets_s = {name: 3600.0 * hours for name, hours in ZONE_HOURS.items()}
        self._offsets_s |= zone_abbreviations(zone)  # CST, for one, differs between Chicago and Shanghai

    def read(self, name: str, cells: Sequence[str] | None = None) -> Timestamps:
        """Read a required column, or `cells` in its place. Rows with an empty or unreadable cell are bad."""
        self._table.flag_empty(name)
        cells = cells or self._table.text(name)
        parsed = {cell: self._parse(cell) for cell in dict.fromkeys(cells)}
        parts = np.fromiter(chain.from_iterable(parsed[cell] for cell in cells), dtype=np.float64)
        day, clock_s, offset_s = parts.reshape(-1, 3).T
        index = self._table.found[name].index
        self._table.flag_unparsed(index, np.isnan(day) & np.isnan(clock_s), "not a possible date or time")
        return Timestamps(day, clock_s, offset_s)

    def _parse(self, cell: str) -> _Timestamp:
        if len(cell) > 100:
            return _Timestamp()
        if cell[4:5] == "-" and cell[13:14] == ":":
            try:
                return _from_datetime(datetime.fromisoformat(cell))
            except ValueError:
                pass  # 24:00 and zone names are left to the general pattern
        try:
            return self._parse_any_format(cell)
        except (ValueError, OverflowError):
            return _Timestamp()

    def _parse_any_format(self, cell: str) -> _Timestamp:
        text = " ".join(unicodedata.normalize("NFKC", cell).split())
        if re.fullmatch(r"\d+([.,]\d+)?(E\+?\d+)?|\d{8}T\d{4,6}Z?", text, re.ASCII):
            return _from_number(text)
        for pattern, replacement in _RESPELLINGS:
            text = pattern.sub(replacement, text).strip()
        if not (match := _TIMESTAMP.fullmatch(text)):
            return _Timestamp(_parse_date(text, self._order))
        day = _parse_date(match["date"], self._order) if match["date"] else np.nan
        return _Timestamp(day, _clock_s(match), self._stated_offset_s(match))

    def _stated_offset_s(self, match: re.Match[str]) -> float:
        name = (match["zone"] or "").upper()
        if match["sign"]:
            size_s = 3600 * int(match["hours"]) + 60 * int(match["minutes"] or 0)
            if size_s > 14 * 3600 or name not in ("", "UTC", "GMT"):
                raise ValueError
            return -size_s if match["sign"] == "-" else size_s
        if name in ("", "DST", "UHR"):  # ERCOT's DST marks the repeated hour, as the row order also does
            return np.nan
        if name not in self._offsets_s:
            raise ValueError
        return self._offsets_s[name]


def zone_abbreviations(zone: tzinfo) -> dict[str, float]:
    """Map a zone's abbreviations for winter and summer time to their offsets."""
    seasons = [datetime(2025, month, 1, tzinfo=zone) for month in (1, 7)]
    return {str(season.tzname()): _offset_s(season) for season in seasons}


def _offset_s(moment: datetime) -> float:
    offset = moment.utcoffset()
    return np.nan if offset is None else offset.total_seconds()


def _from_datetime(moment: datetime) -> _Timestamp:
    clock_s = 3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6
    return _Timestamp(_days_since_1970(moment), clock_s, _offset_s(moment))


def _days_since_1970(day: date) -> int:
    if day.year not in YEARS:
        raise ValueError
    return day.toordinal() - _EPOCH_DAY


def _from_number(text: str) -> _Timestamp:
    """Parse 20260115 or 202601151900, a spreadsheet's serial number, or epoch seconds or milliseconds."""
    if compact := re.fullmatch(r"((?:19[89]|2[01]\d)\d{5})T?(\d{4}(?:\d\d)?Z?)?", text):
        stamp = _from_datetime(datetime.fromisoformat("T".join(filter(None, compact.groups()))))
        return stamp if compact[2] else _Timestamp(stamp.day)
    number = float(text.replace(",", "."))
    if "E" in text:  # a spreadsheet has rounded a long number to scientific notation, losing its last digits
        raise ValueError
    if number < 1e5:
        seconds, offset_s = round((number - _SPREADSHEET_EPOCH_DAY) * DAY_S, 0), np.nan
    else:
        seconds, offset_s = number / 1000 if number > 1e11 else number, 0
    day, clock_s = divmod(seconds, DAY_S)
    return _Timestamp(_days_since_1970(date.fromordinal(int(day) + _EPOCH_DAY)), clock_s, offset_s)


def _clock_s(match: re.Match[str]) -> float:
    hour, minute = int(match["hour"]), int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if match["meridiem"]:
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + (12 if match["meridiem"].lower() == "p" else 0)
    clock_s = 3600 * hour + 60 * minute + second
    if minute > 59 or second >= 61 or clock_s > DAY_S:
        raise ValueError
    return clock_s


@lru_cache(maxsize=8192)
def _parse_date(text: str, order: str) -> int:
    """Parse a complete date into days since 1970. General parsers would fill in missing parts from today."""
    if numeric := _NUMERIC_DATE.fullmatch(re.sub(r"^[^\W\d]{2,10}\.?,? ", "", text)):
        order = "ymd" if len(numeric[1]) > 2 else order
        parts = dict(zip(order, numeric.group(1, 3, 4), strict=True))
        year, month, day = parts["y"], int(parts["m"]), parts["d"]
    else:
        # Take the last month name, because a weekday comes first, and Tuesday is "mar" in Spanish.
        months = list(filter(None, map(month_of, re.findall(r"[^\W\d_]+", text))))
        day, year = re.findall(r"\d+", text)
        day, year = (year, day) if len(day) == 4 or order == "ymd" else (day, year)
        month = months[-1] if months else 0
    if len(year) not in (2, 4):
        raise ValueError
    return _days_since_1970(date(int(year) + (2000 if len(year) == 2 else 0), month, int(day)))


def month_of(word: str) -> int | None:
    plain = unicodedata.normalize("NFKD", word).encode("ascii", "ignore").decode().lower()
    return next((month for month, names in enumerate(_MONTHS, 1) if plain in names.split()), None)


def _find_order(table: Table, columns: Sequence[list[str]]) -> str:
    """Decide whether the day or the month comes first, from the file's own dates alone."""
    cells = [cell for column in columns for cell in dict.fromkeys(column) if cell[4:5] != "-"]
    dates = [match for cell in cells if (match := _YEAR_LAST.search(cell[:80]))]
    order_matters = [match for match in dates if int(match[1]) != int(match[3])]
    day_first = sum(int(match[1]) > 12 >= int(match[3]) for match in order_matters)
    month_first = sum(int(match[3]) > 12 >= int(match[1]) for match in order_matters)
    if not order_matters:
        return "dmy"
    # A few dates in the other order are typos, and become bad rows. Dates with points have the day first.
    if day_first > 5 * month_first or (not month_first and all(match[2] == "." for match in order_matters)):
        table.note("dates have the day first")
        return "dmy"
    if month_first > 5 * day_first:
        table.note("dates have the month first")
        return "mdy"
    example = order_matters[0].string
    row = min(column.index(example) for column in columns if example in column)
    cause = (
        f"{quoted(order_matters[0][0])} is ambiguous: no date shows whether the day or the month comes first"
    )
    raise table.error(
        ("some dates have the day first, and some the month" if day_first else cause)
        + f'. Set {table.section} date_order = "dmy" or "mdy"',
        row,
    )
