"""A log of all that has reached a rehearsal's chargers, from which they are rebuilt after a crash."""

import json
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from valleyfill.chargers.encoding import from_json, one_of, to_json
from valleyfill.chargers.requests import OpaqueRequest, RequestsById
from valleyfill.chargers.simulated_events import CarBehaviour, Plug, PowerCut, Unplug
from valleyfill.errors import InputError, ValleyfillError
from valleyfill.simulation.events import Event, LinkChange

FILE = "world.sqlite"
VERSION = 2


@dataclass(frozen=True)
class Advance:
    until_s: float
    events: tuple[Event, ...]


@dataclass(frozen=True)
class SentRequests:
    requests: RequestsById


_Entry = Annotated[Any, one_of(advance=Advance, requests=SentRequests)]


class ReplayLog:
    """Rows of compressed JSON. The first has the version and the ids, and each of the others is an entry."""

    def __init__(self, path: Path, ids: Sequence[str]) -> None:
        self._path = path
        try:
            self._database = sqlite3.connect(path, isolation_level=None)
        except sqlite3.DatabaseError as error:
            raise self._damaged(error) from error
        try:
            self._open(list(ids))
        except BaseException:
            self.close()
            raise

    def append(self, entry: Advance | SentRequests) -> None:
        self._write(None, to_json(_Entry, entry))

    def __iter__(self) -> Iterator[Advance | SentRequests]:
        rows = self._rows()
        next(rows)
        try:
            for row in rows:
                yield from_json(_Entry, row) if isinstance(row.get("kind"), str) else _from_version_1(row)
        except ValueError as error:
            raise self._damaged(error) from error

    def close(self) -> None:
        self._database.close()

    def _open(self, ids: list[str]) -> None:
        try:
            self._database.execute("PRAGMA journal_mode = WAL")
            self._database.execute("PRAGMA synchronous = NORMAL")
            self._database.execute("CREATE TABLE IF NOT EXISTS tape (number INTEGER PRIMARY KEY, entry BLOB)")
        except sqlite3.DatabaseError as error:
            raise self._damaged(error) from error
        heading: Any = next(self._rows(), {"version": VERSION, "ids": ids})
        if heading["version"] > VERSION:
            raise InputError("this rehearsal was begun by a newer valleyfill. Upgrade", self._path)
        if heading["ids"] != ids:
            raise InputError("this rehearsal has other chargers. Choose another --out", self._path)
        # Entries of version 1 stay as they are, and those of this version are added after them.
        self._write(1, {"version": VERSION, "ids": ids})

    def _write(self, number: int | None, content: object) -> None:
        packed = zlib.compress(json.dumps(content).encode(), 1)
        try:
            self._database.execute("REPLACE INTO tape VALUES (?, ?)", (number, packed))
        except sqlite3.DatabaseError as error:
            raise ValleyfillError(
                f"{self._path} cannot be written ({error}). Mend this, and the same command carries on"
            ) from error

    def _rows(self) -> Iterator[Any]:
        try:
            for (packed,) in self._database.execute("SELECT entry FROM tape ORDER BY number"):
                yield json.loads(zlib.decompress(packed))
        except (sqlite3.DatabaseError, zlib.error) as error:
            raise self._damaged(error) from error

    def _damaged(self, error: Exception) -> InputError:
        return InputError(f"the rehearsal cannot be read ({error}). Choose another --out", self._path)


def _from_version_1(row: dict[str, Any]) -> Advance | SentRequests:
    """Version 1 has requests as they were packed for the firmware, and events as lists of their fields."""
    if "payloads" in row:
        payloads = {name: bytes.fromhex(text) for name, text in row["payloads"].items()}
        return SentRequests({name: OpaqueRequest(row["kind"], payload) for name, payload in payloads.items()})
    kinds = {"Plug": Plug, "Unplug": Unplug, "Quirks": CarBehaviour, "Link": LinkChange, "PowerCut": PowerCut}
    events = []
    for kind, at_s, charger, *fields in row["events"]:
        if kind == "Plug":
            departure_s, *need_and_rates = fields
            fields = [departure_s - at_s, *need_and_rates]
        events.append(Event(at_s, charger, kinds[kind](*fields)))
    return Advance(row["until_s"], tuple(events))
