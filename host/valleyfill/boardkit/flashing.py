"""Installs the firmware on a board. If any step is interrupted, flashing again repairs the board."""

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
from valleyfill.boardkit.profiles import BoardProfile, recognize, settings_file
from valleyfill.boardkit.repl import BoardRepl, BoardSurvey, FlashError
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
_MAIN_MARKER = b"# valleyfill charger firmware."
_OLDEST_RELEASE = (1, 20)
_COPY_TRIES = 3
_RETRY_S = 0.3


@dataclass(frozen=True)
class FlashOptions:
    """What to configure on a board. None keeps what the board has, or else takes the default."""

    id: str | None = None
    profile: BoardProfile | None = None
    wiring: Wiring = field(default_factory=Wiring)
    slots: int | None = None


def flash(
    url: str, options: FlashOptions, keys: Keys, may_replace: Callable[[str], bool], timeout_s: float = 30
) -> tuple[BoardInfo, HeapStatus]:
    """Returns what the flashed board reports. `may_replace` is asked before other files are replaced."""
    repl = BoardRepl(url, timeout_s)
    survey = repl.survey()
    try:
        profile = options.profile or recognize(survey.machine)
        log.info("%s: %s, %s", url, profile.title if profile else survey.machine, survey.runtime)
        _check_runtime(survey, profile)
        _check_ownership(survey, may_replace)
        board_id, files = _files_for(options, profile, survey.settings, keys)
        _check_room(survey, files)
    except (FlashError, InputError):
        if _MAIN in survey.digests:
            with contextlib.suppress(FlashError):  # the first error is the one to report
                _restart(repl, survey)  # the survey has interrupted its program
        raise
    _install(repl, survey, files)
    _restart(repl, survey)
    return _await_firmware(url, board_id, keys, timeout_s)


def write_files(folder: Path, options: FlashOptions, keys: Keys) -> str:
    """Put in a folder what `flash` would put on a new board, to be copied by hand. Returns the id."""
    if (folder / _MAIN).exists() and not (folder / _MAIN).read_bytes().startswith(_MAIN_MARKER):
        raise InputError("it holds a main.py that is not valleyfill's. Choose another folder", folder)
    board_id, files = _files_for(options, options.profile, {}, keys)
    _write_folder(folder, files)
    return board_id


def _check_runtime(survey: BoardSurvey, profile: BoardProfile | None) -> None:
    image = profile.image if profile and profile.image else "https://micropython.org/download/"
    if survey.release < _OLDEST_RELEASE:
        raise FlashError(f"{survey.runtime} is too old. Install 1.20 or later, from {image}")
    if survey.mpy_format != MPY_FORMAT:
        raise FlashError(
            f"{survey.runtime} does not load .mpy files of format {MPY_FORMAT}, "
            f"which valleyfill makes. Install a release from 1.20 to 1.29, from {image}"
        )
    if survey.lacks:
        raise FlashError(f"this MicroPython lacks {', '.join(survey.lacks)}. Install an image from {image}")
    if not survey.has_ulab:
        source = f" Images with ulab: {profile.ulab_image}" if profile and profile.ulab_image else ""
        log.info("This image has no ulab, so the board will use plain floats, which are slower.%s", source)


def _check_ownership(survey: BoardSurvey, may_replace: Callable[[str], bool]) -> None:
    warnings = []
    if not _MAIN_MARKER.startswith(survey.main_start[: len(_MAIN_MARKER)]):
        warnings.append(f"the board's main.py is not valleyfill's, and would become {_backup_name(survey)}")
    if survey.settings.get("version", settings.VERSION) != settings.VERSION:
        warnings.append("the board's settings are from a newer valleyfill, and would be lost")
    for warning in warnings:
        if not may_replace(warning):
            raise InputError(f"{warning}. Nothing was changed. To go on, add --force")


def _check_room(survey: BoardSurvey, files: Mapping[str, bytes]) -> None:
    size = sum(len(content) for name, content in files.items() if name not in survey.digests)
    if size > survey.free_flash_bytes:
        raise FlashError(f"the firmware needs {size} bytes of flash, and {survey.free_flash_bytes} are free")


def _backup_name(survey: BoardSurvey) -> str:
    names = (f"{_MAIN}.bak{number if number > 1 else ''}" for number in itertools.count(1))
    return next(name for name in names if name not in survey.digests)


