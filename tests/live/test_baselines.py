"""Least laxity first and earliest deadline first, as rehearsals run them."""

import pytest
from pytest import approx

from tests.live.street import car, crowd, drawn_kw, rehearse, street
from tests.live.test_energy_first import replace_feeder
from valleyfill.errors import InputError
from valleyfill.live.options import RunOptions

BOTH = pytest.mark.parametrize("method", ["llf", "edf"])


@pytest.mark.parametrize(("method", "first_kw"), [("llf", (2.6, 7.4)), ("edf", (7.4, 2.6))])
def test_each_car_in_turn_gets_all_that_is_left(tmp_path, method, first_kw):
    cars = [car("leaves-first", "near", (0, 6), kwh=10), car("needs-most", "near", (0, 8), kwh=35)]
    night = rehearse(street(tmp_path, cars, factors=[0] * 8, limit_kw=10), method=method)
    assert night.ok, night.problems
    assert night.summary["method"] == method
    assert (drawn_kw(night, "leaves-first")[0], drawn_kw(night, "needs-most")[0]) == approx(
        first_kw, abs=0.01
    )


@BOTH
def test_a_voltage_limit_is_reached_in_the_ac_power_flow_and_holds(tmp_path, method):
    cars = [car(f"ev{i}", kwh=30) for i in range(6)]
    night = rehearse(street(tmp_path, cars, limit_kw=200), method=method)
    assert not night.violations
    assert night.flow.voltage_pu.min(axis=0)[:4] == approx(0.95, abs=1e-4)


@BOTH
def test_a_full_phase_holds_back_no_car_on_another_and_rates_are_whole_amps(tmp_path, method):
    cars = [car(f"ev{i}", "main.1", (0, 2 + i), kwh=14, kw=3.68, min_kw=1.38) for i in range(3)]
    folder = street(tmp_path, [*cars, car("alone", "main.2", (0, 4), kwh=4, kw=3.68)], factors=[0] * 4)
    replace_feeder(folder, "feeder.csv", "from,to,limit_a\ngrid,main,25.5\n")
    night = rehearse(folder, method=method, output="openevse")
    assert not night.violations
    assert night.schedules.kw[:, 0] / 0.23 == approx([16, 9, 0, 16], abs=0.15)


def test_exact_delivers_as_much_with_a_lower_peak(tmp_path):
    folder = street(tmp_path, crowd(8, min_kw=1.38), limit_kw=70)
    exact, llf = rehearse(folder), rehearse(folder, method="llf", out="llf")
    assert exact.ok and llf.ok
    assert exact.total_kw.max() < llf.total_kw.max() - 5


@BOTH
def test_a_real_run_refuses_them(tmp_path, method):
    with pytest.raises(InputError, match=f"{method} is a baseline .* only with --simulate"):
        RunOptions(out=tmp_path, method=method)


def test_the_commands_say_which_methods_they_take(valleyfill, tmp_path):
    refusal = valleyfill("plan", tmp_path, "--out", tmp_path, "--method", "llf", status=2)
    assert "run --simulate --method llf" in " ".join(refusal.stderr.split())
    offered = valleyfill("run", "--help").stdout
    assert "llf" in offered and "edf" in offered
    assert "spds" not in offered and "central" not in offered
    with pytest.raises(InputError, match='did you mean "llf"'):
        RunOptions(out=tmp_path, simulate=True, method="lff")
