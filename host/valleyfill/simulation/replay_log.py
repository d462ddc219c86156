"""A log of all that has reached a rehearsal's chargers, from which they are rebuilt after a crash."""

import json
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import pydantic_core

from valleyfill.chargers.encoding import from_json, one_of, to_json
from valleyfill.chargers.requests import OpaqueRequest, RequestsById
from valleyfill.chargers.simulated_events import CarBehaviour, Plug, PowerCut, Unplug
from valleyfill.errors import InputError
from valleyfill.live.database import Database
from valleyfill.simulation.events import Event, LinkChange

FILE = "world.sqlite"
VERSION = 3  # version 2 has fewer kinds of event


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

    def __init__(self, database: Database, ids: Sequence[str]) -> None:
        self._database = database
        database.prepare_to_write(durable=False)
        with database.transaction() as connection:
            connection.execute("CREATE TABLE IF NOT EXISTS tape (number INTEGER PRIMARY KEY, entry BLOB)")
        for heading in self._read("number = 1", dict):
            if heading["version"] > VERSION:
                raise InputError("this rehearsal was begun by a newer valleyfill. Upgrade", database.path)
            if heading["ids"] != list(ids)[: len(heading["ids"])]:  # more nights may bring more chargers
                raise InputError("this rehearsal has other chargers. Choose another --out", database.path)
        # Entries of older versions stay as they are, and those of this version are added after them.
        self._write(1, {"version": VERSION, "ids": ids})

    def append(self, entry: Advance | SentRequests) -> None:
        self._write(None, to_json(_Entry, entry))

    def __iter__(self) -> Iterator[Advance | SentRequests]:
        return self._read("number > 1", _entry)

    def _write(self, number: int | None, content: object) -> None:
        packed = zlib.compress(pydantic_core.to_json(content), 1)
        with self._database.transaction() as connection:
            connection.execute("REPLACE INTO tape VALUES (?, ?)", (number, packed))

    def _read(self, condition: str, convert: Callable[[Any], Any]) -> Iterator[Any]:
        try:
            for (packed,) in self._database.select(
                f"SELECT entry FROM tape WHERE {condition} ORDER BY number"
            ):
                yield convert(json.loads(zlib.decompress(packed)))
        except (zlib.error, ValueError) as error:
            raise self._database.unreadable(error) from error


def _entry(row: dict[str, Any]) -> Any:
    return from_json(_Entry, row) if isinstance(row.get("kind"), str) else _from_version_1(row)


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
