"""The live service on an OpenEVSE controller that has every known trap."""

import random
import struct
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

from tests.outputs.bench import BenchSite, ServiceBackend, grants_of, night_of
from valleyfill.errors import InputError
from valleyfill.simulation.doubles.car import Car
from valleyfill.simulation.doubles.openevse import ASLEEP, DISABLED, UNKNOWN, Controller, frame
from valleyfill.simulation.simulator import Simulator
from vfcharger.control import attach
from vfcharger.outputs import FOREVER_MS
from vfwire import live

TICK_MS = 100


class Rig:
    """Slots of two minutes, in real ticks."""

    def __init__(self, with_machine, folder, output=(), **traits):
        self.evse, self.folder = Controller(**traits), str(folder)
        self.car = self.evse.car
        self.output = {"kind": "openevse", "uart": 1, "tx": 4, "rx": 5, "max_amps": 32, **dict(output)}
        with_machine("openevse", UART=lambda *_, **__: self.evse)
        self.night, self.now_ms = night_of(slots=6, slot_s=120), 0
        self.backend = ServiceBackend({})
        self.chargers = BenchSite(self.backend)
        self.boot()
        self.run(3)

    def boot(self):
        settings = {"slots": 96, "output": self.output}
        charger = SimpleNamespace(planner=SimpleNamespace(), add=lambda service: None)
        self.board = self.backend.services["ev"] = attach(charger, settings, self.folder)

    def poll(self):
        return self.chargers.poll(self.night, self.night.start_s + self.now_ms / 1000)

    def commit(self, *amps):
        self.poll()
        self.board.handle(live.REPLAN, struct.pack(live.SLOT_LAYOUT, round(self.night.start_s), 0))
        kw = np.array(amps) * self.board.output.amp_w / 1000
        assert self.chargers.grant(self.night, grants_of(self.night, kw)).all()

    def run(self, seconds, alive=True):
        """What the car drew at each tick, in whole amps."""
        drawn = []
        for _ in range(round(seconds * 1000 / TICK_MS)):
            self.evse.run(TICK_MS)
            self.now_ms += TICK_MS
            if alive:
                self.board.tick(TICK_MS)
            drawn.append(round(self.car.amps))
        return drawn

    def skip(self, seconds):
        """Let time pass in spans as long as they may be, as a rehearsal does. Returns their number."""
        until_ms, spans = self.now_ms + 1000 * seconds, 0
        while self.now_ms < until_ms:
            span_ms = min(self.board.steady_ms(), self.evse.steady_ms(pulsed=True), until_ms - self.now_ms)
            self.evse.run(span_ms, pulsed=True)
            self.board.tick(span_ms)
            self.now_ms, spans = self.now_ms + span_ms, spans + 1
        return spans

    def press_just_before(self, *commands):
        """The button will be pressed while the next of these commands is on its way."""
        write = self.evse.write

        def press_and_write(data):
            if data[1:3].decode() in commands:
                self.evse.write = write
                self.evse.press_button()
            write(data)

        self.evse.write = press_and_write

    def cause(self):
        return self.poll().fault_cause[0]

    def counted_j(self):
        self.poll()
        meters = self.chargers.meters(self.night)
        return 3.6e6 * (meters.drawn_kw.sum() * self.night.slot_hours + meters.outside_kwh.sum())


@pytest.fixture
def rig(with_machine, tmp_path):
    return lambda **traits: Rig(with_machine, tmp_path, **traits)


def changes(drawn):
    return [amps for i, amps in enumerate(drawn) if i == 0 or amps != drawn[i - 1]]


STOPPED = "the stop button was pressed"


@pytest.mark.parametrize(
    "traits", [{}, {"reply_ms": 30}, {"version": (6, 1, 3)}, {"has_button": False}, {"boot_lock": True}]
)
def test_it_sets_whole_amps_pauses_by_sleep_spares_the_eeprom_and_sees_no_fault(rig, traits):
    rig = rig(**traits)
    rig.commit(16, 6, 0, 10.9, 5.9, 7)
    drawn = []
    for _ in range(3650):
        drawn += rig.run(0.2)
        assert not rig.board.output.fault
    assert changes(drawn) == [0, 16, 6, 0, 10, 0, 7, 0]
    assert (rig.evse.eeprom_writes, rig.evse.stored_a, rig.evse.heartbeat_missed) == (1, 32, False)


