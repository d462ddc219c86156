"""The outputs for real cars, as they are flashed, on 32-bit MicroPython within 48 KiB."""

import numpy as np
import pytest
from pytest import approx

from tests.outputs.bench import BenchSite, grants_of, night_of
from valleyfill.boardkit.compiling import compile_module
from valleyfill.chargers.planning import Prices, Step
from valleyfill.chargers.serial.backend import SerialBackend
from valleyfill.links.keys import Keys
from valleyfill.links.network import Network
from valleyfill.simulation.emulator import emulator as emulator_module
from valleyfill.simulation.emulator import process
from valleyfill.simulation.emulator.emulator import Emulator
from valleyfill.simulation.emulator.script import run_script

OUTPUTS = {"openevse": {"uart": 1, "tx": 4, "rx": 5}, "pilot": {"pilot": 1, "sense": 2}}
# The least that keeps either output busy: a car that is always there, and a controller that always agrees.
MACHINE = b"""
class UART:
    def __init__(self, *_, **__):
        self.data = b""
    def write(self, data):
        self.data = b"$OK 2 0 2 100" + data[-8:-4]
        value = 0
        for byte in self.data:
            value ^= byte
        self.data += ("^%02X\\r" % value).encode()
    def read(self, _):
        data, self.data = self.data, b""
        return data
    def read_u16(self):
        return 57343
    duty_u16 = read
PWM = ADC = Pin = UART
"""


@pytest.mark.parametrize("kind", OUTPUTS)
def test_a_replan_with_a_minimum_rate_fits_beside_the_output(kind, monkeypatch):
    def options(heap_bytes, imports):
        imports = ["machine" if name == "vfcharger.service" else name for name in imports]
        modules = {"machine.mpy": compile_module("machine.py", MACHINE)}
        return process.machine_options(heap_bytes, [*imports, f"vfcharger.{kind}"], modules)

    monkeypatch.setattr(emulator_module, "machine_options", options)
    night, keys, settings = night_of(slots=96), Keys.ephemeral(), {"output": {"kind": kind, **OUTPUTS[kind]}}
    with (
        Emulator({"ev": []}, keys, heap_kib=48, settings=settings, real_time=False) as emulator,
        Network(emulator.urls, keys) as network,
    ):
        chargers = BenchSite(SerialBackend(network))
        for _ in range(20):
            emulator.advance(0.3)
            status = chargers.poll(night, night.start_s)
        assert status.wants_energy[0]
        planners = chargers.planners(night, 0, np.arange(1))[1]
        planners.begin()
        sums = planners.update(Step(0.1, relaxed=(0, 0)), (Prices(np.cos(np.arange(96)), np.zeros((0, 96))),))
        assert sums.kw.sum() / 4 == approx(20, abs=0.01)
        assert chargers.grant(night, grants_of(night, sums.kw[0])).all()
        print(kind, emulator.heaps())


def test_the_rapi_output_runs_on_micropython():
    """The doubles need CPython, so this controller only sleeps, wakes, and keeps what it is told."""
    script = """
import machine
from vfcharger.openevse import OpenEvse
output = OpenEvse({"uart": 1, "tx": 4, "rx": 5})
for watts in 2400, 1000, 3680:
    for _ in range(200):
        output.offer(watts)
        output.run(100)
    print(output.offered_w, output.draw_w, output.fault)
"""
    machine = """
class UART:
    data, state, SC, SV = b"", 3, "32", "240000"
    def __init__(self, *_, **__):
        pass
    def write(self, data):
        name, value, *_ = data[1:].decode().split()
        setattr(self, name, value)
        self.state = {"FS": 0xFE, "F1": 3}.get(name, self.state)
        values = {
            "GG": "%s000 %s" % (self.SC, self.SV),
            "GC": "6 80 %s 32" % self.SC,
            "GS": "%02x 0 03 0100" % self.state,
        }
        text = ("$OK " + values.get(name, self.SC)).encode() + data[-8:-4]
        total = 0
        for byte in text:
            total ^= byte
        self.data += text + ("^%02X\\r" % total).encode()
    def read(self, _):
        data, self.data = self.data, b""
        return data
"""
    assert run_script(script, {"machine": machine}).splitlines() == ["2300 2300 0", "0 0 0", "3680 3680 0"]
