"""A board on real MicroPython states what its output can do."""

import struct

import pytest

from valleyfill.simulation.emulator.script import run_script
from vfwire import live

MACHINE = """
class IdlePeripheral:
    def __init__(self, *_, **__):
        pass
Pin = UART = PWM = ADC = IdlePeripheral
"""
SCRIPT = """
from vfcharger.control import attach

class ChargerStub:
    stays = ()
    def add(self, service):
        pass

ChargerStub.planner = ChargerStub
service = attach(ChargerStub(), {{"output": {output!r}, "slots": 120}})
print(service.handle({kind}, {payload!r}).hex())
"""
OPENEVSE = {"kind": "openevse", "uart": 1, "tx": 4, "rx": 5}


def ask(output, kind, payload, reply_layout):
    script = SCRIPT.format(output=output, kind=kind, payload=payload)
    return struct.unpack(reply_layout, bytes.fromhex(run_script(script, {"machine": MACHINE})))


@pytest.mark.parametrize(
    ("output", "least_amps", "step_amps", "phases"),
    [
        (OPENEVSE, 6, 1, 1),
        (OPENEVSE | {"phases": 3.0, "volts": 219.9}, 6, 1, 3),
        ({"kind": "pilot", "pilot": 1, "sense": 2, "phases": 2}, 6, 0.1, 2),
        ({"kind": "simulated", "phases": 3}, 0, 0, 3),
    ],
)
def test_each_output_describes_itself(output, least_amps, step_amps, phases):
    description = ask(output, live.DESCRIBE, b"", live.DESCRIPTION_LAYOUT)
    assert description == (10 * least_amps, 10 * step_amps, phases, 120, 20000 * bool(step_amps))


def test_phases_that_are_no_whole_number_still_scale_the_power():
    """A settings file that was edited by hand may hold the square root of 3, for volts between lines."""
    output = {"kind": "simulated", "volts": 400, "phases": 1.732}
    poll = struct.pack(live.POLL_LAYOUT, 1, 900_000, 8, 0, 0, 0, 0)
    *_, watts_per_amp = ask(output, live.POLL, poll, live.STATUS_LAYOUT)
    assert watts_per_amp == 692
