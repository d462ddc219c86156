"""The keys file, which holds the secrets with which this user's requests to boards are signed."""

import hmac
import json
import logging
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import platformdirs

from valleyfill.errors import InputError, ValleyfillError
from valleyfill.files import write_atomically
from vfwire.settings import MAX_BUS_ADDRESS, MAX_ID_BYTES

log = logging.getLogger(__name__)

_VERSION = 1
_KEY_BYTES = 32
_LOCK_WAIT_S = 30


@dataclass(frozen=True)
class BoardCredentials:
    """What `flash` gives a board beside its id."""

    key: bytes = field(repr=False)
    bus_address: int = 0  # 0 if it was never flashed for a bus


class Keys:
    """A random key for each flashed board, and one secret from which emulated boards' keys are derived.

    So an emulated board never displaces a flashed one of the same id, and emulators may run side by side.
    """

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.flashed: dict[str, BoardCredentials] = {}
        self._emulator_secret: bytes | None = None
        self.reload()

    @classmethod
    def open(cls, path: Path | str | None = None) -> "Keys":
        """The keys in `path`, or in the user's configuration folder. The file need not exist yet."""
        if path is None:
            folder = os.environ.get("VALLEYFILL_CONFIG") or platformdirs.user_config_dir("valleyfill")
            path = Path(folder, "keys.json")
        keys = cls(Path(path).expanduser().resolve())
        if keys.path and os.name == "posix" and keys.path.exists() and keys.path.stat().st_mode & 0o077:
            log.warning("Other users have access to the keys. Run: chmod 600 %s", keys.path)
        return keys

    @classmethod
    def read(cls, path: Path | str | None = None) -> "Keys":
        """For a command that makes no keys, so that a file which the user names must be there."""
        if path is not None and not Path(path).expanduser().exists():
            raise InputError("there is no such keys file. `valleyfill flash` and `emulate` write one", path)
        return cls.open(path)

    @classmethod
    def ephemeral(cls) -> "Keys":
        """Keys that are never written, for emulated boards that live and die with this process."""
        return cls(None)

    def enrol(self, board_id: str, on_bus: bool = False) -> BoardCredentials:
        """The credentials for a board that is to be flashed. New ones are saved before they are returned."""
        _check_id(board_id)
        with self._editing():
            known = self.flashed.get(board_id) or BoardCredentials(secrets.token_bytes(_KEY_BYTES))
            if on_bus and not known.bus_address:
                known = BoardCredentials(known.key, self._free_bus_address())
            self.flashed[board_id] = known
        return known

    def for_emulated(self, board_id: str) -> bytes:
        _check_id(board_id)
        if self._emulator_secret is None:
            with self._editing():
                self._emulator_secret = self._emulator_secret or secrets.token_bytes(_KEY_BYTES)
        return self.candidates(board_id)[-1]

    def candidates(self, board_id: str) -> list[bytes]:
        """The keys that a board of this id may hold: the flashed one, then the emulated one."""
        found = [self.flashed[board_id].key] if board_id in self.flashed else []
        if self._emulator_secret:
            found.append(hmac.digest(self._emulator_secret, board_id.encode(), "sha256"))
        return found

    def reload(self) -> None:
        """Take in what other processes have written since."""
        if self.path is None:
            return
        try:
            self._parse(json.loads(self.path.read_bytes()))
        except FileNotFoundError:
            return
        except OSError as error:
            raise InputError(f"the keys cannot be read: {error.strerror}", self.path) from None
        except (ValueError, KeyError, TypeError, AttributeError):
            # The cause is left out, since it could quote a key.
            raise InputError(
                "this is not a keys file, or it is damaged. Restore it from a backup, "
                "or move it away and flash the boards again",
                self.path,
            ) from None

    def _parse(self, stored: dict[str, Any]) -> None:
        if stored["version"] > _VERSION:
            raise InputError("these keys were written by a newer valleyfill: upgrade this one", self.path)
        self.flashed = {
            name: BoardCredentials(_key_from(board["key"]), int(board.get("bus_address", 0)))
            for name, board in stored["boards"].items()
        }
        self._emulator_secret = _key_from(stored["emulator"]) if stored["emulator"] else None

    def _text(self) -> str:
        boards = {
            name: {"key": known.key.hex()} | ({"bus_address": known.bus_address} if known.bus_address else {})
            for name, known in sorted(self.flashed.items())
        }
        secret = self._emulator_secret and self._emulator_secret.hex()
        return json.dumps({"version": _VERSION, "emulator": secret, "boards": boards}, indent=1) + "\n"

    def _free_bus_address(self) -> int:
        free = set(range(1, MAX_BUS_ADDRESS + 1)) - {known.bus_address for known in self.flashed.values()}
        if not free:
            advice = "Give the next bus its own file with --keys"
            raise InputError(f"all {MAX_BUS_ADDRESS} bus addresses are taken. {advice}", self.path)
        return min(free)

    @contextmanager
    def _editing(self) -> Iterator[None]:
        """Read, change and write under a lock, so that no other writer's key is lost."""
        if self.path is None:
            yield
            return
        from filelock import FileLock, Timeout

        try:
            self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with FileLock(f"{self.path}.lock", timeout=_LOCK_WAIT_S, mode=0o600):
                self.reload()
                yield
                write_atomically(self.path, self._text(), mode=0o600)
        except Timeout:
            raise ValleyfillError(f"{self.path} is locked by another valleyfill. Try again later") from None
        except OSError as error:
            raise InputError(f"the keys cannot be written: {error.strerror}", self.path) from None


def _key_from(text: str) -> bytes:
    key = bytes.fromhex(text)
    if len(key) != _KEY_BYTES:
        raise ValueError
    return key


def _check_id(board_id: str) -> None:
    if not 0 < len(board_id.encode()) <= MAX_ID_BYTES:
        raise InputError(f'a board cannot have the id "{board_id}": it must be 1 to {MAX_ID_BYTES} bytes')
