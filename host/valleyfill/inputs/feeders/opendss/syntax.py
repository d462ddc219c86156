"""Splits an OpenDSS script into lines and parameters, as the engine does."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from valleyfill.errors import InputError

_QUOTES = ('""', "''", "[]", "()", "{}")
_BARE = r"(?:[^ \t,=!/]|/(?!/))*"
_QUOTED = "|".join(rf"\{left}([^\{right}]*)\{right}?" for left, right in map(tuple, _QUOTES))
_TOKEN = re.compile(rf"[ \t]*(?:{_QUOTED}|({_BARE}))[ \t]*([,=]?)")


@dataclass(frozen=True)
class DssParameter:
    """`name=value`, or a value by position, with an empty name."""

    name: str
    value: str
    quoted: bool = False  # the engine works out a quoted number as reverse Polish

    def __str__(self) -> str:
        """Spelled so that the engine reads back exactly this one parameter."""
        prefix = f"{self.name}=" if self.name else ""
        if not self.quoted and re.fullmatch(rf"""(?!["'\[({{]){_BARE}""", self.value):
            return prefix + self.value
        for left, right in map(tuple, _QUOTES):
            if right not in self.value:
                return prefix + left + self.value + right
        raise InputError(f"the value {self.value} holds every kind of quote")


def statements(text: str) -> Iterator[tuple[int, list[DssParameter]]]:
    """The parameters of each line that is not empty or a comment, with its row."""
    in_comment = False
    for row, line in enumerate(re.split(r"\r\n|\r|\n", text), start=1):
        line = line.strip(" \t\x1a")  # DOS editors end a file with Ctrl-Z
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif found := split_line("~ " + line[1:] if line.startswith("~") else line):
            yield row, found


def split_line(line: str) -> list[DssParameter]:
    """Up to the first comment or empty value, where the engine stops reading too."""
    found: list[DssParameter] = []
    name = ""
    for match in _TOKEN.finditer(line):
        *quoted, bare, delimiter = match.groups()
        value = next(text for text in (*quoted, bare) if text is not None)
        if not value:
            break
        if delimiter == "=" and not name:
            name = value
        else:
            found.append(DssParameter(name, value, quoted=bare is None))
            name = ""
    return found


def expand_abbreviation(word: str, names: Sequence[str]) -> str | None:
    """The name that a word stands for: itself, or else the first that begins with it. All lower case."""
    word = word.lower()
    return word if word in names else next((name for name in names if name.startswith(word)), None)
