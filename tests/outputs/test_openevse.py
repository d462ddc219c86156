"""The live service on an OpenEVSE controller that has every known trap."""

import random
import struct
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

from tests.outputs.bench import BenchSite, ServiceBackend, grants_of, night_of
from tests.outputs.evse import Evse, number, xor
from valleyfill.errors import InputError
from valleyfill.simulation.simulator import Simulator
from vfcharger.control import attach
from vfwire import live

TICK_MS = 100


class Rig:
    """Slots of two minutes, in real ticks."""

    def __init__(self, with_machine, folder, **traits):
        self.evse, self.folder = Evse(**traits), str(folder)
        with_machine("openevse", UART=lambda *_, **__: self.evse)
        self.night, self.now_ms = night_of(slots=6, slot_s=120), 0
        self.backend = ServiceBackend({})
        self.chargers = BenchSite(self.backend)
        self.boot()
        self.run(3)

    def boot(self):
        settings = {"slots": 96, "output": {"kind": "openevse", "uart": 1, "tx": 4, "rx": 5, "max_amps": 32}}
        charger = SimpleNamespace(planner=SimpleNamespace(), add=lambda service: None)
        self.board = self.backend.services["ev"] = attach(charger, settings, self.folder)

    def poll(self):
        return self.chargers.poll(self.night, self.night.start_s + self.now_ms / 1000)

    def commit(self, *amps):
        self.poll()
        self.board.handle(live.REPLAN, struct.pack(live.SLOT_LAYOUT, round(self.night.start_s), 0))
        assert self.chargers.grant(self.night, grants_of(self.night, 0.23 * np.array(amps))).all()

    def run(self, seconds, alive=True):
        """What the pilot offered at each tick."""
        offered = []
        for _ in range(round(seconds * 1000 / TICK_MS)):
            self.evse.run(TICK_MS)
            self.now_ms += TICK_MS
            if alive:
                self.board.tick(TICK_MS)
            offered.append(self.evse.pilot_a())
        return offered

    def counted_j(self):
        self.poll()
        meters = self.chargers.meters(self.night)
        return 3.6e6 * (meters.drawn_kw.sum() * self.night.slot_hours + meters.outside_kwh.sum())


@pytest.fixture
def rig(with_machine, tmp_path):
    return lambda **traits: Rig(with_machine, tmp_path, **traits)


def changes(offered):
    return [amps for i, amps in enumerate(offered) if i == 0 or amps != offered[i - 1]]


def test_the_double_has_the_traps():
    evse = Evse()
    assert [xor(text) for text in ("$GS", "$SC 16 V", "$SC 16 V :01", "$FS")] == [0x30, 0x65, 0x7E, 0x31]
    assert number("6.0") == 68
    evse.do_SC("0", "V")
    assert evse.pilot_a() == 6
    evse.do_SC("10", "V")
    evse.do_SY("70", "0")
    evse.run(5000)
    assert evse.pilot_a() == 6
    evse.do_SY("165")
    assert evse.pilot_a() == 32
    evse.do_SC("10", "V")
    evse.restart()
    assert evse.pilot_a() == 32


@pytest.mark.parametrize("traits", [{}, {"heartbeat": False}])
def test_it_sets_whole_amps_pauses_by_sleep_and_spares_the_eeprom(rig, traits):
    rig = rig(**traits)
    rig.commit(16, 6, 0, 10.9, 5.9, 7)
    assert changes(rig.run(730)) == [0, 16, 6, 0, 10, 0, 7, 0]
    assert (rig.evse.eeprom_writes, rig.evse.most_a, rig.evse.missed) == (0, 32, False)


def test_a_reduction_is_made_at_once_and_an_increase_after_other_cars_have_followed(rig):
    rig = rig()
    rig.commit(16, 8, 16)
    rig.run(117)
    assert rig.run(120).index(8) * TICK_MS < 1000
    assert 10000 < rig.run(120).index(16) * TICK_MS < 17000


