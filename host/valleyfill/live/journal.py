"""What a run must not forget. It includes each car's arrival and need, so it is as private as the fleet file.

Nothing here is a running sum. A meter's record replaces the one before, so none is ever counted twice.
"""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from valleyfill.errors import InputError
from valleyfill.live.database import Database, Row
from valleyfill.problem.horizon import Horizon

FILE = "journal.sqlite"
_APPLICATION = 0x76664A4C

# Times are seconds since the epoch. A night here is a window, and `night_s` is its start. Each BLOB is a
# little-endian float64 for each slot.
_VERSION_1 = (
    "CREATE TABLE run (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE nights (night_s INTEGER PRIMARY KEY, progress TEXT NOT NULL)",
    "CREATE TABLE baselines (night_s INTEGER PRIMARY KEY, buses TEXT, factor_and_bus_kw BLOB)",
    """CREATE TABLE allowances (night_s INTEGER, id TEXT, lease_slots INTEGER, fallback_kw REAL, kw BLOB,
       PRIMARY KEY (night_s, id))""",
    """CREATE TABLE meters (night_s INTEGER, id TEXT, read_s REAL, outside_kwh REAL, unmet_kwh REAL, kw BLOB,
       PRIMARY KEY (night_s, id))""",
    """CREATE TABLE stays (night_s INTEGER, id TEXT, arrival_s REAL, departure_s REAL, need_kwh REAL,
       max_kw REAL, trouble TEXT, PRIMARY KEY (night_s, id, arrival_s))""",
)
_VERSION_2 = (
    "ALTER TABLE stays ADD COLUMN request_kwh REAL",
    "ALTER TABLE stays ADD COLUMN leave_s REAL",
    "ALTER TABLE stays ADD COLUMN offered_kw REAL",
    "ALTER TABLE stays ADD COLUMN until_full INTEGER DEFAULT 0",
    "ALTER TABLE stays ADD COLUMN is_full INTEGER DEFAULT 0",
    """CREATE TABLE incidents (night_s INTEGER, id TEXT, cause TEXT, from_s REAL, to_s REAL,
       PRIMARY KEY (night_s, id, cause, from_s))""",
    # A power holds until the charger's next row, or until the last poll. NULL means that no poll saw it.
    """CREATE TABLE draws (night_s INTEGER, id TEXT, time_s REAL, kw REAL,
       PRIMARY KEY (night_s, id, time_s)) WITHOUT ROWID""",
    "CREATE TABLE last_polls (night_s INTEGER PRIMARY KEY, time_s REAL)",
    "CREATE TABLE earlier_baselines (night_s INTEGER PRIMARY KEY, buses TEXT, factor_and_bus_kw BLOB)",
    "CREATE TABLE rehearsals (night_s INTEGER PRIMARY KEY, truth TEXT NOT NULL)",
)
_VERSION_3 = (
    "ALTER TABLE nights ADD COLUMN slots INTEGER",
    """UPDATE nights SET slots = coalesce(
       (SELECT length(kw) / 8 FROM allowances WHERE allowances.night_s = nights.night_s),
       (SELECT json_extract(value, '$[2]') FROM run WHERE key = 'horizon'))""",
    "ALTER TABLE stays ADD COLUMN earlier_kwh REAL DEFAULT 0",
    # A record is final once it was read after its board had gone on to a later window.
    "ALTER TABLE meters ADD COLUMN is_final INTEGER DEFAULT 1",
    """UPDATE meters SET is_final = 0
       WHERE night_s IN (SELECT night_s FROM nights ORDER BY night_s DESC LIMIT 2)""",
    "CREATE INDEX open_meters ON meters (night_s) WHERE NOT is_final",
    "DROP TABLE earlier_baselines",
    # The tables of live/metering/ go by `time_s`, and belong to no window. Their loads are for each phase.
    "CREATE TABLE other_load (time_s REAL PRIMARY KEY, watched_s REAL, forecast_mean_and_peak_kw BLOB)",
    "CREATE TABLE load_stretches (time_s REAL PRIMARY KEY, to_s REAL, l1_kw REAL, l2_kw REAL, l3_kw REAL)",
    """CREATE TABLE source_failures (time_s REAL, source TEXT, to_s REAL, reason TEXT,
       PRIMARY KEY (time_s, source))""",
    "CREATE TABLE operator_limits (time_s REAL PRIMARY KEY, kw REAL, caps_feeder INTEGER)",  # NULL lifts it
    "CREATE TABLE cuts (time_s REAL PRIMARY KEY, chargers INTEGER, stopped INTEGER)",
)
_MIGRATIONS = (_VERSION_1, _VERSION_2, _VERSION_3)  # each leads from the version before it
VERSION = len(_MIGRATIONS)


class StoredWindow(NamedTuple):
    window: Horizon
    progress: dict[str, Any]

    @property
    def key(self) -> int:
        return round(self.window.start_s)


