"""Small feeders and grids for the tests."""

import numpy as np

from valleyfill.grid.balanced import BalancedGrid
from valleyfill.grid.unbalanced.grid import UnbalancedGrid
from valleyfill.inputs.feeders.opendss.reader import read_opendss
from valleyfill.problem.feeder import BalancedFeeder, Baseline
from valleyfill.problem.limits import OperatingLimits

# A street: a transformer, two spans of three-phase cable, and a one-phase spur.
STREET = """
Clear
New Circuit.street basekv=11 pu=1.02
New Transformer.t buses=[sourcebus a] conns=[delta wye] kvs=[11 0.4] kvas=[200 200] xhl=4
New Linecode.cable nphases=3 r1=0.3 x1=0.08 r0=1.1 x0=0.3 units=km normamps=120
New Line.ab bus1=a bus2=b linecode=cable length=0.15
New Line.bc bus1=c bus2=b linecode=cable length=0.1
New Line.spur bus1=b.2 bus2=d.2 phases=1 r1=0.6 x1=0.1 length=0.05 normamps=60
New Load.one bus1=c.1 phases=1 kv=0.23 kw=6 pf=0.95 vminpu=0.7
New Load.two bus1=d.2 phases=1 kv=0.23 kw=4 pf=0.95 model=2
New Load.three bus1=b phases=3 conn=delta kv=0.4 kw=20 pf=0.9 model=5
Set voltagebases=[11 0.4]
Calcvoltagebases
"""

# A long line behind a regulator that makes up for its drop, with a switched capacitor at the end.
REGULATED = """
New Circuit.rural basekv=12.47 mvasc3=1e5 mvasc1=1e5
New Transformer.reg buses=[sourcebus head] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01 %loadloss=0.001
New RegControl.reg transformer=reg winding=2 vreg=120 band=2 ptratio=60 ctprim=100 r=4 x=4
New Line.main bus1=head bus2=far r1=4 x1=4 r0=8 x0=12 c1=0 c0=0 length=1
New Load.town bus1=far kv=12.47 kw=1000 pf=0.95 vminpu=0.7
New Capacitor.bank bus1=far kv=12.47 kvar=200
New CapControl.bank capacitor=bank element=line.main type=kvar ptratio=1 ctratio=1
~ onsetting=260 offsetting=-20
Set voltagebases=[12.47]
Calcvoltagebases
"""


def read_model(folder, text, **options):
    (folder / "master.dss").write_text(text)
    return read_opendss(folder / "master.dss", **options)


def grid_of(feeder, buses=(), factor=(1.0,), *, min_pu=0.95, linear=False, bus_kw=None, **other_sides):
    kind = BalancedGrid if isinstance(feeder, BalancedFeeder) else UnbalancedGrid
    baseline = Baseline(np.array(factor, dtype=float), bus_kw or {})
    rules = OperatingLimits(min_voltage_pu=min_pu, **other_sides)
    return kind(feeder, baseline, [feeder.find_bus(bus) for bus in buses], rules, linear)


def no_cars(grid):
    return np.zeros((len(grid.points), len(grid.baseline_kw)))


def voltages(feeder):
    """By bus, under the file's own loads."""
    grid = grid_of(feeder)
    pu = grid.flow(no_cars(grid)).voltage_pu[:, 0]
    return {limit.name.removeprefix("bus "): value for limit, value in zip(grid.limits, pu, strict=False)}
