import json
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from valleyfill.errors import InputError
from valleyfill.files import EXAMPLES
from valleyfill.links.keys import Keys


def test_keys_are_kept_where_only_their_owner_can_read():
    identity = Keys.open().enrol("ev1")
    assert Path(os.environ["VALLEYFILL_CONFIG"], "keys.json").stat().st_mode & 0o777 == 0o600
    assert Keys.open().enrol("ev1") == identity
    assert identity.key.hex() not in repr(identity) and repr(identity.key) not in repr(identity)


def test_reading_writes_nothing(tmp_path):
    assert Keys.open(tmp_path / "keys.json").candidates("ev1") == []
    assert not list(tmp_path.iterdir())


def test_an_emulated_board_leaves_the_flashed_one_its_key():
    flashed, emulated = Keys.open().enrol("ev1").key, Keys.open().for_emulated("ev1")
    assert Keys.open().candidates("ev1") == [flashed, emulated]
    assert len({flashed, emulated, Keys.open().for_emulated("ev2")}) == 3


def test_writers_at_once_lose_nothing():
    writers = [Keys.open() for _ in range(8)]

    def write(number):
        return writers[number].for_emulated("ev"), writers[number].enrol(f"ev{number}", on_bus=True)

    with ThreadPoolExecutor(8) as pool:
        emulated, flashed = zip(*pool.map(write, range(8)), strict=True)
    assert len(set(emulated)) == 1
    assert sorted(identity.bus_address for identity in flashed) == list(range(1, 9))
    assert tuple(Keys.open().enrol(f"ev{number}", on_bus=True) for number in range(8)) == flashed


def test_a_full_bus_is_refused():
    keys = Keys.ephemeral()
    for number in range(250):
        keys.enrol(str(number), on_bus=True)
    with pytest.raises(InputError, match="--keys"):
        keys.enrol("one more", on_bus=True)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "damaged"),
        ("[]", "damaged"),
        (json.dumps({"version": 1, "emulator": "5ec7e7", "boards": {}}), "damaged"),
        (json.dumps({"version": 2}), "newer"),
    ],
)
def test_a_file_that_is_not_understood_is_left_alone(tmp_path, content, cause):
    path = tmp_path / "keys.json"
    keys = Keys.open(path)
    path.write_text(content)
    with pytest.raises(InputError, match=cause) as caught:
        keys.enrol("ev1")
    assert path.read_text() == content
    assert "5ec7e7" not in str(caught.value)


def test_a_file_open_to_others_is_warned_of(tmp_path, caplog):
    Keys.open(tmp_path / "keys.json").enrol("ev1")
    (tmp_path / "keys.json").chmod(0o644)
    Keys.open(tmp_path / "keys.json")
    assert "chmod 600" in caplog.text


@pytest.mark.parametrize("name", ["", "é" * 49])
def test_an_id_must_fit_a_board(name):
    with pytest.raises(InputError, match="96 bytes"):
        Keys.ephemeral().enrol(name)


@pytest.mark.parametrize("command", [["boards"], ["plan", EXAMPLES / "paper13", "--out", "out"]])
def test_a_named_file_that_is_missing_is_bad_input(valleyfill, tmp_path, command):
    done = valleyfill(*command, "--port", "loop://", "--keys", "typo.json", status=2, cwd=tmp_path)
    assert "typo.json: there is no such keys file" in done.stderr
