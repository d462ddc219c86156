"""`flash` and `boards`, through the real mpremote, to MicroPython's unix port."""

import itertools
import json
import os
import stat
import subprocess
import sys
import time
from dataclasses import replace
from unittest.mock import Mock

import pytest
import serial

from tests.boards.unix_board import UnixBoard
from valleyfill.boardkit import flashing, usb
from valleyfill.boardkit.compiling import compile_firmware
from valleyfill.boardkit.flashing import FlashOptions, flash
from valleyfill.boardkit.profiles import load_profile
from valleyfill.boardkit.repl import BoardRepl, FlashError
from valleyfill.boardkit.wiring import Wiring
from valleyfill.errors import InputError, ValleyfillError
from valleyfill.files import BOARDS, FIRMWARE_MAIN
from valleyfill.links.keys import Keys


def never(trouble):
    return False


def settings_of(board):
    return json.loads(board.files()["valleyfill.json"])


def test_a_new_board_is_flashed_listed_and_flashed_again_while_it_runs(board, valleyfill, keys):
    theirs = {"boot.py": b"# mine\n", "notes.txt": b"keep", "live0.bin": b"state"}
    for name, content in theirs.items():
        (board.folder / name).write_bytes(content)
    board.power_on()

    first = valleyfill("flash", "--port", board.port, "--id", "Lader Ø 7")
    files = board.files()
    assert files.items() >= (compile_firmware() | theirs | {"main.py": FIRMWARE_MAIN.read_bytes()}).items()
    assert stat.S_IMODE(keys.path.stat().st_mode) == 0o600
    assert "Lader Ø 7" in first.stdout and "plain" in first.stdout and "no ulab" in first.stderr
    assert settings_of(board)["key"] not in first.stdout + first.stderr

    (listed,) = json.loads(valleyfill("boards", "--port", board.port, "--json").stdout)
    assert (listed["id"], listed["port"], listed["kernel"]) == ("Lader Ø 7", board.port, "plain")
    assert 0 < listed["free_heap_bytes"] < board.heap_kib * 1024

    again = valleyfill("flash", "--port", board.port)
    assert "Lader Ø 7" in again.stdout and "copying" not in again.stderr
    assert board.files() == files


def test_several_boards_get_ids_of_their_own_and_a_bad_port_stops_no_other(board, valleyfill, tmp_path):
    with UnixBoard(tmp_path / "second") as second:
        ports = [board.power_on().port, tmp_path / "nowhere", second.power_on().port]
        done = valleyfill("flash", *(f"--port={port}" for port in ports), status=1)
        assert "no such port" in done.stderr
        assert [settings_of(each)["id"] for each in (board, second)] == ["ev0001", "ev0002"]
        assert settings_of(board)["key"] != settings_of(second)["key"]


def test_another_main_is_replaced_only_when_forced_and_is_kept(board, valleyfill, keys):
    theirs = {"main.py": b"print('mine')\n", "main.py.bak": b"older"}
    for name, content in theirs.items():
        (board.folder / name).write_bytes(content)
    board.power_on()

    for nobody in {"stdin": subprocess.DEVNULL}, {"preexec_fn": lambda: os.close(0)}:
        assert "--force" in valleyfill("flash", "--port", board.port, status=2, **nobody).stderr
    assert board.files() == theirs and not keys.path.exists()

    valleyfill("flash", "--port", board.port, "--force")
    assert board.files()["main.py.bak2"] == theirs["main.py"]
    assert board.files()["main.py.bak"] == b"older"