def another_run(folder: Path, difference: str) -> InputError:
    return InputError(
        f"this folder holds another run, which differs in its {difference}. "
        "Choose another --out, or delete the folder to start afresh",
        folder,
    )


@contextmanager
def open_journal(folder: Path, *, durable: bool) -> Iterator["Journal"]:
    """Locks the folder for one coordinator, until the block or its process ends."""
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / "journal.lock", timeout=0))
        except Timeout:
            raise InputError("another valleyfill run is using this folder. Stop it first", folder) from None
        yield Journal(stack.enter_context(closing(Database(folder / FILE))), durable)


class Journal:
    def __init__(self, database: Database, durable: bool) -> None:
        self._database = database
        [(application,)] = database.select("PRAGMA application_id")
        [(version,)] = database.select("PRAGMA user_version")
        new = not list(database.select("SELECT name FROM sqlite_master"))
        if not new and application != _APPLICATION:
            raise InputError("this is not a valleyfill journal. Choose another --out", database.path)
        if version > VERSION:
            cause = (
                f"this journal has version {version}, and this valleyfill reads up to {VERSION}: upgrade it"
            )
            raise InputError(cause, database.path)
        database.prepare_to_write(durable=durable)
        if missing := _MIGRATIONS[0 if new else version :]:
            with database.transaction() as connection:
                marks = f"PRAGMA application_id = {_APPLICATION}", f"PRAGMA user_version = {VERSION}"
                for statement in chain(*missing, marks):
                    connection.execute(statement)

    def bind(self, identity: Mapping[str, Any], buses: Mapping[str, str]) -> None:
        """Refuse a journal that has another `identity`. Chargers may join, but not leave or move."""
        if not list(self._database.select("SELECT 1 FROM nights LIMIT 1")):  # a failed start binds nothing
            with self._database.transaction() as connection:
                connection.execute("DELETE FROM run")
        known = {key: json.loads(value) for key, value in self._database.select("SELECT * FROM run")}
        differing = [key for key, value in identity.items() if known.get(key, value) != value]
        if not known.get("chargers", {}).items() <= buses.items():
            differing.append("chargers")
        if differing:
            raise another_run(self._database.path.parent, differing[0])
        entries = {**identity, "chargers": buses}
        self.write("run", [(key, json.dumps(value)) for key, value in entries.items()])

    def windows(self, like: Horizon, from_s: float, to_s: float) -> list[StoredWindow]:
        """Those that overlap this time, in order. They have the zone and the length of slot of `like`."""
        return self._windows(
            like, "night_s < ? AND night_s + ? * slots > ?", to_s, like.slot_s, from_s + 1e-3
        )

    def last_window(self, like: Horizon, before_s: float = math.inf) -> StoredWindow | None:
        """The last that begins before this time."""
        found = self._windows(like, "night_s = (SELECT max(night_s) FROM nights WHERE night_s < ?)", before_s)
        return found[0] if found else None

    def closed_windows(self, like: Horizon) -> list[StoredWindow]:
        """Those in which a run came to its end."""
        return self._windows(like, "json_extract(progress, '$.closed')")

    def open_meters(self, before_s: float) -> list[Row]:
        """The window's start and the charger's id, for each earlier meter record that is not final."""
        query = "SELECT night_s, id FROM meters WHERE NOT is_final AND night_s < ?"
        return list(self._database.select(query, before_s))

    def _windows(self, like: Horizon, condition: str, *values: float) -> list[StoredWindow]:
        rows = self._database.select(f"SELECT * FROM nights WHERE {condition} ORDER BY night_s", *values)
        return [
            StoredWindow(replace(like, start_s=float(night_s), slots=slots), json.loads(progress))
            for night_s, progress, slots in rows
        ]

    def read(self, table: str, night_s: int) -> list[Row]:
        """One window's rows, without their first column."""
        rows = self._database.select(f"SELECT * FROM {table} WHERE night_s = ?", night_s)
        return [tuple(rest) for _night_s, *rest in rows]

    def read_between(
        self, table: str, from_s: float, to_s: float, *, with_last_before: bool = False
    ) -> list[Row]:
        """The rows of a table that goes by time, in order."""
        if with_last_before:
            [(last_s,)] = self._database.select(f"SELECT max(time_s) FROM {table} WHERE time_s <= ?", from_s)
            from_s = from_s if last_s is None else last_s
        query = f"SELECT * FROM {table} WHERE time_s >= ? AND time_s < ? ORDER BY time_s"
        return list(self._database.select(query, from_s, to_s))

    def delete_before(self, table: str, time_s: float) -> None:
        with self._database.transaction(wait=False) as connection:
            connection.execute(f"DELETE FROM {table} WHERE time_s < ?", (time_s,))

    def write(self, table: str, rows: Sequence[Row], *, wait: bool = True) -> None:
        """Add rows, each in place of any that has its key. `wait` is as in `Database.transaction`."""
        if rows:
            with self._database.transaction(wait=wait) as connection:
                connection.executemany(f"REPLACE INTO {table} VALUES ({','.join('?' * len(rows[0]))})", rows)
