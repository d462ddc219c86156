"""The PWM control pilot, on a double of its circuit."""

import itertools
from types import SimpleNamespace

import pytest
from pytest import approx

from valleyfill.boardkit.profiles import load_profile
from valleyfill.boardkit.wiring import Wiring, wire_up
from valleyfill.errors import InputError
from valleyfill.files import BOARDS
from valleyfill.simulation.doubles.car import Car
from valleyfill.simulation.doubles.pilot import PilotCircuit
from vfcharger.control import attach
from vfcharger.outputs import FOREVER_MS
from vfwire import output_faults

TICK_MS = 20


class Rig:
    def __init__(self, with_machine, **traits):
        self.circuit = PilotCircuit(**traits)
        self.car = self.circuit.car

        def peripheral(*_, **__):
            return self.circuit

        peripheral.OUT = 1
        self.module = with_machine("pilot", ADC=peripheral, PWM=peripheral, Pin=peripheral)
        self.module.time = self.circuit
        settings = {"pilot": 1, "sense": 2, "relay": 3, "max_amps": 80}
        self.output = self.module.Pilot(settings | {"sense_range": self.circuit.sense_range})

    def run(self, watts, seconds, longest_ms=TICK_MS):
        """Offer that power, but nothing during a fault, as a board does. Returns the fault of each span."""
        left_ms, faults = round(1000 * seconds), []
        while left_ms:
            steady_ms = self.output.offer(0 if self.output.fault else watts)
            span_ms = min(left_ms, longest_ms, steady_ms, self.circuit.steady_ms())
            self.circuit.run(span_ms)
            self.output.run(span_ms)
            left_ms -= span_ms
            faults.append(self.output.fault)
        return faults

    def skip(self, watts, seconds):
        return self.run(watts, seconds, FOREVER_MS)


@pytest.fixture
def rig(with_machine):
    return lambda **traits: Rig(with_machine, **traits)


def amps_of(duty):
    return 60 * duty if duty <= 0.85 else 2.5 * (100 * duty - 64)


def test_the_duty_never_says_more_than_was_meant(rig):
    duty_u16 = rig().module.duty_u16
    for tenths in range(60, 801):
        duty = duty_u16(tenths) / 65535
        assert 0.10 <= duty <= 0.96
        assert amps_of(duty) == approx(51 if 510 < tenths <= 525 else tenths / 10, abs=0.005)


def test_a_charge_from_plugging_in_to_leaving(rig):
    rig = rig()
    rig.run(2323, 16)
    assert rig.output.plugged and rig.circuit.offer_a == 10.1 and not rig.circuit.relay_closed
    rig.run(2323, 10)
    assert rig.car.amps == approx(10.1) and rig.output.draw_w == 2323
    rig.car.plugged = False
    rig.run(2323, 0.02)
    assert not rig.circuit.relay_closed and rig.output.plugged
    rig.run(2323, 0.2)
    assert not rig.output.plugged and rig.circuit.duty == 1


def test_a_pause_is_full_duty_and_the_relay_waits_six_seconds_for_the_car(rig):
    rig = rig(forced_v=6)
    rig.run(2300, 21)
    rig.run(1379, 5.9)
    assert rig.circuit.duty == 1 and rig.circuit.relay_closed
    rig.skip(1379, 0.2)
    assert not rig.circuit.relay_closed and not rig.circuit.opened_under_load


def test_the_duty_changes_at_most_every_five_seconds(rig):
    rig = rig()
    rig.run(7000, 21)
    changed = []
    for second in range(20):
        before = rig.circuit.duty
        rig.run(6900 - 200 * second, 1)
        changed += [second] * (rig.circuit.duty != before)
    assert [later - earlier for earlier, later in itertools.pairwise(changed)] == [5, 5, 5]


@pytest.mark.parametrize("amps", [6, 80])
@pytest.mark.parametrize("jitter_us", [0, 10])
@pytest.mark.parametrize("sample_us", [35, 50, 100, 111, 125, 143, 150])
def test_slow_samples_neither_drop_the_relay_nor_miss_the_diode(rig, sample_us, jitter_us, amps):
    rig = rig(sample_us=sample_us, jitter_us=jitter_us)
    assert not any(rig.skip(230 * amps, 20) + rig.run(230 * amps, 10))
    assert (rig.car.amps, rig.car.starts, rig.circuit.opened_under_load) == (approx(amps), 1, 0)


@pytest.mark.parametrize("short_ms", [30, 80, 2000])
def test_charging_resumes_after_a_short(rig, short_ms):
    rig = rig()
    rig.run(2300, 21)
    rig.circuit.short(short_ms)
    faults = rig.run(2300, 0.02)
    assert not rig.circuit.relay_closed
    faults += rig.run(2300, 25)
    assert set(faults) <= {0, output_faults.PILOT_SHORTED} and rig.car.amps == approx(10)


