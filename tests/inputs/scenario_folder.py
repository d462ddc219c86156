"""A folder with a small valid scenario, in which a test replaces one file or key at a time."""

import io
from datetime import datetime, timedelta

import openpyxl
import pytest

from valleyfill.errors import InputError
from valleyfill.inputs.load import load_scenario

FEEDER = """from,to,r_ohm,x_ohm,load_kw,load_kvar
sub,a,0.5,0.25,10,2.5
a,b,0.75,0.125,1060.5,12
a,c,1.5,0.5,29.5,0
"""
NOMINAL_KW = 1100
BASELINE = """time,factor
2026-01-15 22:00,1
2026-01-15 23:00,0.75
2026-01-16 00:00,0.5
2026-01-16 01:00,0.25
"""
FLEET_HEADER = "id,bus,arrival,departure,energy_kwh,max_kw\n"
FLEET = f"""{FLEET_HEADER}Bjørn,b,2026-01-15 22:30,2026-01-16 01:45,12.5,7.4
van,c,2026-01-15 21:00,2026-01-16 07:00,20,11
"""
CLEAN_FILES = {"feeder": FEEDER, "baseline": BASELINE, "fleet": FLEET}
HORIZON = {"start": "2026-01-15T22:00:00", "timezone": '"Europe/Oslo"', "slots": 4, "slot_minutes": 60}


class ScenarioFolder:
    def __init__(self, path):
        self.path = path

    def write_file(self, name, content):
        (self.path / name).write_bytes(content if isinstance(content, bytes) else content.encode())

    def write(self, *, horizon=None, top="", **changes):
        """`fleet=` is that file's content or path, and `fleet_keys=` adds TOML lines to `[fleet]`."""
        lines = [
            top,
            "[horizon]",
            *(f"{key} = {value}" for key, value in (HORIZON | (horizon or {})).items()),
        ]
        for table, clean in CLEAN_FILES.items():
            file = changes.pop(table, clean)
            if isinstance(file, str | bytes):
                self.write_file(f"{table}.csv", file)
                file = f"{table}.csv"
            keys = changes.pop(f"{table}_keys", "")
            kv = "kv = 11" if table == "feeder" and "kv =" not in keys else ""
            lines += [f"[{table}]", f"file = '{file}'", kv, keys]
        assert not changes
        self.write_file("scenario.toml", "\n".join(lines))
        return self.path

    def load(self, **changes):
        return load_scenario(self.write(**changes))

    def error(self, **changes):
        """Return the message with which the changed scenario is refused."""
        with pytest.raises(InputError) as caught:
            self.load(**changes)
        return str(caught.value).replace(f"{self.path}/", "")


def horizon_at(start, zone="Europe/Oslo", slots=4, slot_minutes=60):
    return {"start": start, "timezone": f'"{zone}"', "slots": slots, "slot_minutes": slot_minutes}


def epoch_s(text):
    return datetime.fromisoformat(text).timestamp()


def curve(header, start, minutes, values, spelling="%Y-%m-%d %H:%M"):
    """Write a load curve as CSV, with evenly spaced times on a clock that has no summer time."""
    first = datetime.fromisoformat(start)
    rows = [f"{(first + timedelta(minutes=minutes * i)):{spelling}},{v}" for i, v in enumerate(values)]
    return "\n".join([header, *rows]) + "\n"


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


def load_kw(scenario):
    return (scenario.baseline.factor * scenario.feeder.nominal_kw).tolist()


def warnings_of(scenario):
    return "\n".join(scenario.warnings)


def values_of(scenario):
    """Collect everything that was read from the three files, so that two scenarios can be compared."""
    feeder, fleet = scenario.feeder, scenario.fleet
    arrays = (feeder.parent, feeder.ohm, feeder.load_kva, scenario.baseline.factor, fleet.charger)
    arrays += (fleet.arrival_s, fleet.departure_s, fleet.energy_kwh, fleet.max_kw, fleet.min_kw)
    return feeder.bus_names, fleet.ids, fleet.buses, [array.round(9).tolist() for array in arrays]
