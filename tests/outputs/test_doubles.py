"""The doubles do what the real things do, whatever the length of the spans in which they are run."""

import pytest
from pytest import approx

from valleyfill.simulation.doubles.car import NEVER_WAKES, Car
from valleyfill.simulation.doubles.openevse import ASLEEP, CHARGING, DISABLED, Controller, frame
from valleyfill.simulation.doubles.pilot import PilotCircuit

KWH = 3.6e6


def ask(controller, command):
    """The words of the reply, which comes ahead of any notice that the command causes."""
    controller.read(10_000)
    controller.write(frame("$" + command))
    return controller.read(10_000).decode().partition("^")[0].split()


def charging(**traits):
    controller = Controller(**traits)
    controller.run(3000)
    assert controller.state == CHARGING
    return controller


def offer(car, amps, ms=10_000):
    car.supply(amps, amps > 0)
    car.run(ms)
    return car.amps


def test_a_car_follows_late_but_a_reduction_within_five_seconds():
    car = Car(follow_ms=8000, rise_ms=20_000)
    assert (offer(car, 16, 19_999), offer(car, 16, 1)) == (0, 16)
    assert (offer(car, 10, 3000), offer(car, 6.5, 1999), offer(car, 6.5, 1)) == (16, 16, 6.5)


@pytest.mark.parametrize(
    ("traits", "watts"),
    [
        ({"phases": 3}, 6900),
        ({"share": 0.5}, 1150),
        ({"max_kw": 2}, 2000),
        ({"min_a": 11}, 0),
        ({"power_factor": 0.8}, 1840),
        ({"timer_ms": 10_001}, 0),
        ({"room_j": 0, "preheat_kw": 1.5, "preheat_ms": 10_001}, 1500),
    ],
)
def test_what_a_car_takes_of_ten_amps(traits, watts):
    car = Car(**traits)
    offer(car, 10)
    assert car.power_w == approx(watts)


@pytest.mark.parametrize(("taper_j", "amps"), [(0, [0, 10]), (KWH, [0, 10, 8, 6, 4, 2])])
def test_a_car_fills_up_exactly(taper_j, amps):
    car, seen = Car(room_j=2 * KWH, taper_j=taper_j), []
    car.supply(10, True)
    while not car.full:
        seen.append(car.amps)
        car.run(car.steady_ms())
    assert seen == approx(amps)
    assert (car.drawn_j, car.power_w, car.starts) == (approx(2 * KWH), 0, 1)


@pytest.mark.parametrize(("left_kwh", "amps"), [(0.09, 0), (0.11, 10)])
def test_a_car_that_tapers_does_not_start_again_for_the_last_hundredth(left_kwh, amps):
    car = Car(room_j=10 * KWH, taper_j=1)
    offer(car, 10, 2000 + round((10 - left_kwh) * KWH / 2.3))
    offer(car, 0)
    assert offer(car, 10) == amps


@pytest.mark.parametrize(("ignores", "amps"), [(1, [0, 6, 0, 6]), (NEVER_WAKES, [0, 0, 0, 0])])
def test_a_car_sleeps_through_offers(ignores, amps):
    car = Car(ignores=ignores)
    assert [offer(car, 0) + offer(car, 6) for _ in amps] == amps


def test_frames_are_those_of_the_protocols_examples():
    assert [frame("$GS"), frame("$SC 16 V :01")] == [b"$GS^30\r", b"$SC 16 V :01^7E\r"]


def test_the_stored_current_caps_all_others_and_returns_at_a_restart():
    controller = charging(stored_a=20)
    replies = [ask(controller, f"SC {amps} V") for amps in ("0", "6.0", "10")]
    assert replies == [["$NK", "6"], ["$NK", "20"], ["$OK", "10"]]
    assert ask(controller, "GC") == ["$OK", "6", "80", "10", "20"]
    ask(controller, "SV 208000")
    controller.restart()
    assert (controller.amps, controller.millivolts, controller.eeprom_writes) == (20, 240_000, 0)


def test_the_heartbeat_outlasts_a_restart_overflows_and_restores_the_maximum():
    controller = charging()
    ask(controller, "SY 70 0")
    controller.restart()
    controller.run(3_600_000, pulsed=True)
    assert controller.offer_a == 32
    controller.run(5000)
    assert controller.offer_a == 6 and ask(controller, "SY")[0] == "$NK"
    ask(controller, "SY 165")
    assert controller.offer_a == 32
    ask(controller, "SY 0 0")
    controller.run(100_000)
    assert controller.offer_a == 32


def test_sleep_opens_the_relay_within_three_seconds_and_waking_passes_through_state_0():
    controller = charging()
    controller.car.follow_ms = 5000
    controller.press_button()
    assert (controller.state, controller.steady_ms(), controller.car.amps) == (ASLEEP, 3000, 32)
    controller.run(3000)
    assert controller.car.amps == 0
    ask(controller, "FE")
    assert (ask(controller, "GS")[1], controller.steady_ms()) == ("00", 250)


@pytest.mark.parametrize("state", [6, DISABLED])
def test_sleep_ends_a_fault_or_being_disabled(state):
    controller = charging()
    controller.set_state(state)
    ask(controller, "FS")
    assert controller.state == ASLEEP


def test_a_button_that_is_switched_off_is_only_announced():
    controller = charging()
    ask(controller, "FF B 0")
    controller.press_button()
    assert (controller.read(64), controller.state) == (frame("$AN 0"), CHARGING)


def test_old_firmware_and_the_boot_lock():
    old = charging(version=(5, 1, 0))
    ask(old, "FS")
    assert ask(old, "GS") == ["$OK", "254", "0"]
    locked = Controller(boot_lock=True)
    locked.run(60_000)
    assert locked.offer_a == 0
    ask(locked, "SB")
    locked.run(250)
    assert locked.offer_a == 32


@pytest.mark.parametrize("span_ms", [10, 10_000])
def test_the_meter_counts_nominal_volt_amps_on_one_phase_for_one_session(span_ms):
    controller = Controller(Car(volts=208, power_factor=0.8), stored_a=10, three_phase=True)
    for _ in range(10_000 // span_ms):
        controller.run(span_ms)
    assert controller.car.drawn_j == approx(7.5 * 10 * 208 * 0.8)
    controller.glitch_meter()
    assert [ask(controller, "GU")[1] for _ in range(2)] == ["0", str(7 * 10 * 240 * 3)]
    for controller.car.plugged in False, True:
        controller.run(100)
    assert ask(controller, "GU")[1] == "0"


def test_the_pilots_levels_and_samples():
    circuit = PilotCircuit(sense_range=(8000, 56000))
    assert circuit.levels_v() == (9, 9)
    circuit.duty_u16(65535 // 4)
    circuit.run(2000)
    assert (circuit.offer_a, circuit.levels_v()) == (15, (6, -12))
    samples = [circuit.read_u16() for _ in range(1000)]
    assert (min(samples), max(samples)) == approx((8000, 44000), abs=500)
    assert sum(sample > 32000 for sample in samples) == approx(250, abs=20)
    circuit.short(80)
    assert (circuit.levels_v(), circuit.steady_ms()) == ((0, 0), 80)
