"""A table of fuses, and a fleet behind it, as users write them."""

import pytest

from tests.fuses.sites import FUSES, fleet_at, site
from tests.inputs.scenario_folder import FEEDER, FLEET, warnings_of, workbook
from valleyfill.problem.feeder import BalancedFeeder

BARE = "from,to,limit_a\ngrid,main,63\nmain,east,32\nmain,west,25\n"


def fuses_of(scenario):
    feeder = scenario.feeder
    rows = zip(feeder.boards, feeder.parent, feeder.limit_a, feeder.load_kw, strict=True)
    return {board: ((*feeder.boards, feeder.source)[i], amps, kw) for board, i, amps, kw in rows}


@pytest.mark.parametrize(
    "table",
    [
        FUSES,
        FUSES.replace("from,to,limit_a,load_kw", "Fed from,Board,Fuse (A),Load [kW]"),
        FUSES.replace("limit_a", "Breaker"),
        FUSES.replace("main,east", "MAIN,east"),
        "From;To;Rating;Load (W)\ngrid;main;63 A;12000\nmain;east;32A;3000\nmain;west;25,0 A;0\n",
        "to,from,max_i_ka,load_kw\nwest,main,0.025,0\neast,main,0.032,3\nmain,grid,0.063,12\n",
        "from,to,limit_a,load_kw,status\ngrid,main,63,12,1\nmain,east,32,3,1\nmain,west,25,0,1\neast,west,9,0,0",
        workbook(Fuses=[["My garage"], *(row.split(",") for row in FUSES.split())]),
    ],
    ids=range(8),
)
def test_spellings_of_one_site(folder, table):
    scenario = folder.load(**site(feeder=table))
    assert fuses_of(scenario) == {"main": ("grid", 63, 12), "east": ("main", 32, 3), "west": ("main", 25, 0)}
    assert not scenario.warnings


def test_loads_may_be_absent_or_in_a_second_file(folder):
    assert folder.load(**site(feeder=BARE)).feeder.nominal_kw == 0
    folder.write_file("loads.csv", "bus,load_kw\nEast,4\n")
    assert fuses_of(folder.load(**site('loads = "loads.csv"', feeder=BARE)))["east"] == ("main", 32, 4)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (FUSES.replace(",32,", ",,"), 'row 3: "limit_a" is missing'),
        (FUSES.replace(",32,", ",0,"), 'row 3: "limit_a" is 0, but a fuse\'s limit must be above 0'),
        (FUSES.replace(",32,", ",-32,"), 'row 3: "limit_a" is -32, but'),
        (FUSES.replace(",32,", ",22 kW,"), 'row 3: "limit_a" is "22 kW", not a usable number'),
        (FUSES.replace(",32,", ",3x32,"), 'row 3: "limit_a" is "3x32", not a usable number'),
        (FUSES + "east,west,16,0\n", "row 5: a loop is closed by fuse main-east (row 3)"),
        (FUSES + "cellar,shed,16,0\n", "row 5: an island is not connected"),
        (FUSES.replace("limit_a", "limit_kw"), 'amps on each phase, but "limit_kw" is a power'),
        (FUSES.replace("limit_a", "limit"), '"limit" has no unit'),
        (FUSES.replace("limit_a", "size"), 'A tree of fuses has "from", "to" and "limit_a"'),
        ("from,to,limit_a\n", "the feeder has no fuses"),
    ],
)
def test_a_bad_table_is_refused(folder, table, message):
    assert message in folder.error(**site(feeder=table))


@pytest.mark.parametrize(
    ("header", "cells", "message"),
    [
        ("r_ohm", "0.1", 'no column for "x_ohm"'),
        ("r_ohm,x_ohm", ",", '"r_ohm" is missing'),
        ("Z (ohm)", "0.1", 'no column for "r_ohm"'),
        ("Widerstand,Reaktanz", "0.1,0.1", 'no column for "r_ohm"'),
        ("linecode", "NAYY", 'no column for "r_ohm"'),
    ],
)
def test_lines_whose_impedances_are_lacking_do_not_pass_for_fuses(folder, header, cells, message):
    table = f"from,to,limit_a,load_kw,load_kvar,{header}\ngrid,east,63,1,0,{cells}\n"
    assert message in folder.error(**site(feeder=table))


