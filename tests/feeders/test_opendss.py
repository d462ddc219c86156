from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.grid.examples import REGULATED, STREET, read_model, voltages
from valleyfill.errors import InputError
from valleyfill.grid.unbalanced.engine import DssEngine
from valleyfill.inputs.feeders.opendss.reader import read_opendss
from valleyfill.inputs.feeders.opendss.syntax import DssParameter, split_line

SIDE_EFFECTS = """
New EnergyMeter.m Line.ab 1
New Monitor.m Line.ab 1
Solve
Show voltages
sh currents
"EXPORT" voltages
exp powers out.csv
Save circuit dir=saved
sa
Dump debug
Plot profile
FileEdit master.dss
DOScmd touch ran
AlignFile master.dss
var @verb=export
@verb currents
Set recorder=yes log=yes tracecontrol=yes querylog=yes editor=touch showexport=yes
Set demand=true DIVerbose=true overloadreport=true datapath=made casename=case
Solve rec=yes
Solve mode=daily number=2
Solve mode=harmonics
Set mode=snap
CloseDI
New Loadshape.s npts=2 mult=[1 2] action=dblsave
~ act=sngsave
Loadshape.s.a=d
BatchEdit loadshape..* action=s
Edit EnergyMeter.m Line.ab 1 zonedump
Edit EnergyMeter.m terminal=1 save
New Generator.g bus1=b kv=0.4 kw=0 debug=yes
debugtrace=yes
Solve
"""


@pytest.fixture
def street(tmp_path_factory):
    return pytest.approx(voltages(read_model(tmp_path_factory.mktemp("street"), STREET)), abs=1e-6)


def test_a_script_opens_writes_and_runs_nothing(tmp_path, monkeypatch, street):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "more.dss").write_text(SIDE_EFFECTS)
    feeder = read_model(tmp_path, STREET + "Redirect more.dss\n")
    assert voltages(feeder) == street
    assert sorted(path.name for path in tmp_path.iterdir()) == ["master.dss", "more.dss"]
    sent = " ".join(feeder.commands)
    assert not any(word in sent for word in ("show", "export", "save", "dump", "debug", "action", "touch"))
    assert "show, export, save, dump, plot, fileedit, doscmd" in feeder.notes[0]


def test_the_callers_engine_and_folder_are_left_alone(tmp_path, monkeypatch):
    import opendssdirect

    opendssdirect.Text.Command("clear")
    opendssdirect.Text.Command("new circuit.theirs")
    monkeypatch.chdir(tmp_path)
    busy = [DssEngine() for _ in range(8)]  # so that some context is a new one
    read_model(tmp_path, STREET)
    assert Path.cwd() == tmp_path
    assert opendssdirect.Circuit.Name() == "theirs"
    del busy


def test_one_model_leaves_nothing_to_the_next(tmp_path):
    text = STREET + (
        "New Wiredata.w gmr=0.004 gmrunits=m diam=0.01 radunits=m rac=0.5 runits=km\n"
        "New Linegeometry.g nconds=1 nphases=1 cond=1 wire=w x=0 h=9 units=m\n"
        "New Line.far bus1=c.1 bus2=e.1 geometry=g length=0.3 units=km\n"
        "New Load.far bus1=e.1 phases=1 kv=0.23 kw=4 pf=0.8\n"
    )
    before = voltages(read_model(tmp_path, text))
    read_model(tmp_path, f"Set DefaultBaseFrequency=50\n{STREET}Set earthmodel=carson")
    assert voltages(read_model(tmp_path, text)) == pytest.approx(before, abs=1e-9)


def test_files_are_found_as_windows_would_find_them(tmp_path, street):
    folder = tmp_path / "My Model (2)"
    (folder / "Parts").mkdir(parents=True)
    head, loads = STREET.split("New Load.one")
    (folder / "Parts" / "Head.DSS").write_text(f"! Grüße\n{head}", encoding="cp1252", newline="\r\n")
    (folder / "Parts" / "Shape.csv").write_text("1\n2\n")
    shapes = "New Loadshape.a npts=2 mult=(File=shape.CSV)\nNew Loadshape.b npts=2 csvfile=SHAPE.csv\n"
    (folder / "Parts" / "loads.dss").write_text(f"{shapes}New Load.one{loads}", encoding="utf-16")
    text = '/* Redirect gone.dss\n*/\nred parts\\head\nCompile "C:\\Users\\me\\PARTS\\Loads.dss" // done\n'
    assert voltages(read_model(folder, text)) == street


def test_short_forms_mean_what_they_mean_to_opendss(tmp_path, street):
    text = STREET.replace(
        "New Line.ab bus1=a bus2=b linecode=cable length=0.15",
        "var @half=0.075\nn object=Line.ab a, b cable\n~len = 9 ! length=7\nline.ab.length=(@half 2 *)",
    )
    assert voltages(read_model(tmp_path, text)) == street


