"""The columns that a reader looks for, and the many ways in which a header may spell them."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

POWER = {"kw": 1.0, "w": 1e-3, "mw": 1e3, "gw": 1e6}
ENERGY = {"kwh": 1.0, "wh": 1e-3, "mwh": 1e3, "gwh": 1e6}
FRACTION = {"pu": 1.0, "percent": 0.01}


@dataclass(frozen=True)
class HeaderMatch:
    rank: tuple[bool, int, int]  # lower is better: having a unit, then an earlier name, then an earlier unit
    unit: str | None


@dataclass(frozen=True)
class Column:
    """A header matches if it is one of the synonyms, alone or with one of the units before or after it."""

    name: str  # the column's name in valleyfill's own format
    synonyms: str  # separated by spaces, the best first; one that ends in + matches only with a unit
    units: Mapping[str, float] = field(default_factory=dict)  # the factor from each unit to that of `name`
    optional: bool = False  # a plan can be made without it, so a misspelt header gets a warning
    cell_test: Callable[[str], object] | None = None  # prefer a matching column whose cells mostly pass this

    @cached_property
    def _spellings(self) -> dict[str, HeaderMatch]:
        spellings: dict[str, HeaderMatch] = {}
        for order, synonym in enumerate(self.synonyms.split()):
            bare = synonym.removesuffix("+")
            for place, unit in enumerate(self.units):
                for spelling in (bare + unit, unit + bare, f"{bare}in{unit}"):
                    spellings.setdefault(spelling, HeaderMatch((False, order, place), unit))
            if bare == synonym:
                spellings.setdefault(bare, HeaderMatch((True, order, 0), None))
        return spellings

    def match(self, header: str) -> HeaderMatch | None:
        found = self._spellings.get(normalize(header))
        if found or self.units:  # a quantity's brackets are not ignored: they may hold an unknown unit
            return found
        return self._spellings.get(normalize(re.sub(r"[(\[\uff08].*", "", header)))

    def unit_in(self, header: str) -> str | None:
        return match.unit if (match := self.match(header)) else None


def words(header: str) -> list[str]:
    """Split a header into lower-case words: "Start_timeUTC" gives start, time and utc."""
    plain = unicodedata.normalize("NFKD", header.replace("%", " percent "))
    plain = "".join(letter for letter in plain if not unicodedata.combining(letter))
    plain = re.sub(r"(?i)(?<![a-z])([kmg]?w)h ?/ ?h(?![a-z])", r"\1", plain)  # MWh/h is a power
    plain = re.sub(r"(?i)(?<![a-z])([kmg]w)[ .*\xb7-]h(?![a-z])", r"\1h", plain)  # kW-h is an energy
    plain = re.sub(r"(?i)(?<![a-z])[kmg]?(wh?|var?)(?![a-z])", lambda unit: f" {unit[0].lower()} ", plain)
    plain = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=UTC|GMT)(?=[A-Z])", " ", plain)
    return re.findall(r"[^\W_]+", plain.casefold().replace("\u03c9", "ohm"))


@lru_cache(maxsize=4096)
def normalize(header: str) -> str:
    """Remove letter case, accents, spaces and punctuation, so that headers can be compared."""
    return "".join(words(header[:200]))
