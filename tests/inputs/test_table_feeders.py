import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.inputs.scenario_folder import (
    FEEDER,
    FLEET_HEADER,
    ScenarioFolder,
    values_of,
    warnings_of,
    workbook,
)
from valleyfill.problem.feeder import Rating

LINES = "from,to,r_ohm,x_ohm\nsub,a,0.5,0.25\na,b,0.75,0.125\na,c,1.5,0.5\n"
LOADS = "Node,P (kW),Q (kvar)\nc,29.5,0\nA,10,2.5\nsub,0,0\nb,1060.5,12\n"


def renamed(header):
    return header + "\n" + FEEDER.partition("\n")[2]


def with_column(name, *cells):
    return "".join(f"{line},{cell}\n" for line, cell in zip(FEEDER.splitlines(), (name, *cells), strict=True))


@pytest.mark.parametrize(
    ("feeder", "keys"),
    [
        (renamed("From Bus,To Bus,R (ohm),X (ohm),P (kW),Q (kVAr)"), ""),
        (renamed("Sending end,Receiving end,Resistance [Ω],Reactance [Ω],PL kW,QL kvar"), ""),
        (renamed("u,v,R,X,P,Q"), "columns = { from = 'u', to = 2, r_ohm = 'R', x_ohm = 'X', load_kw = 'P' }"),
        (renamed(""), "columns = ['from', 'to', 'r_ohm', 'x_ohm', 'load_kw', 'load_kvar']"),
        (
            renamed("").replace(",", "  "),
            "columns = ['from', 'to', 'r_ohm', 'x_ohm', 'load_kw', 'load_kvar']",
        ),
        (
            "from,to,r_pu,x_pu,P_MW,Q_Mvar\nsub,a,.05,.025,.01,.0025\na,b,.075,.0125,1.0605,.012\na,c,.15,.05,.0295,0",
            "base_mva = 12.1",
        ),
        (
            "from,to,R (ohm/km),X (ohm/km),Length (m),kW,kvar\n"
            "sub,a,1,0.5,500,10,2.5\na,b,3,0.5,250,1060.5,12\na,c,0.75,0.25,2000,29.5,0",
            "",
        ),
        (with_column("in_service", "TRUE", "1", "closed") + "b,c,1,1,0,0,0\n", ""),
    ],
)
def test_other_columns_and_units_give_the_same_feeder(folder, feeder, keys):
    scenario = folder.load(feeder=feeder, feeder_keys=keys)
    assert (values_of(scenario), scenario.warnings) == (values_of(folder.load()), ())


def test_loads_may_be_in_another_file_or_sheet(folder):
    clean = values_of(folder.load())
    assert 'set [feeder] loads = "its name"' in folder.error(feeder=LINES)
    folder.write_file("nodes.csv", LOADS)
    assert values_of(folder.load(feeder=LINES, feeder_keys="loads = 'nodes.csv'")) == clean
    beside = folder.load(feeder=LINES)
    assert values_of(beside) == clean
    assert 'Set [feeder] loads = "nodes.csv"' in warnings_of(beside)
    folder.write_file("summer.csv", LOADS)
    assert 'loads = "nodes.csv" or "summer.csv"' in folder.error(feeder=LINES)

    folder.write_file("bare.csv", "\ufeff" + LOADS.partition("\n")[2] + ",,\n")
    keys = "loads = { file = 'bare.csv', columns = ['bus', 'load_kw', 'load_kvar'] }"
    assert values_of(folder.load(feeder=LINES, feeder_keys=keys)) == clean
    sheets = {
        name: [row.split(",") for row in text.splitlines()] for name, text in (("N", LOADS), ("L", LINES))
    }
    assert values_of(folder.load(feeder=workbook(**sheets))) == clean


def test_a_load_at_an_unknown_bus_names_its_row(folder):
    folder.write_file("nodes.csv", LOADS + "subb,1,0\n")
    refusal = folder.error(feeder=LINES, feeder_keys="loads = 'nodes.csv'")
    assert refusal == 'nodes.csv, row 6: bus "subb" is not in feeder.csv (did you mean "sub"?)'


def test_columns_without_units_are_ohms_and_kw_only_if_that_is_credible(folder):
    bare = folder.load(feeder=renamed("from,to,R,X,P,Q"))
    assert values_of(bare) == values_of(folder.load())
    assert "read as ohms" in warnings_of(bare) and "read as kW" in warnings_of(bare)
    in_mw = "from,to,r_ohm,x_ohm,P,Q\nsub,a,0.5,0.25,0.01,0\na,b,0.75,0.125,1.06,0\na,c,1,1,0,0"
    assert '{ load_mw = "P", load_mvar = "Q" }' in folder.error(feeder=in_mw)
    settled = folder.load(feeder=in_mw, feeder_keys='columns = { load_mw = "P", load_mvar = "Q" }')
    assert settled.feeder.nominal_kw == pytest.approx(1070)


def test_each_line_may_have_its_own_voltage(folder):
    feeder = folder.load(feeder=with_column("kV", 11, 11, 5.5)).feeder
    assert feeder.ohm[2] == pytest.approx(4 * (1.5 + 0.5j))


