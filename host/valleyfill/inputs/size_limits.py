"""The largest input that is accepted. Each limit is well above real use, and is checked before the work."""

from pathlib import Path

from valleyfill.errors import InputError

MAX_FILE_BYTES = 128 * 2**20  # for one file; a workbook must also fit once it is unpacked
MAX_SCENARIO_BYTES = 2**20
MAX_ROWS = 1_000_000  # in one table
MAX_TABLE_CELLS = 20_000_000  # a table's rows times its columns
MAX_NODES = 200_000
MAX_STAYS = 500_000  # within the horizon
MAX_SLOTS = 105_408  # a year of 5-minute slots
MAX_DAYS = 366
MAX_PLAN_SLOTS = 2_016  # a week of them; a plan holds all its slots at once, and a run only a window
MAX_PLAN_DAYS = 31
MAX_CELLS = 50_000_000  # nodes or chargers times slots, and in a plan stays times slots


def refuse_above(limit: int, count: int, what: str, path: Path) -> None:
    if count > limit:
        raise InputError(f"too large: {count:,} {what}, and the limit is {limit:,}", path)
