import json

import pytest

from valleyfill.boardkit.compiling import compile_firmware, compile_module, firmware_sources
from valleyfill.errors import InputError
from valleyfill.links.keys import Keys
from valleyfill.links.link import Timeouts
from valleyfill.links.network import Network
from valleyfill.simulation.emulator import emulator as emulator_module
from valleyfill.simulation.emulator import process
from valleyfill.simulation.emulator.emulator import Emulator
from valleyfill.simulation.emulator.runtime import EmulatorError
from valleyfill.simulation.emulator.script import run_script

KEYS = Keys.ephemeral()
SHORT_TIMEOUTS = Timeouts(board_s=1, rest_s=0)
PROBE = 0x30

# A service that shows what a board keeps: in memory, in a file, and on its clock.
PROBED_BOOT = """
import json, time
from vfcharger.charger import Charger

def describe_runtime():
    return "probe"

class Probe:
    family, ticked_ms, longest_ms, said = 3, 0, 0, []
    def tick(self, elapsed_ms):
        self.ticked_ms += elapsed_ms
        self.longest_ms = max(self.longest_ms, elapsed_ms)
    def handle(self, kind, payload):
        word = bytes(payload).decode()
        while word == "hang":
            pass
        if word == "longest":
            return json.dumps([self.ticked_ms, self.longest_ms]).encode()
        if word == "file":
            with open("said") as file:
                return json.dumps(file.read()).encode()
        if word == "hoard":
            bytearray(65536)
        self.said.append(word)
        with open("said", "a") as file:
            file.write(word)
        return json.dumps([self.said, self.ticked_ms, time.ticks_ms()]).encode()

def start(settings, platform):
    charger = Charger(settings, platform)
    charger.add(Probe())
    return charger, None
"""


@pytest.fixture
def probed(monkeypatch):
    def options(heap_bytes, imports):
        sources = firmware_sources() | {"vfcharger/boot": PROBED_BOOT}
        modules = {f"{path}.mpy": compile_module(path, text.encode()) for path, text in sources.items()}
        return process.machine_options(heap_bytes, imports, modules, timeout_s=2)

    monkeypatch.setattr(emulator_module, "machine_options", options)
    with (
        Emulator({name: [] for name in "abc"}, KEYS, heap_kib=64, real_time=False) as emulator,
        Network(emulator.urls, KEYS, timeouts=SHORT_TIMEOUTS) as network,
    ):

        def say(**words):
            replies = network.request(PROBE, {name: word.encode() for name, word in words.items()})
            return {
                name: json.loads(reply) if isinstance(reply, bytes) else reply
                for name, reply in replies.items()
            }

        yield emulator, say


def test_boards_share_neither_memory_nor_files(probed):
    _, say = probed
    say(a="1", b="2")
    assert {name: reply[0] for name, reply in say(a="3", b="4", c="5").items()} == {
        "a": ["1", "3"],
        "b": ["2", "4"],
        "c": ["5"],
    }
    assert say(a="file", b="file", c="file") == {"a": "13", "b": "24", "c": "5"}


def test_a_restart_keeps_the_files_and_loses_memory_and_clock(probed):
    emulator, say = probed
    say(a="1", b="2")
    emulator.advance(60)
    emulator.restart("a")
    emulator.advance(1.5)
    assert say(a="3", b="4") == {"a": [["3"], 1500, 1500], "b": [["2", "4"], 61500, 61500]}
    assert say(a="file") == {"a": "13"}


def test_a_board_without_cable_runs_on_and_one_without_power_does_not(probed):
    emulator, say = probed
    emulator.set_linked("a", False)
    emulator.power_off("b")
    emulator.advance(5)
    assert say(a="lost", b="lost", c="1").keys() == {"c"}
    emulator.set_linked("a", True)
    emulator.restart("b")
    received = {}
    for _ in range(20):  # a silent board gets one short try each time
        received |= say(**{name: "2" for name in "ab" if name not in received})
    assert (received["a"][1], received["b"][1]) == (5000, 0)
    assert "lost" not in say(a="file")["a"]


def test_a_hung_board_is_reported_and_the_others_go_on(probed, caplog):
    emulator, say = probed
    say(b="1")
    assert say(a="hang") == {}
    assert emulator.heaps().keys() == {"b", "c"}
    assert say(b="2")["b"][0] == ["1", "2"]
    emulator.close()
    assert "board a has stopped: it hung" in caplog.text


def test_a_process_that_dies_is_named(caplog):
    with Emulator({"a": []}, KEYS) as emulator:
        (node,) = emulator._processes
        node._process.kill()
        node._relay.join()
        assert not emulator.running
    assert "a Node process of the emulator has ended" in caplog.text


def test_a_long_silence_comes_in_short_ticks(probed):
    emulator, say = probed
    emulator.advance(12 * 3600 + 1)
    assert say(a="longest") == {"a": [43_201_000, 900_000]}


def test_a_running_board_gets_its_memory_error_and_lives(probed):
    _, say = probed
    assert say(a="hoard")["a"].code == 5
    assert say(a="1")["a"][0] == ["1"]


def test_many_boards_are_shared_among_the_ports_with_the_profiles_heap():
    ids = [f"car{number}" for number in range(150)]
    with (
        Emulator({name: [] for name in ids}, KEYS, board="esp32", ports=4) as emulator,
        Network(emulator.urls, KEYS) as network,
    ):
        statuses, heaps = network.status(), emulator.heaps()
    assert [board.port for board in map(network.boards.get, ids)] == sorted(
        (board.port for board in network.boards.values()), key=emulator.urls.index
    )
    assert len(set(emulator.urls)) == 4 and not emulator.running
    assert {(board.kernel, board.board) for board in network.boards.values()} == {("ulab", "esp32")}
    assert len({status.boot for status in statuses.values()}) == len(ids)
    for name in ids:
        assert (
            0 < heaps[name].live_bytes < heaps[name].peak_bytes < statuses[name].heap_limit_bytes == 56 * 1024
        )


@pytest.mark.parametrize("heap_kib", [1, 4, 8])
def test_a_heap_too_small_is_named(heap_kib):
    with pytest.raises(EmulatorError, match=f"out of memory.* {heap_kib} KiB"):
        Emulator({"a": []}, KEYS, heap_kib=heap_kib)


@pytest.mark.parametrize("options", [{"heap_kib": 0}, {"ports": 0}, {"ports": 1000}, {"board": "uno"}])
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        Emulator({"a": []}, KEYS, **options)


@pytest.mark.parametrize("heap_kib", [32, 200])
def test_the_heap_limit_is_hard(heap_kib):
    script = "from ulab import numpy as np\nprint(len(np.zeros(%d)))"
    fitting = (heap_kib - 12) * 1024 // 8
    assert run_script(script % fitting, heap_kib=heap_kib) == f"{fitting}\n"
    with pytest.raises(EmulatorError, match="out of memory"):
        run_script(script % (heap_kib * 1024 // 8), heap_kib=heap_kib)


def test_it_holds_the_very_files_that_are_flashed_and_none_of_cpythons_library():
    files = compile_firmware()
    script = f"for name in {list(files)}:\n print(open('/lib/' + name, 'rb').read().hex())"
    assert run_script(script).split() == [content.hex() for content in files.values()]
    with pytest.raises(EmulatorError, match="ImportError"):
        run_script("import hmac")
