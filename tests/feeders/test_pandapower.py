import copy
import json
import sys

import pytest

from tests.grid.examples import grid_of, no_cars, voltages
from valleyfill.errors import InputError
from valleyfill.inputs.feeders.pandapower import read_pandapower

CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"


@pytest.fixture(scope="module")
def pp():
    return pytest.importorskip("pandapower")


@pytest.fixture(scope="module")
def district(pp):
    """Two feeders with one of everything that is supported."""
    net = pp.create_empty_network()
    for index, kv in enumerate([110, 20, 20, 20, 20, 0.4, 20, 20, 20, 110, 20, 10, 20]):
        pp.create_bus(net, kv, name=f"Bus {index}", in_service=index != 8)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_ext_grid(net, 9, vm_pu=0.99)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", tap_pos=-2)
    pp.create_transformer(net, 4, 5, "0.4 MVA 20/0.4 kV", tap_pos=1)
    pp.create_transformer3w(net, 9, 10, 11, "63/25/38 MVA 110/20/10 kV", tap_pos=1)
    for start, end in [(1, 2), (2, 1), (4, 3), (4, 10), (2, 6), (4, 7), (4, 8)]:
        pp.create_line(net, start, end, 3 + start, CABLE, in_service=end != 7)
    pp.create_switch(net, 2, 3, "b")
    pp.create_switch(net, 10, 12, "b", z_ohm=0.5)
    pp.create_switch(net, 10, 3, "l", closed=False)
    pp.create_switch(net, 6, 4, "b", closed=False)
    for bus, mw in [(3, 2), (4, 3), (5, 0.3), (7, 1), (8, 1), (11, 5), (12, 4)]:
        pp.create_load(net, bus, mw, 0.3 * mw, scaling=0.8)
    pp.create_load(net, 4, 9, in_service=False)
    pp.create_sgen(net, 4, 1, 0.1, scaling=0.5)
    pp.create_gen(net, 6, 0.5, vm_pu=1.03)
    pp.create_storage(net, 3, 0.2, 1)
    pp.create_shunt(net, 4, -0.4)
    return net


@pytest.fixture
def net(district):
    return copy.deepcopy(district)


def read(pp, net, folder, **options):
    pp.to_json(net, str(folder / "net.json"))
    return read_pandapower(folder / "net.json", **options)


def test_a_branch_with_a_missing_parameter_is_named(pp, net, tmp_path):
    net.line.loc[2, "c_nf_per_km"] = float("nan")
    with pytest.raises(InputError, match=r"line 2 \(4-2\) has a missing or infinite parameter"):
        read(pp, net, tmp_path)


def test_voltages_load_and_loading_agree_with_pandapower(pp, net, tmp_path):
    feeder = read(pp, net, tmp_path, ratings=True)
    pp.runpp(net, numba=False)
    theirs = {str(bus): pu for bus, pu in net.res_bus.vm_pu.drop([0, 9]).dropna().items()}
    ours = voltages(feeder)
    assert ours.keys() - theirs.keys() == {"star of trafo3w 0"}
    assert {bus: ours[bus] for bus in theirs} == pytest.approx(theirs, abs=1e-5)
    assert feeder.nominal_kw == pytest.approx(1e3 * net.res_load.p_mw.sum())

    grid = grid_of(feeder)
    names = [limit.name for limit in grid.limits if limit.kind == "rating"]
    percent = dict(zip(names, 100 * grid.flow(no_cars(grid)).loading[:, 0], strict=True))
    assert percent["trafo 0 (0-1)"] == pytest.approx(net.res_trafo.loading_percent[0], abs=0.5)
    assert percent["trafo 1 (4-5)"] == pytest.approx(net.res_trafo.loading_percent[1], abs=0.5)
    assert percent["line 0 (1-2) with line 1 (2-1)"] == pytest.approx(net.res_line.loading_percent[0], abs=1)

    assert [feeder.find_bus(name) for name in ("5", "bus 5", "13")] == ["5", "5", None]
    with pytest.raises(InputError, match="cut off"):
        feeder.find_bus("7")


def test_generation_can_be_switched_off(pp, net, tmp_path):
    ours = voltages(read(pp, net, tmp_path, generation=0))
    net.gen.in_service = net.sgen.in_service = False
    pp.runpp(net, numba=False)
    assert ours["4"] == pytest.approx(net.res_bus.vm_pu[4], abs=1e-5)


def test_a_loop_is_refused_by_its_lines(pp, net, tmp_path):
    net.switch.loc[2, "closed"] = True
    with pytest.raises(InputError, match=r"loop is closed by .*line 3 \(4-10\)"):
        read(pp, net, tmp_path)


def test_an_unsupported_element_is_refused(pp, net, tmp_path):
    pp.create_dcline(net, 4, 10, 1, 0, 0, 1, 1)
    with pytest.raises(InputError, match="dcline"):
        read(pp, net, tmp_path)


def test_a_file_cannot_have_a_module_imported(pp, net, tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    planted = {"_module": "planted", "_class": "Thing", "_object": "{}"}
    data = json.loads(pp.to_json(net))
    table = json.loads(data["_object"]["bus"]["_object"])
    table["data"][0][0] = data["_object"]["extra"] = planted
    data["_object"]["bus"]["_object"] = json.dumps(table)
    (tmp_path / "net.json").write_text(json.dumps(data))
    assert read_pandapower(tmp_path / "net.json").nodes == 10
    assert "planted" not in sys.modules


@pytest.mark.parametrize(("text", "said"), [("{\n,", "row 2: .*JSON"), ('{"a": 1}', "not a pandapower net")])
def test_other_json_is_refused(pp, tmp_path, text, said):
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(InputError, match=said):
        read_pandapower(tmp_path / "net.json")
