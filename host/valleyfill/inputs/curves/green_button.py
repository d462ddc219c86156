"""Reads Green Button XML: an Atom feed of meter data in the ESPI schema, whose entries link each other."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from valleyfill.arrays import Floats
from valleyfill.errors import InputError
from valleyfill.inputs.curves.readings import Readings
from valleyfill.inputs.input_file import InputFile
from valleyfill.inputs.settings import YEARS
from valleyfill.wording import counted

_WATTS, _WATT_HOURS = "38", "72"  # codes for `uom`
_SIGNS = {"0": 1, "1": 1, "4": 1, "19": -1}  # by `flowDirection`: not stated, delivered, net, and exported
_NET = "4"
_REGISTERS = ("1", "2", "3", "9")  # values of `accumulationBehaviour` that mean a running total


@dataclass(frozen=True)
class _MeterSeries:
    meter: str
    direction: str
    readings: Readings


def read_green_button(text: str, file: InputFile) -> list[Readings]:
    """Return the series of readings, in kW, that add up to the electric load."""
    try:
        feed = fromstring(re.sub(r"^\s*<\?xml\s.*?\?>", "", text, count=1, flags=re.DOTALL))
    except (ParseError, DefusedXmlException) as error:
        raise InputError(f"this is not valid XML: {error}", file.path) from None
    blocks: dict[str, list[Element]] = defaultdict(list)  # by the link of their MeterReading
    for entry in feed.findall(".//{*}entry") or [feed]:
        owner = re.split("/IntervalBlock", (_links(entry, "up") + _links(entry, "self") + [""])[0])[0]
        blocks[owner] += entry.findall(".//{*}IntervalReading")
    found = [_read_series(feed, owner, elements, file.path) for owner, elements in blocks.items() if elements]
    if not found:
        raise InputError("this XML holds no Green Button interval readings", file.path)
    chosen = _finest_series([series for series in found if series])
    if not chosen:
        raise InputError("none of its readings is of electricity for each interval, in W or Wh", file.path)
    count = counted(sum(len(readings.values) for readings in chosen), "reading")
    several = f", the sum of {len(chosen)} of its {len(found)} series" if len(found) > 1 else ""
    file.note(f"Green Button XML; {count}{several}")
    return chosen


def _links(entry: Element, relation: str) -> list[str]:
    links = entry.findall("{*}link")
    return [link.get("href", "").rstrip("/") for link in links if link.get("rel") == relation]


def _reading_type(feed: Element, owner: str, path: Path) -> Element:
    entries = feed.findall(".//{*}entry")
    related = {
        link for entry in entries if owner in _links(entry, "self") for link in _links(entry, "related")
    }
    linked = [entry for entry in entries if related.intersection(_links(entry, "self"))]
    types = [kind for entry in linked for kind in entry.findall(".//{*}ReadingType")]
    types = types or feed.findall(".//{*}ReadingType")
    if len(types) != 1:
        raise InputError("the unit is not known, since the readings are not linked to one ReadingType", path)
    return types[0]


def _field(element: Element, name: str, default: str = "") -> str:
    return (element.findtext(f".//{{*}}{name}") or "").strip() or default


def _read_series(feed: Element, owner: str, elements: list[Element], path: Path) -> _MeterSeries | None:
    kind = _reading_type(feed, owner, path)
    unit, direction = _field(kind, "uom"), _field(kind, "flowDirection", "1")
    electric = _field(kind, "commodity", "1") in ("0", "1", "2") and unit in (_WATTS, _WATT_HOURS)
    if not electric or direction not in _SIGNS:
        return None
    start_s, values = _numbers(elements, "start", "", path), _numbers(elements, "value", "nan", path)
    length_s = _numbers(elements, "duration", _field(kind, "intervalLength"), path)
    power = _numbers([kind], "powerOfTenMultiplier", "0", path)[0]
    years = 1970 + start_s / (365.25 * 86_400)
    if not ((years >= YEARS.start) & (years < YEARS.stop) & (length_s >= 1)).all() or not abs(power) <= 12:
        raise InputError("a reading has an impossible start, duration or multiplier", path)
    only_rises = len(values) > 2 and (np.diff(values) > 0).all()
    if only_rises and _field(kind, "accumulationBehaviour") in _REGISTERS:
        return None
    kw = _SIGNS[direction] * values * 10.0**power / 1000 * (3600 / length_s if unit == _WATT_HOURS else 1)
    readings = Readings(start_s, kw, float(np.median(length_s)))
    return _MeterSeries(owner.split("/MeterReading")[0], direction, readings)


def _numbers(elements: list[Element], name: str, default: str, path: Path) -> Floats:
    try:
        values = np.array([float(_field(element, name, default)) for element in elements])
    except ValueError:
        values = np.array([np.inf])
    if (np.abs(values) > 1e15).any():
        raise InputError(f"a reading's <{name}> is missing or is not a number", path)
    return values


def _finest_series(found: list[_MeterSeries]) -> list[Readings]:
    """Keep the series with the shortest step for each meter and direction. The others repeat its energy."""
    finest = {
        (series.meter, series.direction): series.readings
        for series in sorted(found, key=lambda series: -(series.readings.step_s or 0))
    }
    return [
        readings
        for (meter, direction), readings in finest.items()
        if direction == _NET or (meter, _NET) not in finest
    ]