@pytest.mark.parametrize("bases", ["", "Set voltagebases=[11]\ncalcv", "Set voltagebases=[11 .23]\ncalcv"])
def test_missing_and_wrong_voltage_bases_come_from_the_windings(tmp_path, street, bases):
    feeder = read_model(tmp_path, STREET.split("Set voltagebases")[0] + bases)
    assert voltages(feeder) == street
    assert any("Voltage bases" in note for note in feeder.notes)


def test_a_master_that_runs_out_of_iterations_is_solved(tmp_path):
    hasty = read_model(tmp_path, REGULATED + "Set maxiterations=1 maxcontroliter=1\nSolve")
    assert voltages(hasty) == pytest.approx(voltages(read_model(tmp_path, REGULATED)), abs=0.007)  # a tap


def test_taps_that_a_script_locks_stay_locked(tmp_path):
    free = read_model(tmp_path, REGULATED + "Solve\n")
    locked = read_model(tmp_path, REGULATED + "Solve\nSet controlmode=off")
    assert free.has_controls
    assert not locked.has_controls
    assert voltages(locked) == pytest.approx(voltages(free), abs=1e-6)


@pytest.mark.parametrize("cut", ["Open Line.spur 2", "Disable Line.spur", "Open Line.ab 1 2"])
def test_dead_nodes_have_no_limit_and_take_no_charger(tmp_path, cut):
    feeder = read_model(tmp_path, f"{STREET}Load.three.enabled=no\n{cut}\n")
    assert list(voltages(feeder)) == ["c.1"]
    assert feeder.nominal_kw == 6
    with pytest.raises(InputError, match="cut off"):
        feeder.find_bus("d.2")


@pytest.mark.parametrize("kind", ["Load", "Line", "Transformer", "Generator", "EnergyMeter", "Monitor"])
def test_an_element_on_no_bus_is_cut_off(tmp_path, street, kind):
    assert voltages(read_model(tmp_path, f"{STREET}New {kind}.stray\nSolve")) == street


def test_bus_names(tmp_path):
    delta = "New Transformer.d buses=[sourcebus shop] conns=[delta delta] kvs=[11 .4]\n"
    feeder = read_model(tmp_path, STREET + delta)
    names = ["C.1", "c.1.0", "c", "d", "c.3.1", "c.1.2.3.0", "shop", "shop.1.2", "e.1", "c.x"]
    found = ["c.1", "c.1", "c.1.2.3", "d.2", "c.1.3", "c.1.2.3", "shop.1.2.3", "shop.1.2", None, None]
    assert [feeder.find_bus(name) for name in names] == found
    assert feeder.load_buses == ("c.1", "d.2", "b.1.2.3")
    assert (feeder.nodes, feeder.load_kw_at("c.1.2.3"), feeder.load_kw_at("b.1")) == (5, 6, 0)
    with pytest.raises(InputError, match=r"it has d\.2"):
        feeder.find_bus("d.1")
    with pytest.raises(InputError, match=r"shop\.1\.2"):
        feeder.find_bus("shop.1")


def test_generation_can_be_switched_off(tmp_path, street):
    text = STREET + "New Generator.g bus1=c kv=.4 kw=9\nNew PVSystem.p bus1=c kv=.4 pmpp=9 kva=10\n"
    assert voltages(read_model(tmp_path, text)) != street
    assert voltages(read_model(tmp_path, text, generation=0)) == street


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("Redirect gone.dss", '"gone.dss" is not a file'),
        ("Redirect MASTER.dss", "redirects to itself"),
        ("Nwe Line.x", "not an OpenDSS command"),
        ("New Lien.x", 'did you mean "line"'),
        ("New Line.x lenght=1", 'did you mean "length"'),
        ("New Line.x linecode=none_such", "none_such"),
        ("New Generator.g bus1=b userm=model.so", "would run the code"),
    ],
)
def test_a_bad_line_is_named(tmp_path, line, said):
    with pytest.raises(InputError, match=said) as caught:
        read_model(tmp_path, STREET + line)
    assert (caught.value.file, caught.value.row) == (tmp_path / "master.dss", STREET.count("\n") + 1)


def test_a_file_without_a_circuit_is_refused(tmp_path):
    (tmp_path / "empty.dss").write_text("! nothing\n")
    with pytest.raises(InputError, match="no circuit"):
        read_opendss(tmp_path / "empty.dss")


@given(st.text(alphabet="ab1 ,=!/'[]()", min_size=1), st.booleans())
def test_a_parameter_is_read_back_as_it_was_written(value, quoted):
    line = split_line(f"{DssParameter('name', value, quoted)} last=1")
    assert [(word.name, word.value) for word in line] == [("name", value), ("last", "1")]
