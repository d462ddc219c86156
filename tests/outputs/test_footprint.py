"""The outputs for real cars, as they are flashed, on 32-bit MicroPython within 48 KiB."""

import numpy as np
import pytest
from pytest import approx

from tests.outputs.bench import Bench, night_of
from valleyfill.chargers.base import ConnectOptions, Purpose
from valleyfill.chargers.hardware import Hardware
from valleyfill.chargers.planning import Prices, Step
from valleyfill.problem.fleet import Stay, fleet_from_stays
from valleyfill.simulation.emulator.script import run_script
from valleyfill.simulation.real_outputs.backend import open_real_outputs


@pytest.mark.parametrize("output", ["openevse", "pilot"])
def test_a_replan_with_a_minimum_rate_fits_beside_the_output(output):
    fleet = fleet_from_stays({"ev": [Stay(0, 1, 20, 3.7, 0)]}, ["bus"])
    hardware = Hardware(chargers="emulated", heap_kib=48)
    with open_real_outputs(ConnectOptions(hardware, Purpose.REHEARSAL, fleet, 96, output=output)) as backend:
        bench = Bench(night_of(slots=96), backend)
        bench.plug(need_kwh=20, max_kw=3.7)
        bench.to(1)
        assert bench.poll().wants_energy[0]
        planners = bench.replan(1)
        planners.begin()
        sums = planners.update(Step(0.1, relaxed=(0, 0)), (Prices(np.cos(np.arange(95)), np.zeros((0, 95))),))
        assert sums.kw.sum() / 4 == approx(20, abs=0.01)
        bench.commit(sums.kw[0], 1)
        bench.to(96)
        assert bench.drawn().sum() / 4 > 15  # the output rounds each slot's current down
        print(output, planners.figures())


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
    print(output.offered_w, output.draw_w)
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
    assert run_script(script, {"machine": machine}).splitlines() == ["2300 2300", "0 0", "3680 3680"]
