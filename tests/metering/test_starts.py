"""Whole rehearsals in which a reading is easy to misread: as a car, a slot or the meter starts."""

from pytest import approx

from tests.live.street import fault, rehearse
from tests.metering.garage import FLAT, bay, garage
from valleyfill.live.coordinator import Coordinator


def test_the_start_of_a_car_on_a_pilot_output_is_not_taken_for_other_load(tmp_path, monkeypatch):
    """That output has no ammeter. The clock stops at every poll, as a real one does."""
    monkeypatch.setattr(Coordinator, "next_due_s", lambda self: self._now() + 1)
    cars = [bay(0, "main", kwh=0.7, hours=(0.01, 5 / 60))]
    night = rehearse(garage(tmp_path, cars, actual=FLAT, slots=1, slot_minutes=5), output="pilot")
    found = night.summary["live"]["meter"]
    assert (found["other_peak_kw"], found["failures"]) == (approx(10, abs=0.1), [])


def test_a_forecast_that_falls_while_the_load_does_not_is_found_out_in_seconds(tmp_path):
    """The cars rise as the slot begins, into room that is not there. No reading changes before that."""
    cars, forecast = [bay(0, "main", kwh=30)], [(0, 43), (15, 30)]
    night = rehearse(garage(tmp_path, cars, forecast=forecast, actual=[(0, 43)], slots=3))
    assert 0 < night.longest_overload_s <= 10


def test_a_meter_is_believed_again_soon_after_a_glitch_though_it_reads_as_before(tmp_path):
    glitch = fault("wrong_meter", at="20:20:22", minutes=0.46, scale=1000)
    folder = garage(tmp_path, [bay(0, kwh=1, hours=(0, 0.2))], forecast=FLAT, actual=FLAT, slots=3)
    night = rehearse(folder, glitch, output="pilot")
    assert night.summary["live"]["meter"]["failed_s"] == approx(30, abs=8)
