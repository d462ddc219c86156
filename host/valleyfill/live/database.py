"""A SQLite file in a run's folder. Each write is one transaction, so a kill leaves it whole or absent."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from valleyfill.errors import InputError, ValleyfillError

Row = tuple[Any, ...]


class Database:
    """Its errors name the file and say what to do. Use it with `contextlib.closing`."""

    def __init__(self, path: Path) -> None:
        self.path, self._durable = path, False
        try:
            self._connection = sqlite3.connect(path, isolation_level=None)
        except sqlite3.DatabaseError as error:
            raise self.unreadable(error) from error

    def close(self) -> None:
        self._connection.close()

    def prepare_to_write(self, *, durable: bool) -> None:
        """A `durable` database waits for the disk at each write, and so outlasts a power cut too."""
        list(self.select("PRAGMA journal_mode = WAL"))
        self._durable = durable

    def select(self, query: str, *values: object) -> Iterator[Row]:
        try:
            yield from self._connection.execute(query, values)
        except sqlite3.DatabaseError as error:
            raise self.unreadable(error) from error

    @contextmanager
    def transaction(self, *, wait: bool = True) -> Iterator[sqlite3.Connection]:
        """Without `wait` it outlasts a kill at once, but a power cut only after the next one that waits."""
        try:
            self._connection.execute(f"PRAGMA synchronous = {'FULL' if wait and self._durable else 'NORMAL'}")
            with self._connection:
                self._connection.execute("BEGIN IMMEDIATE")
                yield self._connection
        except sqlite3.DatabaseError as error:
            raise ValleyfillError(
                f"{self.path} cannot be written ({error}). The boards keep to their schedules; "
                "mend this, and the same command carries on"
            ) from error

    def unreadable(self, error: Exception) -> InputError:
        return InputError(
            f"this file cannot be read ({error}). Restore it, or choose another --out", self.path
        )