@pytest.mark.parametrize("advance", [Rig.run, Rig.skip])
@pytest.mark.parametrize(
    ("forced_v", "has_diode", "fault"),
    [
        (3, True, output_faults.VENTILATION),
        (0, False, output_faults.PILOT_SHORTED),
        (-12, True, output_faults.PILOT_NEGATIVE),
        (None, False, output_faults.NO_DIODE),
    ],
)
def test_each_fault_opens_the_relay_and_is_named(rig, forced_v, has_diode, fault, advance):
    rig = rig()
    advance(rig, 2300, 21)
    rig.circuit.forced_v, rig.circuit.has_diode = forced_v, has_diode
    rig.run(2300, 0.1)
    assert rig.output.fault == fault and not rig.circuit.relay_closed
    assert set(advance(rig, 2300, 20)) == {fault} and rig.circuit.duty == 1
    rig.circuit.forced_v, rig.car.plugged = None, False
    rig.run(0, 0.02)
    advance(rig, 0, 1)
    assert not rig.output.fault


@pytest.mark.parametrize("advance", [Rig.run, Rig.skip])
@pytest.mark.parametrize("follow_ms", [0, 2000, 5000])
def test_the_estimate_is_no_more_than_a_late_car_drew(rig, follow_ms, advance):
    rig = rig(car=Car(follow_ms=follow_ms))
    for watts in 1380, 7360, 2300, 7360:
        advance(rig, watts, 40)
        assert rig.output.meter_j <= rig.car.drawn_j
    assert rig.output.estimated and rig.output.meter_j > 0.85 * rig.car.drawn_j


def test_a_quiet_hour_takes_few_spans(rig):
    rig = rig(car=Car(room_j=5e6))
    assert len(rig.skip(2300, 3600)) < 25
    assert rig.car.full and rig.output.meter_j == approx(5e6, rel=0.002) and not rig.circuit.relay_closed


@pytest.mark.parametrize("reference_mv", [1050, 1100, 1130])
def test_the_esp32s_profile_suits_its_adc(rig, reference_mv):
    """Espressif's line for this ADC: it reads 0 at 142 mV, and spans three times its reference voltage."""
    rig = rig(sense_range=wire_up(Wiring(output="pilot"), load_profile("esp32"), {})["output"]["sense_range"])
    rig.circuit.sense_range = [65536 * (mv - 142) / (3 * reference_mv) for mv in (150, 2450)]
    assert not any(rig.skip(2300, 30)) and rig.car.amps == approx(10)


def test_a_flashed_pilot_keeps_its_sense_range_until_another_is_given():
    esp32, earlier = load_profile("esp32"), {"output": {"kind": "pilot", "pilot": 25, "sense": 34}}
    assert "sense_range" not in wire_up(Wiring(output="pilot"), esp32, earlier)["output"]
    measured = wire_up(Wiring(sense_range=(900, 44000)), None, earlier)
    assert wire_up(Wiring(output="pilot"), esp32, measured)["output"]["sense_range"] == [900, 44000]
    assert "sense_range" not in wire_up(Wiring(output="openevse"), esp32, measured)["output"]


@pytest.mark.parametrize("readings", [(5000, 5000), (-1, 100), (0, 65536)])
def test_a_sense_range_that_cannot_be_is_refused(readings, tmp_path):
    with pytest.raises(InputError, match="--sense-range: give two readings"):
        wire_up(Wiring(output="pilot", sense_range=readings), load_profile("pico"), {})
    path = tmp_path / "mine.toml"
    path.write_text(f"sense_range = {list(readings)}\n" + (BOARDS / "pico.toml").read_text())
    with pytest.raises(InputError, match=r"mine\.toml.*sense_range: give two readings"):
        load_profile(str(path))


def test_only_a_pilot_has_a_sense_range():
    with pytest.raises(InputError, match="--output pilot"):
        wire_up(Wiring(output="openevse", sense_range=(0, 100)), load_profile("pico"), {})


@pytest.mark.parametrize(
    "output", [{"kind": "relay"}, {"kind": "pilot"}, {"kind": "simulated", "max_amps": 5}, {}]
)
def test_settings_that_cannot_be_used_are_named(rig, output, tmp_path):
    rig()
    charger = SimpleNamespace(planner=SimpleNamespace(stays=[]))
    with pytest.raises(ValueError, match="output: "):
        attach(charger, {"output": output, "slots": 96}, str(tmp_path))