def test_a_reduction_is_made_at_once_and_an_increase_after_other_cars_have_followed(rig):
    rig = rig()
    rig.commit(16, 8, 16)
    rig.run(117)
    assert rig.run(120).index(8) * TICK_MS == approx(rig.car.follow_ms, abs=200)
    assert rig.run(120).index(16) * TICK_MS == approx(15000 + rig.car.follow_ms, abs=200)


@pytest.mark.parametrize("stored_a", [6, 20])
def test_the_stored_current_lowers_the_power_that_the_board_plans_with_and_reports(rig, stored_a):
    rig = rig(stored_a=stored_a)
    rig.commit(30)
    assert changes(rig.run(30)) == [0, stored_a]
    assert rig.poll().max_kw[0] == approx(0.23 * stored_a)
    rig.evse.stored_a = 40
    rig.run(2)
    assert rig.poll().max_kw[0] == approx(0.23 * 32)


def test_a_car_that_takes_less_is_metered_and_reported(rig):
    rig = rig(car=Car(max_kw=2.07))
    rig.commit(16, 16, 16)
    rig.run(300)
    assert rig.poll().draws_less[0]
    rig.run(100)
    assert rig.counted_j() == approx(rig.car.drawn_j, rel=0.005)


@pytest.mark.parametrize("version", [(8, 2, 3), (6, 2, 1)])
def test_energy_is_metered_at_the_boards_voltage_also_after_the_controller_restarts(rig, version):
    rig = rig(car=Car(volts=208), version=version, output={"volts": 208})
    rig.commit(16, 16, 16)
    rig.run(100)
    rig.evse.restart()
    rig.run(300)
    assert rig.counted_j() == approx(rig.car.drawn_j, rel=0.005)
    assert not rig.board.output.estimated


def test_a_poor_power_factor_is_not_seen_as_the_manual_says(rig):
    rig = rig(car=Car(power_factor=0.73))
    rig.commit(6, 6, 6)
    rig.run(400)
    assert rig.car.drawn_j == approx(0.73 * rig.counted_j(), rel=0.005)


@pytest.mark.parametrize("three_phase", [True, False])
def test_three_phases_are_counted_whether_or_not_the_controller_triples_its_one(rig, three_phase):
    rig = rig(car=Car(phases=3), three_phase=three_phase, output={"phases": 3})
    rig.commit(16, 16)
    rig.run(260)
    assert rig.counted_j() == approx(rig.car.drawn_j, rel=0.01)
    assert rig.board.output.estimated != three_phase


@pytest.mark.parametrize("follow_ms", [0, 2000, 5000])
def test_without_a_meter_no_more_is_counted_than_the_car_drew(rig, follow_ms):
    rig = rig(car=Car(follow_ms=follow_ms), has_meter=False)
    rig.commit(8, 32, 6, 16)
    rig.run(500)
    assert 0.95 * rig.car.drawn_j < rig.counted_j() <= rig.car.drawn_j
    assert rig.board.output.estimated


@pytest.mark.parametrize("advance", [Rig.run, Rig.skip])
def test_a_meter_that_stands_still_is_replaced_by_the_ammeter_until_the_next_car(rig, advance):
    rig = rig(car=Car(share=0.8))
    rig.commit(16, 16, 16)
    advance(rig, 100)
    assert not rig.board.output.estimated
    rig.evse.meter_stuck = True
    advance(rig, 300)
    assert rig.counted_j() == approx(rig.car.drawn_j, rel=0.01)
    assert rig.board.output.estimated
    rig.evse.meter_stuck = False
    for rig.car.plugged in False, True:
        advance(rig, 3)
    assert not rig.board.output.estimated


def test_a_stuck_reading_is_not_counted_again_after_the_board_restarts(rig):
    rig = rig()
    rig.commit(16, 16, 16)
    rig.run(100)
    rig.evse.meter_stuck = True
    rig.run(300)
    rig.board.stop()
    rig.boot()
    rig.run(3)
    assert rig.counted_j() == approx(rig.car.drawn_j, rel=0.01)