def test_energy_comes_from_the_meter(rig):
    rig = rig()
    rig.evse.car_a = 9
    before_j = rig.evse.total_mj / 1000 - rig.counted_j()
    rig.commit(16, 16, 16)
    rig.run(300)
    assert rig.poll().draws_less[0]
    rig.run(100)
    assert rig.counted_j() == approx(rig.evse.total_mj / 1000 - before_j, abs=2)


def test_without_a_meter_the_offer_is_counted(rig):
    rig = rig(meter=False)
    rig.commit(16, 8)
    rig.run(300)
    assert rig.counted_j() == approx(rig.evse.total_mj / 1000, rel=0.01)


@pytest.mark.parametrize("announce", [True, False])
@pytest.mark.parametrize("amps", [10, 0])
def test_a_restart_of_the_controller_is_mended_before_a_car_can_follow(rig, announce, amps):
    rig = rig()
    rig.commit(amps, amps)
    rig.run(60)
    rig.evse.restart(announce)
    assert set(rig.run(60)[20:]) == {amps}
    rig.run(180)
    assert rig.counted_j() == approx(rig.evse.total_mj / 1000, abs=32 * 230 * 2)


def test_a_missed_heartbeat_ends_neither_at_six_amps_nor_at_the_maximum(rig):
    rig = rig()
    rig.commit(10, 10)
    rig.run(30)
    rig.evse.deaf = True
    assert rig.run(40)[-1] == 6
    assert rig.poll().fault[0]
    rig.evse.deaf = False
    offered = rig.run(40)
    assert max(offered) == offered[-1] == 10
    assert not rig.evse.missed and not rig.poll().fault[0]


def test_energy_drawn_while_the_board_was_dead_is_counted_once(rig):
    rig = rig()
    before_j = rig.evse.total_mj / 1000 - rig.counted_j()
    rig.commit(10, 10, 10, 10)
    rig.run(150)
    assert rig.run(100, alive=False)[-1] == 6
    rig.boot()
    assert rig.run(10)[-1] == 0
    rig.poll()
    assert max(rig.run(300)) == 10
    assert rig.counted_j() == approx(rig.evse.total_mj / 1000 - before_j, abs=2)


def test_the_controllers_own_range_is_respected(rig):
    rig = rig(most_a=20, least_a=10)
    rig.commit(30, 0, 8, 12)
    assert changes(rig.run(470)) == [0, 20, 0, 12]


def test_a_current_under_the_controllers_minimum_ends_in_a_pause(rig):
    rig = rig(least_a=10)
    rig.commit(12, 8)
    assert set(rig.run(230)[1200:]) == {0}


def test_a_fault_is_reported_and_never_cleared_from_here(rig):
    rig = rig()
    rig.commit(10, 10)
    rig.run(30)
    rig.evse.fault = 6
    rig.run(60)
    assert rig.evse.fault == 6 and rig.poll().fault[0]


def test_cars_come_and_go_while_the_controller_sleeps(rig):
    rig = rig()
    for plugged in False, True:
        rig.evse.plugged = plugged
        rig.run(3)
        assert rig.poll().plugged[0] == plugged


def test_noise_on_the_line_never_raises_the_current(rig):
    rig, chance = rig(), random.Random(1)

    def garble(line):
        cut = chance.randrange(len(line))
        noisy = [b"", line[:cut], line[:cut] + chance.randbytes(1) + line[cut + 1 :], line + line]
        return chance.choice(noisy) if chance.random() < 0.15 else line

    rig.evse.garble = garble
    rig.commit(16, 8, 0, 12)
    offered = rig.run(600)
    for slot, amps in enumerate([16, 8, 0, 12, 0]):
        assert max(offered[1200 * slot + 20 : 1200 * slot + 1170]) == amps
    assert rig.counted_j() == approx(rig.evse.total_mj / 1000, rel=0.01)


def test_stopping_the_firmware_pauses_the_car(rig):
    rig = rig()
    rig.commit(10)
    rig.run(30)
    rig.board.stop()
    assert rig.evse.asleep


def test_a_real_output_cannot_be_simulated(rig):
    with pytest.raises(InputError, match="ev drives a real output"):
        Simulator(["ev"], rig().backend)
