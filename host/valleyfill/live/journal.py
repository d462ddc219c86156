"""What a run must not forget, in SQLite. Each change is one transaction, so a kill leaves it whole or absent.

It holds each car's arrival, need and rate, so it is as private as the fleet file.
Nothing here is a running sum. A meter's record replaces the one before, so none is ever counted twice.
"""

import json
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

from filelock import FileLock, Timeout

from valleyfill.errors import InputError, ValleyfillError

FILE = "journal.sqlite"
VERSION = 1
_APPLICATION = 0x76664A4C

# Times are seconds since the epoch, and `night_s` is a night's start. Each BLOB is a little-endian float64
# for each slot of the night.
_TABLES = (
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

Row = tuple[Any, ...]


def another_run(folder: Path, difference: str) -> InputError:
    return InputError(
        f"this folder holds another run, which differs in its {difference}. "
        "Choose another --out, or delete the folder to start afresh",
        folder,
    )


class Journal:
    """Holds the folder for one coordinator, until it is closed or its process ends."""

    def __init__(self, folder: Path, *, durable: bool) -> None:
        """A `durable` journal waits for the disk at each change, and so outlasts a power cut too."""
        folder.mkdir(parents=True, exist_ok=True)
        self.path = folder / FILE
        self._lock = FileLock(folder / "journal.lock", timeout=0)
        try:
            self._lock.acquire()
        except Timeout:
            raise InputError("another valleyfill run is using this folder. Stop it first", folder) from None
        try:
            self._database = sqlite3.connect(self.path, isolation_level=None)
        except sqlite3.DatabaseError as error:
            self._lock.release()
            raise self._unreadable(error) from error
        try:
            self._open(durable)
        except BaseException:
            self.__exit__()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._database.close()
        self._lock.release()

    def bind(self, identity: Mapping[str, Any], buses: Mapping[str, str]) -> None:
        """Refuse a journal that has another `identity`. Chargers may join, but not leave or move."""
        if not self.nights(1):  # a run that failed before its first night leaves no identity
            with self._transaction():
                self._database.execute("DELETE FROM run")
        known = {key: json.loads(value) for key, value in self._select("SELECT * FROM run")}
        differing = [key for key, value in identity.items() if known.get(key, value) != value]
        if not known.get("chargers", {}).items() <= buses.items():
            differing.append("chargers")
        if differing:
            raise another_run(self.path.parent, differing[0])
        entries = {**identity, "chargers": buses}
        self.write("run", [(key, json.dumps(value)) for key, value in entries.items()])

    def nights(self, count: int) -> list[tuple[int, dict[str, Any]]]:
        """The start and the progress of the latest nights, the last first."""
        rows = self._select("SELECT * FROM nights ORDER BY night_s DESC LIMIT ?", count)
        return [(night_s, json.loads(progress)) for night_s, progress in rows]

    def read(self, table: str, night_s: int) -> list[Row]:
        """One night's rows, without their first column."""
        return [row[1:] for row in self._select(f"SELECT * FROM {table} WHERE night_s = ?", night_s)]

    def write(self, table: str, rows: Sequence[Row]) -> None:
        """Add rows, each in place of any that has its key."""
        if rows:
            with self._transaction():
                self._database.executemany(
                    f"REPLACE INTO {table} VALUES ({','.join('?' * len(rows[0]))})", rows
                )

    def _open(self, durable: bool) -> None:
        [(application,)], [(version,)] = map(self._select, ("PRAGMA application_id", "PRAGMA user_version"))
        new = not self._select("SELECT name FROM sqlite_master")
        if not new and application != _APPLICATION:
            raise InputError("this is not a valleyfill journal. Choose another --out", self.path)
        if version > VERSION:
            raise InputError(
                f"this journal has version {version}, and this valleyfill reads up to {VERSION}: upgrade it",
                self.path,
            )
        self._select("PRAGMA journal_mode = WAL")
        self._select(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
        if new:
            with self._transaction():
                marks = f"PRAGMA application_id = {_APPLICATION}", f"PRAGMA user_version = {VERSION}"
                for statement in (*_TABLES, *marks):
                    self._database.execute(statement)

    def _select(self, query: str, *values: object) -> list[Row]:
        try:
            return self._database.execute(query, values).fetchall()
        except sqlite3.DatabaseError as error:
            raise self._unreadable(error) from error

    def _unreadable(self, error: Exception) -> InputError:
        cause = f"the journal cannot be read ({error}). Restore it, or choose another --out"
        return InputError(cause, self.path)

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        try:
            with self._database:
                self._database.execute("BEGIN IMMEDIATE")
                yield
        except sqlite3.DatabaseError as error:
            raise ValleyfillError(
                f"{self.path} cannot be written ({error}). The boards keep to their schedules; "
                "mend this, and the same command carries on"
            ) from error