@pytest.mark.parametrize("moment", ["charging", "stopped", "restarting"])
def test_a_reading_of_zero_does_not_have_the_charge_counted_twice(rig, moment):
    rig = rig()
    rig.commit(16, 16, 16)
    rig.skip(200)
    if moment == "stopped":
        rig.evse.press_button()
        rig.run(10)
    if moment == "restarting":
        rig.boot()
    rig.evse.glitch_meter()
    rig.run(10)
    assert rig.counted_j() == approx(rig.car.drawn_j, rel=0.005)


@pytest.mark.parametrize("announced", [True, False])
@pytest.mark.parametrize("boot_lock", [True, False])
@pytest.mark.parametrize("amps", [10, 0])
def test_a_restart_of_the_controller_is_mended_before_a_car_can_follow(rig, announced, boot_lock, amps):
    rig = rig(boot_lock=boot_lock)
    rig.commit(amps)
    rig.run(30)
    rig.evse.restart()
    if not announced:
        rig.evse.read(1000)
    drawn = rig.run(30)
    assert max(drawn) == drawn[-1] == amps and not rig.cause()


def test_a_missed_heartbeat_ends_neither_at_six_amps_nor_at_the_maximum(rig):
    rig = rig()
    rig.commit(10, 10)
    rig.run(30)
    rig.evse.deaf = True
    assert rig.run(40)[-1] == 6
    assert "did not answer" in rig.cause()
    rig.evse.deaf = False
    drawn = rig.run(40)
    assert max(drawn) == drawn[-1] == 10
    assert not rig.evse.heartbeat_missed and not rig.cause()


def test_the_manuals_commands_free_a_controller_whose_board_was_removed(rig):
    rig = rig()
    rig.board.stop()
    rig.evse.restart()
    assert rig.run(40, alive=False)[-1] == 6
    for command in "$SY 0 0", "$FE":
        rig.evse.write(frame(command))
    assert set(rig.run(100, alive=False)[30:]) == {32}


def test_energy_drawn_while_the_board_was_dead_is_counted_once(rig):
    rig = rig()
    rig.commit(10, 10, 10, 10)
    rig.run(150)
    assert rig.run(100, alive=False)[-1] == 6
    rig.boot()
    assert rig.run(10)[-1] == 0
    rig.poll()
    assert max(rig.run(300)) == 10
    assert rig.counted_j() == approx(rig.car.drawn_j, rel=0.005)


@pytest.mark.parametrize("reply_ms", [0, 30])
@pytest.mark.parametrize(
    "moment", ["charging", "paused", "as it is paused", "as it is woken", "as it is set", "switched off"]
)
def test_the_stop_button_wins_until_it_is_pressed_again(rig, moment, reply_ms):
    rig = rig(reply_ms=reply_ms)
    rig.commit(16, 0, 10, 10, 10)
    rig.evse.button_enabled = moment != "switched off"
    rig.run(150 if moment in ("paused", "as it is woken", "as it is set") else 60)
    commands = {"as it is paused": ["FS"], "as it is woken": ["FE", "F1"], "as it is set": ["SC"]}.get(moment)
    if commands:
        rig.press_just_before(*commands)
        rig.run(60)
    else:
        rig.evse.press_button()
        rig.run(3 * (moment != "paused"))
    assert set(rig.run(200)) == {0} and rig.cause() == STOPPED
    rig.evse.press_button()
    assert changes(rig.run(30)) == [0, 10] and not rig.cause()


def test_the_stop_button_holds_for_one_car_only(rig):
    rig = rig()
    rig.commit(10, 10)
    rig.run(30)
    rig.evse.press_button()
    rig.run(10)
    rig.car.plugged = False
    rig.run(3)
    rig.evse.press_button()
    rig.run(3)
    rig.car.plugged = True
    assert changes(rig.run(30)) == [0, 10] and not rig.cause()


