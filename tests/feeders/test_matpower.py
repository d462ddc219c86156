from pathlib import Path

import pytest

from tests.grid.examples import grid_of, no_cars, voltages
from valleyfill.errors import InputError
from valleyfill.inputs.feeders.matlab import run_script
from valleyfill.inputs.feeders.matpower import read_matpower

# 10 kV and 10 MVA make 10 ohms one per unit.
CASE = """function mpc = tiny
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [
  7 3 0    0    0 0 1 1 0 10 1 1.1 0.9;
  2 1 {p} {q}  0 0 1 1 0 10 1 1.1 0.9;
  3 1 {p} {q}  0 0 1 1 0 10 1 1.1 0.9;
];
mpc.gen = [7 0 0 9 -9 1.02 10 1 9 0];
mpc.branch = [
  7 2 {r} {x} 0 3 0 0 0 0 1 -360 360;
  3 2 {r} {x} 0 0 0 0 0 0 1 -360 360;
  7 3 {r} {x} 0 0 0 0 0 0 0 -360 360;
];
"""
PER_UNIT = CASE.format(p=0.8, q=0.6, r=0.1, x=0.2)
OHMS_AND_KW = CASE.format(p=800, q=600, r=1, x=2)
CONVERSION = """
[~, ~, ~, ~, ~, ~, P, Q, ~, ~, ~, ~, ...
   ~, KV] = idx_bus;
ohms = mpc.bus(1, KV)^2 / mpc.baseMVA;
mpc.branch(:, 3:4) = mpc.branch(:, [3 4]) ./ ohms;
mpc.bus(1:end, [P, Q]) = 1e-3 * mpc.bus(:, [P Q]);
"""
APPARENT_POWER = """define_constants
mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(0.8));
mpc.bus(:, PD) = mpc.bus(:, PD) * 0.8;
"""


def read(folder, text, **options):
    (folder / "tiny.m").write_text(text)
    return read_matpower(folder / "tiny.m", **options)


@pytest.mark.parametrize(
    "text",
    [
        PER_UNIT,
        OHMS_AND_KW + CONVERSION,
        CASE.format(p=1, q=0, r=0.1, x=0.2) + APPARENT_POWER,
        CASE.format(p="4/5", q="sqrt(0.36)", r="+1e-1", x="(0.3 - 0.1)"),
        PER_UNIT.replace("mpc", "grid").replace("\n", " % it's a note\r\n")
        + "%{\ngrid.baseMVA = 1;\n%}\nend\n",
        PER_UNIT.replace("mpc = ", "[baseMVA, bus, gen, branch] = ").replace("mpc.", ""),
    ],
    ids=["per unit", "ohms and kW", "kVA", "expressions", "comments", "version 1"],
)
def test_every_way_to_write_a_case_gives_the_same_feeder(tmp_path, text):
    feeder = read(tmp_path, text)
    assert feeder.bus_names == ("2", "3", "7")
    assert feeder.load_kva == pytest.approx([800 + 600j, 800 + 600j, 0])
    assert feeder.ohm == pytest.approx([1 + 2j, 1 + 2j])
    assert feeder.source_pu == [1.02]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (OHMS_AND_KW, "ohms or kW"),
        (CASE.format(p=0.8, q=0.6, r=1, x=2), "ohms or kW"),
        (PER_UNIT + "mpc = scale_load(2, mpc);", 'row 15: .*"scale_load" is not known'),
        (PER_UNIT + "for k = 1:2\nend", 'row 15: .*"for"'),
        (PER_UNIT + "mpc.bus(9, 3) = 1;", "row 15: .*outside"),
        (PER_UNIT + "x = 1:1e12;", "too large"),
        (PER_UNIT + "mpc.branch(3, 11) = 1;", r"loop .* line 7-3 \(row 13\)"),
        (PER_UNIT + "mpc.bus(2, 3) = NaN;", "row 6: PD"),
        (PER_UNIT + "mpc.bus(1, 2) = 1;", "no source"),
        (PER_UNIT.replace("3 2 0.1", "3 9 0.1"), "row 12: bus 9"),
        (PER_UNIT.replace("3 2 0.1", "3 2"), "row 12: .*columns"),
        (PER_UNIT[:-30], "ends too soon"),
        ("", "not a MATPOWER case"),
    ],
    ids=lambda value: value if len(value) < 40 else "case",
)
def test_what_is_not_understood_is_refused(tmp_path, text, said):
    with pytest.raises(InputError, match=said):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("[1 -2]", [[1, -2]]),
        ("[1 - 2, 1-2]", [[-1, -1]]),
        ("[pi/pi (2)]'", [[1], [2]]),
        ("-2^2 + 2^-1", [[-3.5]]),
        ("2^3^2 / 4 / 2", [[8]]),
        ("1./[2 4] .* [1 2].^2", [[0.5, 1]]),
        ("[5:-2:1; 1:3]", [[5, 3, 1], [1, 2, 3]]),
    ],
)
def test_arithmetic_follows_matlab(expression, value):
    assert run_script(f"x = {expression}", Path("x.m"), {}).matrices["x"].tolist() == value


def test_a_tap_divides_the_voltage_and_a_generator_holds_its_own(tmp_path):
    idle = CASE.format(p=0, q=0, r=0.1, x=0.2) + "mpc.branch(1, 9) = 0.96;"
    assert voltages(read(tmp_path, idle))["3"] == pytest.approx(1.02 / 0.96)
    held = PER_UNIT + "mpc.bus(3, 2) = 2; mpc.gen = [mpc.gen; 3 0.2 0 9 -9 1.01 10 1 9 0];"
    assert voltages(read(tmp_path, held))["3"] == pytest.approx(1.01, abs=1e-5)
    assert voltages(read(tmp_path, held, generation=0)) == voltages(read(tmp_path, PER_UNIT))


def test_ratings_count_only_when_switched_on(tmp_path):
    assert not read(tmp_path, PER_UNIT).ratings
    grid = grid_of(read(tmp_path, PER_UNIT, ratings=True))
    assert (grid.limits[-1].name, grid.limits[-1].bound, grid.limits[-1].unit) == ("line 7-2", 3000, "kVA")
    assert 2 / 3 < grid.flow(no_cars(grid)).loading.item() < 2.2 / 3


def test_an_isolated_bus_is_left_out(tmp_path):
    feeder = read(tmp_path, PER_UNIT + "mpc.bus(3, 2) = 4; mpc.bus_name = {'Sub'; 'Mill'; 'Farm'};")
    assert (feeder.nodes, feeder.nominal_kw, feeder.find_bus("mill")) == (1, 800, "2")
    with pytest.raises(InputError, match="out of service"):
        feeder.find_bus("Farm")
