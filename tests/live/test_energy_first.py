"""Where a limit may bind, its room is used early. Elsewhere the load stays flat. All cases are made up."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from tests.live.street import car, drawn_kw, rehearse, street
from valleyfill import save
from valleyfill.live.expected_load import share_valley
from valleyfill.live.needs import Needs

NO_OTHER_LOAD = [0] * 12

WEAK_PHASE = """new circuit.street basekv=0.4 pu=1 bus1=source mvasc3=1000 mvasc1=1000
new line.main bus1=source bus2=near r1=0.01 x1=0.005 r0=0.03 x0=0.015 c1=0 c0=0 length=1 units=none
new line.spur bus1=near.1 bus2=far.1 phases=1 rmatrix=[0.25] xmatrix=[0.02] cmatrix=[0] length=1 units=none
new load.flats bus1=near phases=3 kv=0.4 kw=30 pf=1
new load.farm bus1=far.1 phases=1 kv=0.23 kw=0.5 pf=1
set voltagebases=[0.4]
calcvoltagebases
"""


def small_then_large(bus, scale=1.0, min_kw=0):
    """The first cars need 36 kWh, and say little of the 60 kWh that the later ones need."""
    early = [car(f"early{i}", bus, (0, 12), kwh=12 * scale, min_kw=min_kw) for i in range(3)]
    return early + [car(f"late{i}", bus, (4 + i, 12), kwh=20 * scale, min_kw=min_kw) for i in range(3)]


def replace_feeder(folder, name, text):
    (folder / name).write_text(text)
    scenario = folder / "scenario.toml"
    kv = "\nkv = 0.4" if name.endswith(".csv") else ""
    scenario.write_text(scenario.read_text().replace('"feeder.csv"\nkv = 0.4', f'"{name}"{kv}'))
    return folder


def most_starts(night):
    return max((np.diff((curve.kw > 0).astype(int), prepend=0) > 0).sum() for curve in night.power)


@pytest.mark.parametrize("min_kw", [0, 1.38])
def test_a_first_night_behind_a_tight_rating_serves_every_car(tmp_path, min_kw):
    folder = street(tmp_path, small_then_large("near", min_kw=min_kw), factors=NO_OTHER_LOAD, limit_kw=8.3)
    night = rehearse(folder)
    assert night.ok, night.problems
    assert night.total_kw[:4] == approx(8.3, abs=0.01)
    assert most_starts(night) <= 4


def test_the_same_cars_are_not_hurried_where_there_is_room(tmp_path):
    night = rehearse(street(tmp_path, small_then_large("near"), factors=NO_OTHER_LOAD, limit_kw=30))
    assert night.ok, night.problems
    assert night.total_kw[:4].max() < 8


def test_only_the_cars_on_a_tight_phase_of_a_sub_board_go_early(tmp_path):
    others = [car(f"other{i}", "west", kwh=12, kw=11) for i in range(3)]
    fuses = "from,to,limit_a,load_kw\ngrid,main,160,45\nmain,east,36,0\nmain,west,63,0\n"
    folder = street(tmp_path, small_then_large("east.1") + others)
    night = rehearse(replace_feeder(folder, "feeder.csv", fuses))
    assert night.ok, night.problems
    assert sum(drawn_kw(night, f"other{i}")[:3].sum() for i in range(3)) < 0.5


def test_a_weak_phase_of_an_opendss_feeder_serves_every_car(tmp_path):
    pytest.importorskip("opendssdirect")
    others = [car(f"other{i}", f"near.{2 + i % 2}", kwh=12) for i in range(2)]
    folder = street(tmp_path, small_then_large("far.1") + others)
    night = rehearse(replace_feeder(folder, "street.dss", WEAK_PHASE))
    assert night.ok, night.problems
    assert drawn_kw(night, "other0")[:2].sum() + drawn_kw(night, "other1")[:2].sum() < 0.5


def test_a_car_that_stays_late_leaves_the_scarce_hours_to_the_others(tmp_path):
    cars = [car("lingers", "near", (0, 12), kwh=22), car("early", "near", (0, 9), kwh=22)]
    cars += [car(f"late{i}", "near", (3, 9), kwh=22) for i in range(2)]
    night = rehearse(street(tmp_path, cars, factors=NO_OTHER_LOAD, limit_kw=7.6))
    assert night.ok, night.problems


def test_a_car_with_no_time_to_spare_does_not_give_way_to_keep_others_on(tmp_path):
    """In the third hour, the line has room for that car alone."""
    cars = [car("hurried", "near", (0, 6), kwh=22.2, kw=3.7)]
    cars += [car(f"ev{i:02}", "near", (0 if i < 20 else 7, 12), kwh=6) for i in range(40)]
    night = rehearse(street(tmp_path, cars, factors=[0.5, 0.5, 1] + [0.5] * 9, limit_kw=49))
    assert drawn_kw(night, "hurried")[:6] == approx(3.7, abs=0.01)


def test_no_plan_is_made_in_every_slot_for_cars_that_do_not_come(tmp_path):
    cars = [car("ev", "near", kwh=30), car("never", "near", (11.9, 12), kwh=0)]
    night = rehearse(street(tmp_path, cars, slot_minutes=15, factors=[0.5] * 48))
    assert night.ok, night.problems
    assert night.summary["live"]["replans"] <= 12


def random_needs(random, cars, latest_arrival):
    slots, arrival = np.arange(24), random.integers(0, latest_arrival + 1, (cars, 1))
    there = (arrival <= slots) & (slots <= arrival + random.integers(0, 24, (cars, 1)))
    cap_kw = there * random.choice([3.7, 11], (cars, 1))
    return Needs(random.uniform(0, 1, cars) * cap_kw.sum(axis=1), cap_kw)


@given(seed=st.integers(0, 2**32))
@settings(max_examples=50)
def test_the_shared_valley_holds_all_the_energy_and_only_where_cars_are(seed):
    random = np.random.default_rng(seed)
    real, expected = random_needs(random, random.integers(1, 30), 0), random_needs(random, 20, 12)
    real_kw, expected_kw = share_valley(random.uniform(0, 50, 24), real, expected)
    assert real_kw.sum() + expected_kw.sum() == approx(real.energy.sum() + expected.energy.sum())
    assert expected_kw.sum() == approx(expected.energy.sum(), rel=0.05)
    assert (expected_kw <= expected.cap_kw.sum(axis=0) + 1e-9).all()


def test_the_real_cars_have_the_first_part_of_the_shared_valley():
    real, expected = (
        Needs(np.array([8.0]), np.full((1, 6), 9.0)),
        Needs(np.array([16.0]), np.full((1, 6), 9.0)),
    )
    real_kw, expected_kw = share_valley(np.zeros(6), real, expected)
    assert (real_kw, expected_kw) == (approx([4, 4, 0, 0, 0, 0]), approx([0, 0, 4, 4, 4, 4]))


@pytest.mark.parametrize(
    ("day", "most_undelivered"),
    [
        ("tight-jan13", 0.005),
        ("few-cars", 0.02),
        pytest.param("tight-jan08", 0.005, marks=pytest.mark.slow),
        pytest.param("tight-jan16", 0.005, marks=pytest.mark.slow),
        *(pytest.param(f"stepped-{cars}", 0.02, marks=pytest.mark.slow) for cars in (17, 40, 64)),
    ],
)
def test_the_reference_nights_deliver_their_energy(reference, tmp_path, day, most_undelivered):
    night = rehearse(reference / "days" / day, out=tmp_path)
    assert not night.violations
    need_kwh = night.scenario.fleet.need_kwh(night.scenario.horizon).sum()
    assert night.summary["delivered_kwh"] >= (1 - most_undelivered) * need_kwh


@pytest.mark.parametrize(
    ("day", "output"),
    [
        ("garage", "openevse"),
        pytest.param("garage", "simulated", marks=pytest.mark.slow),
        pytest.param("garage-week", "simulated", marks=pytest.mark.slow),
    ],
)
def test_the_referee_passes_the_garages(reference, referee, tmp_path, day, output):
    save(rehearse(reference / "days" / day, out=tmp_path, output=output), tmp_path)
    referee(day, tmp_path, "--live", "--trace", folder="days")
