"""From what a clock showed to when that was, across the changes to and from summer time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from valleyfill.arrays import Bools, Floats
from valleyfill.inputs.remarks import quoted
from valleyfill.inputs.settings import DatedFileSettings, fixed_offset
from valleyfill.inputs.tables.columns import Column, words
from valleyfill.inputs.tables.table import Table
from valleyfill.inputs.tables.times import ZONE_HOURS, Stamps, own_offsets_s
from valleyfill.problem.horizon import Horizon

_QUARTER_HOUR_S = 900  # clocks change on one, everywhere
_MOST_ZONES = 100  # a column with more holds something else
ZONE = Column("timezone", "timezone tz starttimezone")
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
    """Seconds since the epoch. The two differ only in the hours that a change doubles or skips."""

    first_s: Floats  # [row] by the offset before the change
    second_s: Floats  # [row] by the offset after it

    @property
    def doubled(self) -> Bools:
        return self.first_s < self.second_s

    @property
    def skipped(self) -> Bools:
        return self.first_s > self.second_s


def localize(wall_s: Floats, zone: tzinfo, stated_offset_s: Floats | None = None) -> Instants:
    """A stated offset, where it is not NaN, goes before the zone."""
    offsets_s = np.full((len(wall_s), 2), np.nan)
    if stated_offset_s is not None:
        offsets_s[:] = stated_offset_s[:, None]
    local = np.isfinite(wall_s) & np.isnan(offsets_s[:, 0])
    quarters, which = np.unique(wall_s[local] // _QUARTER_HOUR_S, return_inverse=True)
    epoch = datetime(1970, 1, 1, tzinfo=zone)
    clocks = [epoch + timedelta(seconds=_QUARTER_HOUR_S * quarter) for quarter in quarters.tolist()]
    offsets = [(clock.utcoffset(), clock.replace(fold=1).utcoffset()) for clock in clocks]
    seconds = [offset.total_seconds() if offset else 0 for pair in offsets for offset in pair]
    offsets_s[local] = np.reshape(seconds, (-1, 2))[which]
    return Instants(wall_s - offsets_s[:, 0], wall_s - offsets_s[:, 1])


def zone_of(table: Table, columns: Sequence[int], settings: DatedFileSettings, horizon: Horizon) -> tzinfo:
    """The zone of those times in the columns that have no offset."""
    if settings.timezone:
        return settings.timezone
    for index in columns:
        named = set(words(table.header[index]))
        if named & {"utc", "gmt"} and not named & {"bst", "local"}:
            offset = re.search(r"[+-]\d[\d:]*", table.header[index])
            return (offset and fixed_offset(offset[0])) or UTC
    listed = set(table.text("timezone")) - {""}
    if len(listed) == 1 and isinstance(zone := _zone_named(min(listed)), ZoneInfo):
        return zone
    _warn_of_other_zones(table, columns, horizon)
    return horizon.zone


def _warn_of_other_zones(table: Table, columns: Sequence[int], horizon: Horizon) -> None:
    """A header's EST may mean the one offset or the whole zone, so it is not acted on."""
    start = horizon.time(0)
    for index in columns:
        for zone in sorted({_ZONES_IN_HEADERS.get(word, "") for word in words(table.header[index])} - {""}):
            if start.astimezone(ZoneInfo(zone)).time() != start.time():
                table.warn(
                    f"{table.label(index)} is read in the horizon's zone, {horizon.zone}. For the zone "
                    f'that it names, set {table.section} timezone = "{zone}"'
                )


def _zone_named(text: str) -> tzinfo | None:
    if text.upper() in ZONE_HOURS:
        return timezone(timedelta(hours=ZONE_HOURS[text.upper()]))
    try:
        return fixed_offset(text) or ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        return None


def in_listed_zones(
    table: Table, name: str, stamps: Stamps, zone: tzinfo, settings: DatedFileSettings
) -> Stamps:
    """With the offsets that a column of zones gives to those stamps that have none of their own."""
    if name not in table or settings.timezone:
        return stamps
    cells, offset_s = np.array(table.text(name)), stamps.offset_s.copy()
    lacking = np.isnan(offset_s) & np.isfinite(stamps.day)
    own = own_offsets_s(zone)
    for text in sorted(set(cells[lacking].tolist()) - {"", str(zone)})[:_MOST_ZONES]:
        rows = lacking & (cells == text)
        wall_s = stamps.wall_s[rows]
        if text in own:
            # Some exports say MDT all year. It is believed only if it is always in season.
            local, stated_s = localize(wall_s, zone), wall_s - own[text]
            if ((stated_s == local.first_s) | (stated_s == local.second_s)).all():
                offset_s[rows] = own[text]
                continue
        elif named := _zone_named(text):
            offset_s[rows] = wall_s - localize(wall_s, named).first_s
            continue
        table.warn(
            f"times whose {table.label_of(name)} is {quoted(text)} are read in {zone}. "
            f"{table.section} timezone names another"
        )
    return replace(stamps, offset_s=offset_s)


def shown(instant_s: float, zone: tzinfo) -> str:
    """An instant for a message, on the local clock."""
    return datetime.fromtimestamp(instant_s, zone).strftime("%Y-%m-%d %H:%M")
