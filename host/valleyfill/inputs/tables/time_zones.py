"""Finds a table's time zone, and converts wall-clock times to instants across summer-time changes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from valleyfill.arrays import Bools, Floats
from valleyfill.inputs.settings import DatedFileSettings, fixed_offset
from valleyfill.inputs.tables.columns import Column, words
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.tables.timestamps import ZONE_HOURS, Timestamps, zone_abbreviations
from valleyfill.problem.horizon import Horizon
from valleyfill.wording import quoted

_QUARTER_HOUR_S = 900  # in every zone, the clocks change on a quarter hour
_MAX_ZONES = 100  # a column with more different values is not one of time zones
ZONE_COLUMN = Column("timezone", "timezone tz starttimezone")
_ZONES_IN_HEADERS = {
    word: zone
    for names, zone in (
        ("ept est edt", "America/New_York"),
        ("cpt cst cdt", "America/Chicago"),
        ("mpt mst mdt", "America/Denver"),
        ("ppt pst pdt", "America/Los_Angeles"),
        ("bst", "Europe/London"),
        ("cet cest mez mesz", "Europe/Berlin"),
        ("eet eest", "Europe/Helsinki"),
        ("aest", "Australia/Brisbane"),
    )
    for word in names.split()
}


@dataclass(frozen=True)
class Instants:
    """Seconds since the epoch. The two differ only in an hour that a clock change repeats or skips."""

    first_s: Floats  # [row] using the offset before the change
    second_s: Floats  # [row] using the offset after it

    @property
    def repeated(self) -> Bools:
        return self.first_s < self.second_s

    @property
    def skipped(self) -> Bools:
        return self.first_s > self.second_s


def localize(wall_s: Floats, zone: tzinfo, stated_offset_s: Floats | float = np.nan) -> Instants:
    """Convert wall-clock times in `zone` to instants. A stated offset that is not NaN overrides the zone."""
    offsets_s = np.full((len(wall_s), 2), np.reshape(stated_offset_s, (-1, 1)))
    local = np.isfinite(wall_s) & np.isnan(offsets_s[:, 0])
    quarters, which = np.unique(wall_s[local] // _QUARTER_HOUR_S, return_inverse=True)
    epoch = datetime(1970, 1, 1, tzinfo=zone)
    clocks = [epoch + timedelta(seconds=_QUARTER_HOUR_S * quarter) for quarter in quarters.tolist()]
    offsets = [(clock.utcoffset(), clock.replace(fold=1).utcoffset()) for clock in clocks]
    seconds = [offset.total_seconds() if offset else 0 for pair in offsets for offset in pair]
    offsets_s[local] = np.reshape(seconds, (-1, 2))[which]
    return Instants(wall_s - offsets_s[:, 0], wall_s - offsets_s[:, 1])


def find_zone(table: Table, names: Sequence[str], settings: DatedFileSettings, horizon: Horizon) -> tzinfo:
    """Choose the zone of the columns `names`. It applies to the times that have no offset of their own."""
    if settings.timezone:
        return settings.timezone
    for header in map(table.header_of, names):
        named = set(words(header))
        if named & {"utc", "gmt"} and not named & {"bst", "local"}:
            offset = re.search(r"[+-]\d[\d:]*", header)
            return (offset and fixed_offset(offset[0])) or UTC
    listed = set(table.text("timezone")) - {""}
    if len(listed) == 1 and isinstance(zone := _zone_named(min(listed)), ZoneInfo):
        return zone
    # EST in a header may mean a fixed offset or the zone with its summer time, so it only gets a warning.
    start = horizon.time(0)
    for name in names:
        for other in sorted({_ZONES_IN_HEADERS.get(word, "") for word in words(table.header_of(name))}):
            if other and start.astimezone(ZoneInfo(other)).time() != start.time():
                table.warn(
                    f"{table.label_of(name)} is read in the horizon's zone, {horizon.zone}. For the zone "
                    f'that it names, set {table.section} timezone = "{other}"'
                )
    return horizon.zone


def _zone_named(text: str) -> tzinfo | None:
    if text.upper() in ZONE_HOURS:
        return timezone(timedelta(hours=ZONE_HOURS[text.upper()]))
    try:
        return fixed_offset(text) or ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        return None


def apply_zone_column(table: Table, name: str, stamps: Timestamps, zone: tzinfo) -> Timestamps:
    """Give each timestamp that has no offset the offset of its row's zone, from the column `name`."""
    if name not in table:
        return stamps
    cells, offset_s = np.array(table.text(name)), stamps.offset_s.copy()
    no_offset = np.isnan(offset_s) & np.isfinite(stamps.day)
    abbreviations = zone_abbreviations(zone)
    for text in sorted(set(cells[no_offset].tolist()) - {"", str(zone)})[:_MAX_ZONES]:
        rows = no_offset & (cells == text)
        wall_s = stamps.wall_s[rows]
        if text in abbreviations:
            # Some exports say MDT all year. An abbreviation is used only if it is right for all its dates.
            local, stated_s = localize(wall_s, zone), wall_s - abbreviations[text]
            if ((stated_s == local.first_s) | (stated_s == local.second_s)).all():
                offset_s[rows] = abbreviations[text]
                continue
        elif named := _zone_named(text):
            offset_s[rows] = wall_s - localize(wall_s, named).first_s
            continue
        table.warn(
            f"times whose {table.label_of(name)} is {quoted(text)} are read in {zone}. "
            f"For another zone, set {table.section} timezone"
        )
    return replace(stamps, offset_s=offset_s)