def test_ratings_taps_and_power_factors(folder):
    assert folder.load(feeder=with_column("limit_kw", "", 900, "")).feeder.ratings == {1: Rating(900)}
    assert folder.load(feeder=with_column("max_i_ka", 0.2, "", "")).feeder.ratings == {0: Rating(200, "A")}
    assert folder.load(feeder=with_column("tap", 0.8, 0, 1)).feeder.ratio.tolist() == [1.25, 1, 1]
    by_factor = "from,to,r_ohm,x_ohm,load_kw,pf\nsub,b,1,1,80,0.8\nb,c,1,1,0,\n"
    assert folder.load(feeder=by_factor).feeder.load_kva[0] == pytest.approx(80 + 60j)


@pytest.mark.parametrize(
    ("feeder", "message"),
    [
        (FEEDER + "b,c,1,1,0,0\n", r"row 5: a loop .*line a-b \(row 3\)"),
        (FEEDER + "c,sub,1,1,0,0\n", "a loop"),
        (FEEDER + "c,c,1,1,0,0\n", "row 5: a loop"),
        (FEEDER + "x,y,1,1,5,0\n", "row 5: an island"),
        (FEEDER.replace("0.75", "NaN"), 'row 3: "r_ohm" is "NaN"'),
        (FEEDER.replace("0.75", "-0.75"), "row 3: .*cannot be negative"),
        (FEEDER.replace("a,c", "a,"), 'row 4: "to" is missing'),
        (with_column("limit_kw", 0, "", ""), "row 2: .*must be above 0"),
        (with_column("Rating", 1, 1, 1), r'"Rating" has no unit.*limit_kva = "Rating"'),
        (renamed("from,to,r_pu,x_pu,load_kw,load_kvar"), r"Set \[feeder\] base_mva"),
        (renamed("from,to,r,x,load_kw,length_km"), 'r_ohm_per_km = "r"'),
        (renamed("from,to,r_ohm,x_ohm,load_kw,note"), 'no column for "load_kvar"'),
        (FEEDER.partition("\n")[0], "has no lines"),
    ],
)
def test_a_bad_feeder_is_refused(folder, feeder, message):
    assert re.match(f"feeder.csv.*{message}", folder.error(feeder=feeder))


def test_a_table_needs_its_voltage(folder):
    assert "Set [feeder] kv" in folder.error(feeder_keys="# kv = 11")


def test_the_source_is_asked_for_when_nothing_shows_it(folder):
    feeder = "from,to,r_ohm,x_ohm,load_kw,load_kvar\nb,c,1,1,5,0\np,b,1,1,5,0\nq,b,1,1,0,0\n"
    assert "[feeder] source" in folder.error(feeder=feeder)
    assert folder.load(feeder=feeder, feeder_keys="source = 'q'").feeder.bus_names[-1] == "q"


def test_a_source_that_is_guessed_is_a_warning(folder):
    scenario = folder.load(feeder=FEEDER.replace("sub", "650") + "spare,c,1,1,0,0\n")
    assert 'the source is taken to be bus "650"' in warnings_of(scenario)


def test_a_load_on_a_reversed_line_stays_at_its_to_bus_with_a_warning(folder):
    scenario = folder.load(feeder=FEEDER.replace("a,c", "c,a"), feeder_keys="source = 'sub'")
    assert scenario.feeder.load_kva.real.tolist() == [39.5, 1060.5, 0, 0]
    assert "row 4: the load is taken to be at `to`" in warnings_of(scenario)


@settings(max_examples=30)
@given(seed=st.integers(0, 10**6), nodes=st.integers(2, 30))
def test_lines_may_come_in_any_order_and_direction(tmp_path_factory, seed, nodes):
    random, folder = np.random.default_rng(seed), ScenarioFolder(tmp_path_factory.mktemp("any"))
    parent = {bus: int(random.integers(1, bus)) for bus in range(2, nodes + 2)}
    ends = [random.permutation([bus, parent[bus]]) for bus in random.permutation(list(parent))]
    lines = "from,to,r_ohm,x_ohm\n" + "".join(f"{a},{b},{max(a, b)},1\n" for a, b in ends)
    folder.write_file(
        "n.csv", "bus,type,kw,kvar\n1,slack,0,0\n" + "".join(f"{bus},pq,{bus},0\n" for bus in parent)
    )
    feeder = folder.load(feeder=lines, feeder_keys="loads = 'n.csv'", fleet=FLEET_HEADER).feeder
    names = list(map(int, feeder.bus_names))
    assert {names[node]: names[bus] for node, bus in enumerate(feeder.parent)} == parent
    assert feeder.ohm.real.tolist() == feeder.load_kva.real[:-1].tolist() == names[:-1]


def test_lines_in_parallel_share_the_current(folder):
    text = "from,to,r_ohm,x_ohm,load_kw,load_kvar,limit_kw,parallel\ns,b,2,1,5,1,30,2\nb,c,2,1,5,1,30,\n"
    feeder = folder.load(feeder=text).feeder
    assert feeder.ohm.tolist() == [1 + 0.5j, 2 + 1j]
    assert [rating.bound for rating in feeder.ratings.values()] == [60, 30]
    assert "must be 1 or more" in folder.error(feeder=text.replace("30,2", "30,0"))
