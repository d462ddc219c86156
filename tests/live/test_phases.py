"""On an unbalanced feeder, load on one phase lifts the others, so a car that stops can break a limit."""

import pytest

from tests.live.street import car, drawn_kw, fault, rehearse, street

pytest.importorskip("opendssdirect")

MODEL = """new circuit.street basekv=0.4 pu=1 bus1=source mvasc3=1000 mvasc1=1000
new line.cable bus1=source bus2=end r1=0.3 x1=0.02 r0=1.2 x0=0.08 c1=0 c0=0 length=1 units=none
new load.one bus1=end.1 phases=1 kv=0.23 kw=1 pf=1
new load.two bus1=end.2 phases=1 kv=0.23 kw=1 pf=1
new load.three bus1=end.3 phases=1 kv=0.23 kw=1 pf=1
set voltagebases=[0.4]
calcvoltagebases
"""


def unbalanced(folder, cars):
    street(folder, cars, factors=[1] * 6)
    (folder / "street.dss").write_text(MODEL)
    scenario = folder / "scenario.toml"
    scenario.write_text(scenario.read_text().replace('"feeder.csv"\nkv = 0.4', '"street.dss"'))
    return folder


def test_a_crowded_phase_does_not_throttle_another(tmp_path):
    cars = [car(f"ev{i}", "end.1", (0, 6), kwh=40) for i in range(3)] + [
        car("alone", "end.2", (0, 6), kwh=20)
    ]
    night = rehearse(unbalanced(tmp_path, cars))
    assert not night.violations
    assert {short.id for short in night.shortfalls} == {"ev0", "ev1", "ev2"}
    assert drawn_kw(night, "alone").sum() > 19.9


@pytest.mark.parametrize(
    "faults",
    [
        fault("cut_power", ids=["lifter"], at="21:10", minutes=100),
        fault("unplug", ids=["lifter"], at="21:10"),
        fault("weak_car", ids=["lifter"], at="21:10", draws=0.3),
        fault("cut_link", ids=["lifter"], at="20:40") + fault("cut_power", ids=["lifter"], at="21:10"),
    ],
    ids=["power", "unplugged", "weak", "silent"],
)
def test_limits_hold_when_a_car_on_another_phase_stops(tmp_path, faults):
    cars = [car("hungry", "end.1", (0, 6), kwh=44), car("lifter", "end.2", (0, 6), kwh=21, kw=3.7)]
    night = rehearse(unbalanced(tmp_path, cars), faults)
    kw = drawn_kw(night, "hungry")
    assert kw[2] < kw[0] - 0.2  # it did lean on the other
    assert night.flow.voltage_pu.min() > 0.95 - 1e-4
