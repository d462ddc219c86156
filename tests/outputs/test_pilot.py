"""The PWM control pilot, on stand-ins for the pins."""

import itertools
from types import SimpleNamespace

import pytest
from pytest import approx

from vfcharger.control import attach


class FakePins:
    """The PWM, the ADC and the relay's pin in one, with a car's resistors and diode behind them."""

    OUT = 1

    def __init__(self):
        self.high_v, self.low_v, self.duty, self.relay, self.us = 9, -12, 1.0, 0, 0
        self.duties = []

    def __call__(self, *_, **__):
        return self

    def duty_u16(self, duty):
        self.duty = duty / 65535
        self.duties.append(self.duty)

    def value(self, closed):
        self.relay = closed

    def read_u16(self):
        self.us += 70
        volts = self.high_v if self.us % 1000 < 1000 * self.duty else self.low_v
        return round((volts + 12) / 24 * 65535)


def amps_of(duty):
    return 60 * duty if duty <= 0.85 else 2.5 * (100 * duty - 64)


@pytest.fixture
def rig(with_machine, monkeypatch):
    pins = FakePins()
    module = with_machine("pilot", ADC=pins, PWM=pins, Pin=pins)
    monkeypatch.setattr(module, "time", SimpleNamespace(ticks_us=lambda: pins.us, ticks_diff=int.__sub__))
    output = module.Pilot({"pilot": 1, "sense": 2, "relay": 3, "max_amps": 80})

    def run(watts, seconds):
        for _ in range(round(seconds * 20)):
            output.offer(watts)
            output.run(50)

    return SimpleNamespace(pins=pins, output=output, run=run, duty_u16=module.duty_u16)


def test_the_duty_never_says_more_than_was_meant(rig):
    for tenths in range(60, 801):
        duty = rig.duty_u16(tenths) / 65535
        assert 0.10 <= duty <= 0.96
        assert amps_of(duty) == approx(51 if 510 < tenths <= 525 else tenths / 10, abs=0.005)


def test_a_charge_from_plugging_in_to_leaving(rig):
    rig.run(2300, 16)
    assert rig.output.plugged and amps_of(rig.pins.duty) == approx(10, abs=0.01) and not rig.pins.relay
    rig.pins.high_v = 6
    rig.run(2300, 10)
    assert rig.pins.relay and rig.output.meter_j == approx(23000, rel=0.01)
    rig.pins.high_v = 12
    rig.run(2300, 0.05)
    assert not rig.pins.relay and rig.output.plugged
    rig.run(2300, 0.2)
    assert not rig.output.plugged and rig.pins.duty == 1


def test_under_six_amps_is_a_pause_at_full_duty_and_the_car_has_time_to_stop(rig):
    rig.pins.high_v = 6
    rig.run(2300, 21)
    rig.run(1379, 1)
    assert rig.pins.duty == 1 and rig.pins.relay
    rig.run(1379, 5)
    assert not rig.pins.relay
    assert min(rig.pins.duties) >= 0.1


def test_the_duty_changes_at_most_every_five_seconds(rig):
    rig.run(7000, 21)
    changed = []
    for second in range(20):
        before = len(rig.pins.duties)
        rig.run(6900 - 200 * second, 1)
        changed += [second] * (len(rig.pins.duties) - before)
    assert [later - earlier for earlier, later in itertools.pairwise(changed)] == [5, 5, 5]


@pytest.mark.parametrize(("high_v", "low_v"), [(3, -12), (0, 0), (-12, -12), (6, -6)])
def test_ventilation_a_short_a_fault_and_a_missing_diode_all_open_the_relay(rig, high_v, low_v):
    rig.pins.high_v = 6
    rig.run(2300, 21)
    rig.pins.high_v, rig.pins.low_v = high_v, low_v
    rig.run(2300, 0.25)
    assert rig.output.fault and not rig.pins.relay
    rig.run(2300, 20)
    assert rig.output.fault and rig.pins.duty == 1
    rig.pins.high_v, rig.pins.low_v = 12, -12
    rig.run(0, 1)
    assert not rig.output.fault


@pytest.mark.parametrize(
    "output", [{"kind": "relay"}, {"kind": "pilot"}, {"kind": "simulated", "max_amps": 5}, {}]
)
def test_settings_that_cannot_be_used_are_named(rig, output, tmp_path):
    charger = SimpleNamespace(planner=SimpleNamespace(stays=[]))
    with pytest.raises(ValueError, match="output: "):
        attach(charger, {"output": output, "slots": 96}, str(tmp_path))
