"""A board frees its boot code, and nothing that it may still need."""

import sys
from textwrap import dedent
from types import ModuleType

import pytest
import serial

from valleyfill.boardkit.unloading import SIMULATION, UNLOADER, add_unloader
from valleyfill.links.network import Network
from valleyfill.simulation.emulator.script import run_script

MAIN = """
    class Base:
        def __init__(self): self.made = True
    class Job(Base):
        def __init__(self): super().__init__()
    class Service:
        def __init__(self):
            self.restore()
            self.callback, self.later = self.called_back, lambda: deferred()
        def restore(self): self.state = 1
        def called_back(self): return used_by_callback()
        def tick(self): return Job().made
    class Meter:
        def __init__(self): self.joules = zero()
    def zero(): return 0
    def deferred(): return "deferred"
    def used_by_callback(): return "called back"
    def parse(): return Meter()
    def _boot():
        parse()
        return Service()
    def run(): return _boot()
"""
SIMULATED = """
    from vfcharger.main import Meter
    class Simulation:
        def tick(self): return Meter().joules
"""


@pytest.fixture
def boot(monkeypatch):
    def boot(*loaded):
        sources = add_unloader({"vfcharger.main": dedent(MAIN), SIMULATION: dedent(SIMULATED)})
        package, modules = ModuleType("vfcharger"), {}
        monkeypatch.setitem(sys.modules, "vfcharger", package)
        for name in "vfcharger.main", *loaded, UNLOADER:
            modules[name] = ModuleType(name)
            monkeypatch.setitem(sys.modules, name, modules[name])
            setattr(package, name.partition(".")[2], modules[name])
            exec(sources[name], vars(modules[name]))
        service = modules["vfcharger.main"].run()
        modules[UNLOADER].boot_code()
        sys.modules[UNLOADER] = sys.modules.get(UNLOADER)  # for monkeypatch to remove
        return modules, service

    return boot


def test_what_only_the_boot_reaches_is_freed(boot):
    modules, service = boot()
    main = modules["vfcharger.main"]
    assert [main._boot, main.parse, main.Meter.__init__, sys.modules[UNLOADER]] == [None] * 4
    assert (service.tick(), service.callback(), service.later()) == (True, "called back", "deferred")
    assert main.zero is None


def test_a_simulation_keeps_what_it_builds_again(boot):
    modules, _ = boot(SIMULATION)
    assert modules["vfcharger.main"].parse is None
    assert modules[SIMULATION].Meter().joules == 0


def test_the_built_firmware_is_left_without_its_boot_code():
    script = """
import sys
from vfcharger import boot
from vfwire import settings
class Platform:
    random = staticmethod(bytes)
charger, _ = boot.start(
    {"id": "ev", "key": "00", "address": 1, "rows": 1, "slots": 1, "max_stays": 1, "board": "",
     "link": {"kind": "repl"}, "output": None},
    Platform,
)
print(boot.start, type(charger).__init__, "vfwire.settings" in sys.modules, charger.tick(1))
"""
    assert run_script(script).split() == ["None", "None", "False", "b''"]


def test_after_ctrl_c_the_repl_imports_the_firmware_whole(board, keys):
    board.install(keys, "seven")
    with Network([board.power_on().port], keys, wanted={"seven"}) as network:
        assert "seven" in network.status()
    with serial.Serial(board.port, timeout=30) as port:
        port.write(b"\x03")
        port.read_until(b">>> ")
        port.write(b"from vfcharger.hardware import Watchdog; print(Watchdog)\r")
        assert b"<class 'Watchdog'>" in port.read_until(b">>> ")
