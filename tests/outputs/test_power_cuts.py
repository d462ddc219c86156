"""The stored state: what a board knows after a power cut, whenever that came."""

import errno
import io
import itertools
import struct
from binascii import crc32
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

from tests.outputs.bench import Bench, grants_of, night_of
from valleyfill.chargers.model.backend import ModelBackend
from valleyfill.chargers.simulated_events import PowerCut, Unplug
from valleyfill.simulation.events import Event, LinkChange
from vfcharger.control import store
from vfcharger.control.service import ControlService
from vfcharger.simulation.car import SimulatedCar
from vfcharger.simulation.service import SimulationService


class PowerLost(BaseException):
    pass


class Flash:
    """Loses power at its `steps`-th step: an open, a byte written, or a close.

    littlefs shows a file's new content only once it is closed. FAT empties the file on opening, and after a
    cut may show it as far as it was written, or at full length with other bytes in the rest.
    """

    def __init__(self, kind, steps=-1):
        self.kind, self.steps = kind, steps
        self.files, self.saved = {}, [b""]
        self.full = False

    def step(self):
        self.steps -= 1
        if self.steps == 0:
            raise PowerLost

    def open(self, path, mode):
        if mode == "rb":
            if path not in self.files:
                raise OSError(errno.ENOENT, path)
            return io.BytesIO(self.files[path])
        self.step()
        self.path, self.content, self.old = path, b"", self.files.get(path, b"")
        self.files[path] = self.old if self.kind == "littlefs" else b""
        return self

    def write(self, data):
        if self.full:
            raise OSError(errno.ENOSPC, "full")
        data = bytes(data)
        cut = 0 < self.steps <= len(data)
        self.content += data[: self.steps - 1] if cut else data
        self.steps -= len(data)
        if self.kind != "littlefs":
            rest = {"fat": b"", "fat, stale": self.old, "fat, erased": b"\xff" * 512}[self.kind]
            self.files[self.path] = self.content + rest[len(self.content) :]
        if cut:
            raise PowerLost

    def __enter__(self):
        return self

    def __exit__(self, error, *_):
        if error is None:
            self.step()
            self.files[self.path] = self.content
            self.saved.append(self.content[12:])


def bench_on(flash, monkeypatch, night=None):
    monkeypatch.setattr(store, "open", flash.open, raising=False)
    backend = ModelBackend(["ev"])
    backend.services["ev"] = SimulationService({}, store.StateStore(""), SimpleNamespace(stays=[]), 96)
    return Bench(night, backend)


def short_night(flash, monkeypatch):
    bench = bench_on(flash, monkeypatch, night_of(slots=3))
    bench.plug(need_kwh=5.0)
    bench.commit([4, 2, 2], fallback_kw=1.38)
    bench.to(1)
    bench.commit([1, 3], 1)
    bench.to(3, Event(bench.at(2.5), 0, Unplug()))


@pytest.mark.parametrize("kind", ["littlefs", "fat", "fat, stale", "fat, erased"])
def test_the_state_opens_after_a_cut_at_every_byte_of_every_write(kind, monkeypatch):
    whole = Flash(kind)
    short_night(whole, monkeypatch)
    assert len(whole.saved) >= 10
    for steps in itertools.count(1):
        flash = Flash(kind, steps)
        monkeypatch.setattr(store, "open", flash.open)
        writer = store.StateStore("")
        try:
            for state in whole.saved[1:]:
                writer.save([state], len(state))
            break
        except PowerLost:
            flash.steps, done = -1, len(flash.saved)
        assert store.StateStore("").load() in whole.saved[done - 1 : done + 1]
        board = ControlService(SimulatedCar({}), store.StateStore(""), None, 96)
        assert board.save()
        assert store.StateStore("").load() == flash.saved[-1]
    assert steps > sum(map(len, whole.saved))


def test_it_comes_back_with_its_schedule_and_its_energy():
    bench = Bench()
    bench.plug(need_kwh=3.0)
    bench.commit([4, 4, 2, 2, 2, 2])
    bench.to(1.5, Event(bench.at(1.5), 0, PowerCut()))
    status = bench.poll()
    assert status.restarted[0] and not status.stale[0]
    bench.to(8)
    assert bench.drawn() == approx([4, 4, 2, 2, 0, 0, 0, 0], abs=1e-4)
    assert not bench.poll().restarted[0]


def test_it_does_not_assume_that_no_time_has_passed():
    """Off for two slots and not told so, it must not take slot 3 for slot 1."""
    bench = Bench()
    bench.plug()
    bench.commit([4, 4, 2, 0], lease=4, fallback_kw=1.38)
    bench.now(LinkChange, False)
    bench.to(8, Event(bench.at(1), 0, PowerCut(for_s=1800)), Event(bench.at(8), 0, LinkChange(True)))
    assert bench.drawn() == approx([4, 0, 0, 0, 0, 0, 1.38, 1.38], abs=1e-4)


def test_after_a_long_outage_the_car_is_taken_for_a_new_one():
    bench = Bench(night_of(slots=60))
    bench.plug(need_kwh=1.0, leave=4)
    bench.commit([4])
    bench.to(12, Event(bench.at(2), 0, PowerCut(for_s=9000)))
    assert bench.poll().wants_energy[0]


def test_flash_is_written_once_a_slot_while_charging_and_not_for_polls_or_repeats(monkeypatch):
    flash = Flash("littlefs")
    bench = bench_on(flash, monkeypatch, night_of(slots=40))
    bench.plug(need_kwh=10.0)
    bench.commit([4] * 10)
    before = len(flash.saved)
    for tenth in range(400):
        bench.to(tenth / 10)
        bench.commit([4] * 10)
    assert len(flash.saved) - before <= 11


def test_a_change_that_cannot_be_stored_is_not_acknowledged(monkeypatch, caplog):
    flash = Flash("fat")
    bench = bench_on(flash, monkeypatch)
    bench.plug()
    bench.commit([4] * 8)
    flash.full = True
    less = grants_of(bench.night, [1] * 8)
    assert not bench.chargers.lower(bench.night, less).any()
    assert not bench.chargers.lower(bench.night, less).any()
    assert "cannot write to its flash" in caplog.text
    bench.to(2)
    flash.full = False
    assert bench.chargers.lower(bench.night, less).all()
    bench.now(PowerCut)
    bench.poll()
    bench.to(8)
    assert bench.drawn() == approx(np.ones(8), abs=1e-4)


def test_a_state_from_newer_firmware_is_refused(tmp_path):
    rest = struct.pack("<HHI", 3, 0, 1)
    (tmp_path / "live1.bin").write_bytes(struct.pack("<I", crc32(rest)) + rest)
    with pytest.raises(ValueError, match="newer firmware"):
        store.StateStore(str(tmp_path)).load()