def test_an_interrupted_flash_is_repaired_by_another(board, keys):
    board.power_on()
    command = [sys.executable, "-m", "valleyfill", "flash", "--port", board.port, "--id", "seven"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as cut_short:
        while cut_short.poll() is None and not any(board.folder.rglob("*.mpy")):
            time.sleep(0.002)
        cut_short.kill()

    described, _ = flash(board.port, FlashOptions(), Keys.open(), never)
    assert described.id == "seven"
    assert board.files().items() >= compile_firmware().items()


def test_a_copy_that_hangs_is_resumed(board, keys, monkeypatch):
    run, copies = BoardRepl.run, itertools.count()

    def hang_once(repl, *arguments, folder=None):
        if folder and next(copies) == 0:
            repl, arguments = replace(repl, timeout_s=2), (*arguments[:9], "sleep", "600")
        return run(repl, *arguments, folder=folder)

    monkeypatch.setattr(BoardRepl, "run", hang_once)
    assert flash(board.power_on().port, FlashOptions("seven"), keys, never)[0].id == "seven"
    assert next(copies) == 2


def test_a_damaged_cache_reaches_no_board(tmp_path, monkeypatch):
    monkeypatch.setenv("VALLEYFILL_CACHE", str(tmp_path))
    whole = compile_firmware()
    for entry in (tmp_path / "mpy").iterdir():
        entry.write_bytes(entry.read_bytes()[:-1])
    assert compile_firmware() == whole


def test_damaged_and_stale_modules_are_replaced(board, keys):
    board.install(keys, "seven")
    whole = board.files()
    (board.folder / "vfcharger/boot.mpy").write_bytes(whole["vfcharger/boot.mpy"][:100])
    (board.folder / "vfcharger/loop.py").write_text("raise OSError")
    (board.folder / "vfcharger/retired.mpy").write_bytes(b"M")
    (board.folder / "main.py").write_bytes(whole["main.py"][:10])
    flash(board.power_on().port, FlashOptions(), keys, never)
    assert board.files() == whole


def test_a_board_whose_key_was_lost_is_named_and_gets_a_new_one(board, valleyfill, keys, tmp_path):
    board.install(Keys.open(tmp_path / "lost.json"), "seven")
    done = valleyfill("boards", "--port", board.power_on().port, status=1)
    assert "seven" in done.stderr and "--keys" in done.stderr
    assert flash(board.port, FlashOptions(), keys, never)[0].id == "seven"


def test_another_board_file_brings_its_sizes_and_pins(board, keys, tmp_path, monkeypatch):
    board.install(keys, "seven", profile=load_profile("pico"), wiring=Wiring(output="pilot", phases=3))
    (board.folder / "main.py").unlink()  # the unix port has no pins to start the pilot on
    monkeypatch.setattr(flashing, "_await_firmware", Mock())
    mine = tmp_path / "mine.toml"
    mine.write_text(
        (BOARDS / "pico.toml").read_text().replace("pilot = 15", "pilot = 9").replace("= 96", "= 60")
    )
    flash(board.power_on().port, FlashOptions(profile=load_profile(str(mine))), keys, never)
    now = settings_of(board)
    assert (now["id"], now["board"], now["slots"]) == ("seven", "mine", 60)
    assert now["output"] == {"kind": "pilot", "pilot": 9, "sense": 26, "relay": 14, "phases": 3}


def test_newer_settings_are_left_alone(board, keys):
    (board.folder / "valleyfill.json").write_text('{"version": 99, "key": ""}')
    with pytest.raises(InputError, match="newer valleyfill"):
        flash(board.power_on().port, FlashOptions(), keys, never)
    assert list(board.files()) == ["valleyfill.json"]


def test_a_board_that_cannot_take_the_firmware_is_told_why(board, keys, monkeypatch):
    found = BoardRepl(board.power_on().port, 20).survey()
    for difference, words in [
        ({"release": (1, 18, 0)}, "too old"),
        ({"mpy_format": 7}, "format 6"),
        ({"lacks": ["binascii.crc32"]}, "lacks binascii.crc32"),
        ({"free_flash_bytes": 4096}, "4096 are free"),
    ]:
        monkeypatch.setattr(BoardRepl, "survey", Mock(return_value=replace(found, **difference)))
        with pytest.raises(FlashError, match=words):
            flash(board.port, FlashOptions(), keys, never)
    assert not board.files()


def test_a_port_with_no_prompt_and_a_busy_port_are_named(board, keys):
    with pytest.raises(FlashError, match="no MicroPython prompt"):
        flash(board.port, FlashOptions(), keys, never, timeout_s=1)
    with serial.Serial(board.port, exclusive=True), pytest.raises(FlashError, match="busy"):
        flash(board.port, FlashOptions(), keys, never)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--port", "a", "--port", "b", "--id", "x"], "one --id for each"),
        (["--port", "a", "--port", "b", "--id", "x", "--id", "x"], "of its own"),
        (["--port", "a", "--board", "pico_w"], 'did you mean "pico-w"'),
    ],
)
def test_bad_options_are_refused_before_any_port_is_opened(valleyfill, arguments, words):
    assert words in valleyfill("flash", *arguments, status=2).stderr


def test_files_for_copying_by_hand(valleyfill, tmp_path):
    options = ["--board", "pico", "--link", "rs485", "--output", "openevse", "--max-amps", "32"]
    valleyfill("flash", "--out", tmp_path, "--id", "seven", *options)
    written = json.loads((tmp_path / "valleyfill.json").read_text())
    assert written["link"] == {"kind": "rs485", "uart": 0, "tx": 0, "rx": 1, "direction": 2, "baud": 115200}
    assert written["output"] == {"kind": "openevse", "uart": 1, "tx": 4, "rx": 5, "max_amps": 32}
    assert os.name != "posix" or stat.S_IMODE((tmp_path / "valleyfill.json").stat().st_mode) == 0o600


def test_only_usb_devices_from_makers_of_boards_are_probed_by_default(monkeypatch):
    models = {"/dev/meter": (0x0403, 0x6001), "/dev/pico": (0x2E8A, 5)}
    monkeypatch.setattr(usb, "usb_models", lambda: models)
    assert usb.board_ports() == ["/dev/pico"]
    del models["/dev/pico"]
    with pytest.raises(ValleyfillError, match=r"--port.*/dev/meter"):
        usb.board_ports()