@pytest.mark.parametrize("amps", [10, 0])
@pytest.mark.parametrize("restart", ["controller", "board", "stopped board"])
@pytest.mark.parametrize("pressed", [True, False])
def test_a_restart_neither_forgets_the_stop_button_nor_imagines_it(rig, pressed, restart, amps):
    rig = rig()
    rig.commit(amps, 10)
    rig.run(90)
    if pressed:
        rig.evse.press_button()
    rig.run(5)
    if restart == "stopped board":
        rig.board.stop()
    rig.evse.restart() if restart == "controller" else rig.boot()
    rig.run(2)
    assert (rig.cause(), max(rig.run(60))) == ((STOPPED, 0) if pressed else ("", 10))


def test_a_press_while_the_board_is_dead_stops_the_car_and_is_found_later(rig):
    rig = rig()
    rig.commit(10, 10)
    rig.run(30)
    rig.evse.press_button()
    assert rig.run(60, alive=False)[-1] == 0
    rig.boot()
    rig.run(2)
    assert rig.cause() == STOPPED and set(rig.run(60)) == {0}


@pytest.mark.parametrize(
    ("state", "cause"), [(DISABLED, "disabled"), (6, "ground-fault"), (10, "too hot"), (0x40, "a fault")]
)
def test_a_fault_is_named_and_never_cleared_from_here(rig, state, cause):
    rig = rig()
    rig.commit(10, 10)
    rig.run(30)
    rig.evse.set_state(state)
    for seconds in 0, 0, 10:
        rig.board.stop()
        rig.boot()
        rig.run(seconds)
    assert rig.evse.state == state and cause in rig.cause()
    rig.evse.set_state(UNKNOWN)
    assert changes(rig.run(30)) == [0, 10] and not rig.cause()


def test_firmware_before_6_is_named_and_its_car_is_paused(rig):
    rig = rig(version=(5, 1, 0))
    rig.commit(10)
    assert set(rig.run(30)) == {0} and "older than 6.0" in rig.cause()


def test_cars_come_and_go_while_the_controller_sleeps(rig):
    rig = rig()
    for rig.car.plugged in False, True:
        rig.run(3)
        assert rig.board.output.plugged == rig.car.plugged


@pytest.mark.parametrize("seed", range(3))
def test_noise_on_the_line_neither_raises_the_current_nor_presses_the_button(rig, seed):
    rig, chance = rig(), random.Random(seed)

    def garble(line):
        cut = chance.randrange(len(line))
        noisy = [b"", line[:cut], line[:cut] + chance.randbytes(1) + line[cut + 1 :], line + line]
        return chance.choice(noisy) if chance.random() < 0.15 else line

    rig.evse.garble = garble
    rig.commit(16, 8, 0, 12)
    drawn = rig.run(600)
    for slot, amps in enumerate([16, 8, 0, 12, 0]):
        assert max(drawn[1200 * slot + 20 : 1200 * slot + 1170]) == amps
    assert rig.counted_j() == approx(rig.car.drawn_j, rel=0.01)


@pytest.mark.parametrize("has_meter", [True, False])
def test_long_spans_give_what_short_ticks_give_with_few_commands(with_machine, tmp_path, has_meter):
    records = []
    for advance in Rig.run, Rig.skip:
        (folder := tmp_path / advance.__name__).mkdir()
        rig = Rig(with_machine, folder, car=Car(room_j=1.2e6), has_meter=has_meter)
        rig.commit(16, 6, 0, 10, 32)
        spans = advance(rig, 717)
        assert rig.car.full and not rig.cause()
        records.append(rig.chargers.meters(rig.night).drawn_kw[0])
    assert records[1] == approx(records[0], abs=0.07)
    assert spans < 50 and rig.evse.commands < 220


def test_the_output_says_how_long_it_stays_as_it_is(rig):
    rig = rig()
    rig.run(5)
    spans = []
    while (span_ms := rig.board.output.offer(2300)) < FOREVER_MS:
        rig.evse.run(span_ms, pulsed=True)
        rig.board.output.run(span_ms)
        spans.append(span_ms)
    assert sum(spans) == 20_000 and len(spans) <= 4 and rig.board.output.draw_w == 2300


def test_stopping_the_firmware_pauses_the_car(rig):
    rig = rig()
    rig.commit(10)
    rig.run(30)
    rig.board.stop()
    assert rig.evse.state == ASLEEP


def test_a_real_output_cannot_be_simulated(rig):
    with pytest.raises(InputError, match="ev drives a real output"):
        Simulator(["ev"], rig().backend)
