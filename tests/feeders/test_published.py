"""The published feeders, against what each format's own tool gives."""

import pytest

from tests.grid.examples import voltages
from valleyfill.inputs.feeders.matpower import read_matpower
from valleyfill.inputs.feeders.opendss.reader import read_opendss
from valleyfill.inputs.feeders.pandapower import read_pandapower

READERS = {".dss": read_opendss, ".json": read_pandapower, ".m": read_matpower}


@pytest.mark.parametrize(
    ("file", "nodes", "kw", "lowest_pu"),
    [
        ("ieee13/IEEE13Nodeckt.dss", 15, 3466, 0.961),
        ("ieee34/ieee34Mod1.dss", 36, 1769, 0.923),
        ("ieee34/ieee34Mod2.dss", 55, 1769, 0.917),
        ("ieee34/Run_IEEE34Mod1.dss", 36, 1769, 0.918),
        ("ieee123/IEEE123Master.dss", 131, 3490, 0.979),
        ("ieee123/IEEE123Switches.dss", 129, 3490, 0.979),
        ("ieee123/Run_IEEE123Bus.DSS", 131, 3490, 0.986),
        ("ieee8500/Run_8500Node.dss", 4875, 10773, 0.926),
        ("ieee8500/Master-unbal.dss", 4875, 10773, 0.912),
        ("european_lv/Master.dss", 906, 55, 1.026),
        ("csiro_lv_l/Master.dss", 57, 79, 0.950),
        ("matpower/case33bw.m", 32, 3715, 0.9131),
        ("matpower/case69.m", 68, 3802, 0.9092),
        ("matpower/case18.m", 17, 11600, 1.0268),
        ("pandapower/ieee33.json", 32, 3601, 0.915),
    ],
)
def test_load_and_lowest_voltage(reference, file, nodes, kw, lowest_pu):
    path = reference / "data" / "feeders" / file
    feeder = READERS[path.suffix.lower()](path)
    assert feeder.nodes == nodes
    assert feeder.nominal_kw == pytest.approx(kw, abs=0.5)
    assert min(voltages(feeder).values()) == pytest.approx(lowest_pu, abs=1e-3)
