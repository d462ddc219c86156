"""Installing the firmware on a board. Every step may be cut short, and is mended by doing it all again."""

import contextlib
import hashlib
import itertools
import logging
import tempfile
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Any

from valleyfill.boardkit.compiling import MPY_FORMAT, PACKAGES, compile_firmware
from valleyfill.boardkit.profiles import Profile, recognize
from valleyfill.boardkit.remote import FlashError, Remote, Survey
from valleyfill.boardkit.settings import settings_file
from valleyfill.boardkit.wiring import Wiring, wire_up
from valleyfill.errors import InputError
from valleyfill.files import FIRMWARE_MAIN, write_atomically
from valleyfill.links.keys import Keys
from valleyfill.links.link import Timeouts
from valleyfill.links.network import HeapStatus, Network
from valleyfill.links.session import BoardInfo
from vfwire import settings

log = logging.getLogger(__name__)

_MAIN = "main.py"
_OUR_MARK = b"# valleyfill charger firmware."
_OLDEST_RELEASE = (1, 20)
_COPY_TRIES = 3
_RETRY_S = 0.3


@dataclass(frozen=True)
class FlashOptions:
    """What a board is to become. None keeps what it has, or else takes the default."""

    id: str | None = None
    profile: Profile | None = None
    wiring: Wiring = field(default_factory=Wiring)
    slots: int | None = None


def flash(
    url: str, order: FlashOptions, keys: Keys, may_replace: Callable[[str], bool], patience_s: float = 30
) -> tuple[BoardInfo, HeapStatus]:
    """The board as it then describes itself. `may_replace` is asked before touching what is not ours."""
    remote = Remote(url, patience_s)
    found = remote.survey()
    try:
        profile = order.profile or recognize(found.machine)
        log.info("%s: %s, MicroPython %s", url, profile.title if profile else found.machine, _release(found))
        _check_runtime(found, profile)
        _check_ownership(found, may_replace)
        board_id, files = _files_for(order, profile, found.settings, keys)
        _check_room(found, files)
    except (FlashError, InputError):
        if _MAIN in found.digests:
            with contextlib.suppress(FlashError):  # the first error is the one to tell
                _restart(remote, found)  # leave it running what it ran
        raise
    _install(remote, found, files)
    _restart(remote, found)
    return _greet(url, board_id, keys, patience_s)


def write_files(folder: Path, order: FlashOptions, keys: Keys) -> str:
    """Put in a folder what `flash` would put on a new board, to be copied by hand. Returns the id."""
    if (folder / _MAIN).exists() and not (folder / _MAIN).read_bytes().startswith(_OUR_MARK):
        raise InputError("it holds a main.py that is not valleyfill's. Choose another folder", folder)
    board_id, files = _files_for(order, order.profile, {}, keys)
    _stage(folder, files)
    return board_id


def _release(found: Survey) -> str:
    return ".".join(map(str, found.release))


def _check_runtime(found: Survey, profile: Profile | None) -> None:
    image = profile.image if profile and profile.image else "https://micropython.org/download/"
    if found.release < _OLDEST_RELEASE:
        raise FlashError(f"MicroPython {_release(found)} is too old. Install 1.20 or later, from {image}")
    if found.mpy_format != MPY_FORMAT:
        raise FlashError(
            f"MicroPython {_release(found)} does not load .mpy files of format {MPY_FORMAT}, "
            f"which valleyfill makes. Install a release from 1.20 to 1.29, from {image}"
        )
    if found.lacks:
        raise FlashError(f"this MicroPython lacks {', '.join(found.lacks)}. Install an image from {image}")
    if not found.has_ulab:
        source = f" Images with ulab: {profile.ulab_image}" if profile and profile.ulab_image else ""
        log.info("This image has no ulab, so the board will use plain floats, which are slower.%s", source)


def _check_ownership(found: Survey, may_replace: Callable[[str], bool]) -> None:
    troubles = []
    if not _OUR_MARK.startswith(found.main_start[: len(_OUR_MARK)]):
        troubles.append(
            f"the board has a main.py that is not valleyfill's, to be kept as {_backup_name(found)}"
        )
    if found.settings.get("version", settings.VERSION) != settings.VERSION:
        troubles.append("the board's settings are from a newer valleyfill, and would be lost")
    for trouble in troubles:
        if not may_replace(trouble):
            raise InputError(f"{trouble}. Nothing was changed. To go on, add --force")


def _check_room(found: Survey, files: Mapping[str, bytes]) -> None:
    size = sum(len(content) for name, content in files.items() if name not in found.digests)
    if size > found.free_flash_bytes:
        raise FlashError(f"the firmware needs {size} bytes of flash, and {found.free_flash_bytes} are free")


def _backup_name(found: Survey) -> str:
    names = (f"{_MAIN}.bak{number if number > 1 else ''}" for number in itertools.count(1))
    return next(name for name in names if name not in found.digests)


