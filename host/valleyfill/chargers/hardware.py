"""The user's choice of chargers: real ones, and what stands in for those that are missing."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from valleyfill.errors import InputError

OUTPUTS = ("simulated", "openevse", "pilot")  # what the stand-ins of a rehearsal can drive


@dataclass(frozen=True, kw_only=True)
class Hardware:
    """Boards on `ports` or behind `broker` are matched to the fleet by id. `chargers` names the stand-ins."""

    chargers: Literal["model", "emulated"] = "model"
    ports: tuple[str, ...] = ()  # pyserial URLs
    broker: str | None = None  # mqtt://host:port or mqtts://host:port
    credentials: Path | None = None  # the broker's; else they come from the environment
    allow_plaintext: bool = False  # a broker beyond loopback may do without TLS
    keys: Path | None = None  # another keys file than the user's own
    board: str | None = None  # the kind of board that is emulated
    heap_kib: int | None = None  # another heap limit than that board's
    slice_rows: int | None = None  # another slice size for models and emulated boards

    def __post_init__(self) -> None:
        if self.chargers not in ("model", "emulated"):
            raise InputError(f'chargers must be "model" or "emulated", not "{self.chargers}"')
        if isinstance(self.ports, str):
            raise InputError("ports must be a sequence of URLs, not one string")
        if self.broker is None and (self.credentials or self.allow_plaintext):
            raise InputError("--credentials and --allow-plaintext describe a broker: add --broker")
        if self.chargers != "emulated" and (self.board or self.heap_kib):
            raise InputError("--board and --heap-kib describe emulated boards: add --chargers emulated")