def _files_for(
    options: FlashOptions, profile: BoardProfile | None, earlier: Mapping[str, Any], keys: Keys
) -> tuple[str, dict[str, bytes]]:
    """The board's id, and all its files. Its key is saved here, before any board can depend on it."""
    if earlier.get("version") != settings.VERSION:
        earlier = {}
    others = {name: value for name, value in earlier.items() if name not in ("id", "address")}
    wiring = options.wiring
    if options.profile:  # its sizes and pins replace the earlier ones
        link, output = ((earlier.get(part) or {}).get("kind") for part in ("link", "output"))
        wiring = replace(wiring, link=wiring.link or link, output=wiring.output or output)
        others = {name: value for name, value in others.items() if name not in ("board", "rows", "slots")}
    others |= wire_up(wiring, profile, earlier) | ({"slots": options.slots} if options.slots else {})
    board_id = options.id or earlier.get("id") or _unused_id(keys)
    credentials = keys.enrol(board_id, on_bus=others["link"]["kind"] == "rs485")
    own = settings_file(board_id, credentials.key, credentials.bus_address or 1, profile, others)
    return board_id, {settings.FILE: own, **compile_firmware(), _MAIN: FIRMWARE_MAIN.read_bytes()}


def _unused_id(keys: Keys) -> str:
    """Named as the examples' cars are, so that a first board finds itself in an example's fleet."""
    names = (f"ev{number:04}" for number in itertools.count(1))
    return next(name for name in names if name not in keys.flashed)


def _differing(survey: BoardSurvey, files: Mapping[str, bytes]) -> list[str]:
    digests = {name: hashlib.sha256(content).hexdigest()[:16] for name, content in files.items()}
    return [name for name in files if survey.digests.get(name) != digests[name]]


def _write_folder(folder: Path, files: Mapping[str, bytes]) -> None:
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(folder / name, content, mode=0o600 if name == settings.FILE else 0o666)


def _install(repl: BoardRepl, survey: BoardSurvey, files: Mapping[str, bytes]) -> None:
    """mpremote has no retries, so one lost byte ends a copy. The next try resumes where it stopped."""
    for tries_left in reversed(range(_COPY_TRIES)):
        try:
            _copy(repl, survey, files)
            if wrong := _differing(repl.survey(), files):
                raise FlashError(f"{wrong[0]} was damaged in the copy. Check the cable, and flash again")
            return
        except FlashError:
            if not tries_left:
                raise
            log.info("%s: the copy broke off. Trying again", repl.url)
            survey = repl.survey()


def _copy(repl: BoardRepl, survey: BoardSurvey, files: Mapping[str, bytes]) -> None:
    """Copies what differs. main.py is removed first and written last, so a partial copy never boots."""
    changed = _differing(survey, files)
    stale = [name for name in survey.digests if _is_module(name) and name not in files]
    if not changed and not stale:
        return
    commands = ["exec", _preparation(survey, files, stale)]
    for name in dict.fromkeys([*changed, _MAIN]):
        if name in (settings.FILE, _MAIN):  # these must be whole or absent
            commands += ["cp", "-f", name, f":{name}.new", "+", "exec", f"os.rename('{name}.new', '{name}')"]
        else:
            commands += ["cp", "-f", name, f":{name}", "+"]
    log.info("%s: copying %d of %d files", repl.url, len(changed), len(files))
    with tempfile.TemporaryDirectory() as folder:  # only its owner can read it
        _write_folder(Path(folder), files)
        repl.run(*commands, folder=Path(folder))


def _is_module(name: str) -> bool:
    """A .py counts too: MicroPython would import it in place of our .mpy."""
    return name.partition("/")[0] in PACKAGES and name.endswith((".py", ".mpy"))


def _preparation(survey: BoardSurvey, files: Mapping[str, bytes], stale: list[str]) -> str:
    """Code for the board, to run before the copying."""
    lines = ["import os"]
    if not files[_MAIN].startswith(survey.main_start):  # somebody else's, or one of ours that was edited
        log.info("The board's main.py is kept as %s", _backup_name(survey))
        lines.append(f"os.rename('{_MAIN}', '{_backup_name(survey)}')")
    elif _MAIN in survey.digests:
        lines.append(f"os.remove('{_MAIN}')")
    lines += [f"os.remove({name!r})" for name in stale]
    folders = {str(folder) for name in files for folder in PurePosixPath(name).parents[:-1]}
    lines += [f"os.mkdir({folder!r})" for folder in sorted(folders - survey.digests.keys())]
    return "\n".join(lines)


def _restart(repl: BoardRepl, survey: BoardSurvey) -> None:
    if survey.can_reset:
        repl.run("reset")
    else:  # the unix port. The survey has made it forget the firmware's modules
        repl.run("exec", "--no-follow", f"exec(open('{_MAIN}').read())")


def _await_firmware(url: str, board_id: str, keys: Keys, timeout_s: float) -> tuple[BoardInfo, HeapStatus]:
    """A board on USB goes away for a moment as it restarts."""
    deadline = time.monotonic() + timeout_s
    while True:
        with Network([url], keys, {board_id}, Timeouts(board_s=timeout_s / 4)) as network:
            if status := network.status(network.boards.keys() & {board_id}):
                return network.boards[board_id], status[board_id]
        if time.monotonic() > deadline:
            why = network.problems[0].message if network.problems else "another board answers"
            raise FlashError(f"the firmware is installed, but did not answer after the restart: {why}")
        time.sleep(_RETRY_S)
