"""The largest input that is accepted. Each limit is well above real use, and is checked before the work."""

from pathlib import Path

from valleyfill.errors import InputError

MAX_FILE_BYTES = 128 * 2**20  # for one file; a workbook must also fit once it is unpacked
MAX_SCENARIO_BYTES = 2**20
MAX_ROWS = 1_000_000  # in one table
MAX_TABLE_CELLS = 20_000_000  # a table's rows times its columns
MAX_NODES = 200_000
MAX_STAYS = 500_000  # within the horizon
MAX_SLOTS = 2_016  # a week of 5-minute slots
MAX_DAYS = 31
MAX_CELLS = 50_000_000  # stays times slots, and nodes times slots: the size of the planner's arrays


def refuse_above(limit: int, count: int, what: str, path: Path) -> None:
    if count > limit:
        raise InputError(f"too large: {count:,} {what}, and the limit is {limit:,}", path)
