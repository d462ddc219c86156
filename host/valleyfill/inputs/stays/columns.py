"""What the columns of a fleet file or of charging records may be called."""

import re
from itertools import product

from valleyfill.inputs.tables.columns import ENERGY, FRACTION, POWER, Column
from valleyfill.inputs.tables.layout import TIME_LIKE
from valleyfill.inputs.tables.time_zones import ZONE_COLUMN

# A file with these headers is in valleyfill's own format, so a bad row in it is an error.
NATIVE_NAMES = {"id", "arrival", "departure", "energy_kwh"}

# Plug-in and plug-out rank above the start and end of charging, which cover only a part of the stay.
_STARTS = (
    "arrival arrive arrived plugin pluggedin startplugin connectionstart carconnected start started begin "
    "sessionstart transactionstart starttransaction chargestart chargingstart ankunft beginn ladebeginn "
    "datededebut datedebut datedemarrage debut inicio fechainicio"
)
_ENDS = (
    "departure depart departed plugout pluggedout unplug unplugged endplugout disconnect disconnected "
    "disconnection connectionend cardisconnected end ended stop stopped finish finished sessionend "
    "sessionstop transactionend transactionstop endtransaction stoptransaction chargeend chargingend abfahrt "
    "ende ladeende datedefin datefin fin fechafin"
)
_CONNECTS = "connect connected connection"  # tried last: a "connection time" is often the stay's length


def _combine(first: str, second: str) -> str:
    """Join each of the first words to each of the second. A lone _ stands for no word."""
    return " ".join((a + b).replace("_", "") for a, b in product(first.split(), second.split()))


def _time_headers(events: str) -> str:
    stems = _combine(events, "_ time datetime timestamp at dateandtime zeit")
    return f"{_combine(stems, '_ utc gmt local')} {_combine('utc local time datetime', events)}"


def _is_time(cell: str) -> bool:
    """Accept a written time or a serial number, but not the bare hours that some exports also have."""
    return bool(TIME_LIKE.search(cell[:100]) or re.match(r"\d{5}", cell))


_CHARGERS = _combine(
    "charger evse cp chargepoint chargingpoint chargebox ladepunkt borne idborne station chargingstation "
    "ladestation meter user driver participant vehicle car ev customer card",
    "id _ name number no",
)
_RECORDS = _combine("session transaction chargingevent event", "id _")
_BUS = Column("bus", "bus node busid nodeid busname nodename", optional=True)
_PHASES = Column("phases", "phases")
_RATES = (
    Column(
        "max_kw",
        "max+ maxpower maximumpower pmax ratedpower rated+ rating+ chargerpower charger+ chargingpower "
        "chargepower maxrate power+",
        POWER,
        optional=True,
    ),
    Column("min_kw", "min+ minpower minimumpower pmin minrate", POWER, optional=True),
    Column("efficiency", "efficiency chargingefficiency chargerefficiency eta", FRACTION, optional=True),
)
STAY_COLUMNS = (
    Column("id", f"id name {_RECORDS}"),
    # In an export, "id" usually numbers the records. This column names the charger, the driver or the car.
    Column("charger", f"{_CHARGERS} rfid idtag", cell_test=bool),
    Column("connector", _combine("connector port socket outlet", "id _ number no") + " idconnecteurborne"),
    _BUS,
    Column(
        "arrival", f"{_time_headers(_STARTS)} {_time_headers(_CONNECTS)} from created", cell_test=_is_time
    ),
    Column("arrival_date", _combine(f"{_STARTS} {_CONNECTS} _", "date day datum") + " datestart"),
    Column("departure", f"{_time_headers(_ENDS)} to", cell_test=_is_time),
    Column("departure_date", f"{_combine(_ENDS, 'date day datum')} dateend"),
    Column(
        "duration_h",
        "pluginduration connectionduration connectedtime totalduration parktime staytime dwelltime duration",
        {"h": 1.0, "hours": 1.0, "hrs": 1.0, "min": 1 / 60, "minutes": 1 / 60, "s": 1 / 3600, "hhmmss": 1.0},
    ),
    Column(
        "energy_kwh",
        "energy energysession sessionenergy energydelivered deliveredenergy delivered+ totalenergy "
        "energytotal total+ energyconsumed energycharged chargedenergy charged+ energyadded energyused "
        "consumption consumed+ usage el+ energyrequested requestedenergy requested+ energyneed need+ "
        "demand+ volume+ energie energiemenge lademenge verbrauch lenergie consommation consommationtotale "
        "energia energi +",
        ENERGY | {"kilowatthours": 1.0, "watthours": 1e-3},
    ),
    *_RATES,
    _PHASES,
    ZONE_COLUMN,
    Column("departure_timezone", "endtimezone"),
)
CHARGER_COLUMNS = (Column("id", f"id {_CHARGERS} name"), _BUS, *_RATES, _PHASES)
