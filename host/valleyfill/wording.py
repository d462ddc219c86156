"""Counts and lists, as messages to the user spell them."""

from collections.abc import Sequence


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("s") else "s")


def abbreviate(items: Sequence[object], most: int = 5, between: str = ", ") -> str:
    """The first few items, and how many more there are."""
    shown = between.join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"