def test_lines_with_impedances_and_amps_stay_lines(folder):
    table = "\n".join(f"{row},{'limit_a' if i == 0 else 80}" for i, row in enumerate(FEEDER.split()))
    feeder = folder.load(feeder=table, fleet=FLEET).feeder
    assert isinstance(feeder, BalancedFeeder) and (feeder.ratings[0].bound, feeder.ratings[0].unit) == (
        80,
        "A",
    )


def test_the_voltage_must_be_given_and_credible(folder):
    assert "Set [feeder] kv, line to line: 0.4" in folder.error(**site("# kv = 0.4"))
    assert "For 400 V, set [feeder] kv = 0.4" in folder.error(**site("kv = 400"))
    assert "kv is line to line" in warnings_of(folder.load(**site("kv = 0.23")))


def test_keys_of_voltages_get_a_warning(folder):
    warnings = warnings_of(folder.load(**site('min_voltage_pu = 0.9\nmodel = "lindistflow"')))
    assert "min_voltage_pu has no effect" in warnings and "model has no effect" in warnings


def test_spellings_of_a_bus(folder):
    buses = ("east.2", "EAST.L2", "east L2", "east-l2", "east,2", "East", "east.1.2.3")
    fleet = folder.load(**site(fleet=fleet_at(*buses))).fleet
    assert fleet.buses == ("east.2",) * 5 + ("east",) * 2
    assert fleet.phases.tolist() == [1] * 5 + [3] * 2  # whatever the rating


def test_a_board_whose_name_has_a_dot(folder):
    table = "from,to,limit_a\ngrid,1,63\n1,1.2,32\n"
    scenario = folder.load(**site(feeder=table, fleet=fleet_at("1.2", "1.2.3", "1.L2", "1.1", "1.0")))
    assert [scenario.feeder.connections[bus] for bus in scenario.fleet.buses] == [
        (1, None), (1, 2), (0, 1), (0, 0), (0, None),
    ]  # fmt: skip
    assert 'For one phase of board "1", write "1.L2"' in warnings_of(scenario)


@pytest.mark.parametrize(
    ("fleet", "message"),
    [
        (fleet_at("east.4"), 'bus "east.4" must be "east.1", "east.2" or "east.3" for one phase, or "east"'),
        (fleet_at("east.0"), 'bus "east.0" must be'),
        (fleet_at("east.1.2"), 'bus "east.1.2" must be'),
        (fleet_at("eats.1"), 'bus "eats.1" is not in feeder.csv (did you mean "east.1"?)'),
        (fleet_at("grid"), 'bus "grid" is at the source, which is ahead of every fuse'),
        (fleet_at("east.2", phases=3), 'phases is 3, but bus "east.2" does not have three phases'),
        (fleet_at("east", phases=1), 'phases is 1, but bus "east" is all three phases'),
    ],
    ids=range(7),
)
def test_a_charger_that_cannot_be_placed_is_refused(folder, fleet, message):
    assert f"fleet.csv, row 2: {message}" in folder.error(**site(fleet=fleet))


@pytest.mark.parametrize(
    ("fleet", "warning"),
    [
        (fleet_at("east", min_kw=1.38), "1.38 kW is less than 6 A. If the charger has one phase"),
        (fleet_at("east", max_kw=3.68), "3.68 kW is less than 6 A"),
        (fleet_at("east", Phase="L2"), '"Phase" is not used'),
        (fleet_at("east", phases=1).replace("arrival", "Plugged in"), "it is planned on all three"),
    ],
    ids=range(4),
)
def test_a_charger_that_seems_to_lack_its_phase_gets_a_warning(folder, fleet, warning):
    scenario = folder.load(**site(fleet=fleet))
    assert warning in warnings_of(scenario) and scenario.fleet.phases.tolist() == [3]
