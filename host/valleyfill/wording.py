"""How messages to the user spell counts, lists, times and the user's own text."""

from collections.abc import Sequence
from datetime import datetime, tzinfo


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("s") else "s")


def abbreviate(items: Sequence[object], most: int = 5, between: str = ", ") -> str:
    """List the first few items, and say how many more there are."""
    shown = between.join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def row_list(rows: Sequence[int]) -> str:
    return ("row " if len(rows) == 1 else "rows ") + abbreviate(rows)


def quoted(text: str) -> str:
    """Quote a user's text, shortened to 60 characters and with control characters escaped."""
    shown = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text[:60])
    return f'"{shown}..."' if len(text) > 60 else f'"{shown}"'


def format_time(epoch_s: float, zone: tzinfo) -> str:
    return datetime.fromtimestamp(epoch_s, zone).strftime("%Y-%m-%d %H:%M")