def _files_for(
    order: FlashOptions, profile: Profile | None, earlier: Mapping[str, Any], keys: Keys
) -> tuple[str, dict[str, bytes]]:
    """The board's id, and all its files. Its key is saved here, before any board can depend on it."""
    if earlier.get("version") != settings.VERSION:
        earlier = {}
    others = {name: value for name, value in earlier.items() if name not in ("id", "address")}
    wiring = order.wiring
    if order.profile:  # its sizes and pins replace the earlier ones
        link, output = ((earlier.get(part) or {}).get("kind") for part in ("link", "output"))
        wiring = replace(wiring, link=wiring.link or link, output=wiring.output or output)
        others = {name: value for name, value in others.items() if name not in ("board", "rows", "slots")}
    others |= wire_up(wiring, profile, earlier) | ({"slots": order.slots} if order.slots else {})
    board_id = order.id or earlier.get("id") or _unused_id(keys)
    identity = keys.enrol(board_id, on_bus=others["link"]["kind"] == "rs485")
    own = settings_file(board_id, identity.key, identity.address, profile, others)
    return board_id, {settings.FILE: own, **compile_firmware(), _MAIN: FIRMWARE_MAIN.read_bytes()}


def _unused_id(keys: Keys) -> str:
    """Named as the examples' cars are, so that a first board finds itself in an example's fleet."""
    names = (f"ev{number:04}" for number in itertools.count(1))
    return next(name for name in names if name not in keys.flashed_ids)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _stage(folder: Path, files: Mapping[str, bytes]) -> None:
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(folder / name, content, mode=0o600 if name == settings.FILE else 0o666)


def _install(remote: Remote, found: Survey, files: Mapping[str, bytes]) -> None:
    """mpremote has no retries, so one lost byte ends a copy. It is taken up where it broke off."""
    for tries_left in reversed(range(_COPY_TRIES)):
        try:
            _copy(remote, found, files)
            _verify(remote.survey(), files)
            return
        except FlashError:
            if not tries_left:
                raise
            log.info("%s: the copy broke off. Trying again", remote.url)
            found = remote.survey()


def _copy(remote: Remote, found: Survey, files: Mapping[str, bytes]) -> None:
    """Copies what differs. main.py goes first and comes back last, so half a firmware never boots."""
    changed = [name for name, content in files.items() if found.digests.get(name) != _digest(content)]
    stale = [name for name in found.digests if _is_module(name) and name not in files]
    if not changed and not stale:
        return
    commands = ["exec", _preparation(found, files, stale)]
    for name in dict.fromkeys([*changed, _MAIN]):
        if name in (settings.FILE, _MAIN):  # these must be whole or absent
            commands += ["cp", "-f", name, f":{name}.new", "+", "exec", f"os.rename('{name}.new', '{name}')"]
        else:
            commands += ["cp", "-f", name, f":{name}", "+"]
    log.info("%s: copying %d of %d files", remote.url, len(changed), len(files))
    with tempfile.TemporaryDirectory() as folder:  # only its owner can read it
        _stage(Path(folder), files)
        remote.run(*commands, folder=Path(folder))


def _is_module(name: str) -> bool:
    """A .py counts too: MicroPython would import it in place of our .mpy."""
    return name.partition("/")[0] in PACKAGES and name.endswith((".py", ".mpy"))


def _preparation(found: Survey, files: Mapping[str, bytes], stale: list[str]) -> str:
    """Code for the board, to run before the copying."""
    lines = ["import os"]
    if _MAIN in found.digests:
        untouched = files[_MAIN].startswith(found.main_start)  # one of ours that was edited is kept too
        lines.append(
            f"os.remove('{_MAIN}')" if untouched else f"os.rename('{_MAIN}', '{_backup_name(found)}')"
        )
        if not untouched:
            log.info("The board's main.py is kept as %s", _backup_name(found))
    lines += [f"os.remove({name!r})" for name in stale]
    folders = {str(folder) for name in files for folder in PurePosixPath(name).parents[:-1]}
    lines += [f"os.mkdir({folder!r})" for folder in sorted(folders - found.digests.keys())]
    return "\n".join(lines)


def _verify(found: Survey, files: Mapping[str, bytes]) -> None:
    wrong = [name for name, content in files.items() if found.digests.get(name) != _digest(content)]
    if wrong:
        raise FlashError(
            f"{wrong[0]} differs on the board from what was sent. Check the cable, and flash again"
        )


def _restart(remote: Remote, found: Survey) -> None:
    if found.can_reset:
        remote.run("reset")
    else:  # the unix port. The survey has made it forget the firmware's modules
        remote.run("exec", "--no-follow", f"exec(open('{_MAIN}').read())")


def _greet(url: str, board_id: str, keys: Keys, patience_s: float) -> tuple[BoardInfo, HeapStatus]:
    """A board on USB goes away for a moment as it restarts."""
    deadline = time.monotonic() + patience_s
    while True:
        with Network([url], keys, {board_id}, Timeouts(board_s=patience_s / 4)) as network:
            if status := network.status(network.boards.keys() & {board_id}):
                return network.boards[board_id], status[board_id]
        if time.monotonic() > deadline:
            why = network.problems[0].message if network.problems else "another board answers"
            raise FlashError(f"the firmware is installed, but did not answer after the restart: {why}")
        time.sleep(_RETRY_S)
