"""Reads published files unchanged, and compares them with figures computed here from their raw text."""

import csv
import json
from datetime import datetime
from email.utils import parsedate_to_datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tests.inputs.scenario_folder import FLEET_HEADER, horizon_at, load_kw
from valleyfill.grid.build import build_grid
from valleyfill.inputs.load import load_scenario

FLAT_DAY = "time,factor\n00:00,1\n"
EXPORT_KEYS = 'max_kw = 7.4\nplace = "loads"\n'


def records(path, delimiter=","):
    return list(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines(), delimiter=delimiter))


def test_every_reference_case_is_read_exactly(reference):
    for folder in sorted((reference / "cases").iterdir()):
        scenario, cars = load_scenario(folder), records(folder / "fleet.csv")
        assert scenario.fleet.ids == tuple(car["id"] for car in cars)
        assert scenario.fleet.energy_kwh.tolist() == [float(car["energy_kwh"]) for car in cars]
        assert scenario.baseline.factor.tolist() == [
            float(row["factor"]) for row in records(folder / "baseline.csv")
        ]


@pytest.mark.parametrize(
    ("file", "zone", "day", "columns", "spelling"),
    [
        (
            "norway_12sites_2024/Dataset1_2020-01-06_to_19.csv",
            "Europe/Oslo",
            "2020-01-12",
            "user_id plugin_time plugout_time energy_session",
            "%Y-%m-%d %H:%M:%S",
        ),
        (
            "norway_12sites_2024/Dataset1_charging_reports.csv",
            "Europe/Oslo",
            "2019-10-26",
            "user_id plugin_time plugout_time energy_session",
            "%Y-%m-%d %H:%M:%S",
        ),
        (
            "norway_trondheim_2021/Dataset 1_EV charging reports.csv",
            "Europe/Oslo",
            "2019-10-03",
            "User_ID Start_plugin End_plugout El_kWh",
            "%d.%m.%Y %H:%M",
        ),
        (
            "uk_domestic_2017/electric-chargepoints-2017.csv",
            "Europe/London",
            "2017-06-06",
            "CPID StartDate+StartTime EndDate+EndTime Energy",
            "%Y-%m-%d %H:%M:%S",
        ),
    ],
)
def test_charging_records(reference, folder, file, zone, day, columns, spelling):
    path = reference / "data" / "sessions" / file
    horizon = horizon_at(f"{day}T16:00:00", zone, slots=17)
    scenario = folder.load(fleet=path, fleet_keys=EXPORT_KEYS, baseline=FLAT_DAY, horizon=horizon)
    skipped, expected = {row.row for row in scenario.skipped}, []
    for row, record in enumerate(records(path, "," if "uk" in file else ";"), 2):
        if row not in skipped:
            name, *times, energy = (
                " ".join(map(record.get, column.split("+"))) for column in columns.split()
            )
            start, end = (
                datetime.strptime(t, spelling).replace(tzinfo=ZoneInfo(zone)).timestamp() for t in times
            )
            if start < scenario.horizon.end_s and end > scenario.horizon.start_s:
                expected.append((name, start, end, float(energy.replace(",", "."))))
    fleet = scenario.fleet
    stays = zip(
        [fleet.ids[i] for i in fleet.charger],
        fleet.arrival_s,
        fleet.departure_s,
        fleet.energy_kwh,
        strict=True,
    )
    assert sorted(stays) == sorted(expected)
    assert len(expected) > 2 and len(skipped) <= 16


def test_ratings_come_from_the_table_of_chargers(reference, folder):
    data = reference / "data" / "sessions" / "norway_12sites_2024"
    fleet = folder.load(
        fleet=data / "Dataset1_2020-01-06_to_19.csv",
        fleet_keys=f"{EXPORT_KEYS}chargers = '{data / 'Dataset2_user_predictions.csv'}'",
        baseline=FLAT_DAY,
        horizon=horizon_at("2020-01-15T22:00:00"),
    ).fleet
    assert fleet.max_kw[fleet.charger == fleet.ids.index("ASK_Plass19")].tolist() == [10.93846]


def test_acn_data(reference, folder):
    path = reference / "data" / "sessions" / "acn_office1" / "Office 1.json"
    first = json.loads(path.read_text())["_items"][0]
    horizon = horizon_at("2019-03-25T08:00:00", "America/Los_Angeles", slots=12)
    scenario = folder.load(fleet=path, fleet_keys=EXPORT_KEYS, baseline=FLAT_DAY, horizon=horizon)
    assert (scenario.fleet.ids[0], scenario.fleet.energy_kwh[0]) == (
        first["stationID"],
        first["kWhDelivered"],
    )
    assert scenario.fleet.arrival_s[0] == parsedate_to_datetime(first["connectionTime"]).timestamp()
    assert (len(scenario.fleet.ids), scenario.skipped) == (3, ())


@pytest.mark.parametrize(
    ("file", "start", "zone", "minutes", "first_row", "kw_for_one", "keys"),
    [
        ("entsoe_ch/total_load_2019_autumn.csv", "2019-10-27", "Europe/Zurich", 60, 146, 1000, ""),
        ("entsoe_ch/total_load_2019_spring.csv", "2019-03-31", "Europe/Zurich", 60, 146, 1000, ""),
        (
            "pjm_dataminer/hrl_load_metered_2023_autumn.csv",
            "2023-11-05",
            "America/New_York",
            60,
            170,
            1000,
            "",
        ),
        (
            "pjm_dataminer/hrl_load_metered_2023_spring.csv",
            "2023-03-12",
            "America/New_York",
            60,
            170,
            1000,
            "",
        ),
        ("low_carbon_london/MAC000002_2013_spring.csv", "2013-03-31", "Europe/London", 30, 339, 2, ""),
        (
            "low_carbon_london/MAC000002_2012_autumn.csv",
            "2012-10-28",
            "Europe/London",
            30,
            385,
            2,
            'timezone = "UTC"',
        ),
    ],
)
def test_load_curves_across_clock_changes(
    reference, folder, file, start, zone, minutes, first_row, kw_for_one, keys
):
    path = reference / "data" / "loads" / file
    cells = [row.get("mw", list(row.values())[-1]) for row in records(path)[first_row - 2 :]]
    horizon = horizon_at(f"{start}T00:00:00", zone, slots=12, slot_minutes=minutes)
    scenario = folder.load(baseline=path, baseline_keys=keys, horizon=horizon)
    assert load_kw(scenario) == pytest.approx([kw_for_one * float(cell) for cell in cells if cell][:12])


def test_bdew_and_green_button(reference, folder):
    loads = reference / "data" / "loads"
    quarters = horizon_at("2026-01-16T23:45:00", slots=2, slot_minutes=15)  # a Friday into a Saturday
    assert load_kw(folder.load(baseline=loads / "bdew" / "h25.csv", horizon=quarters)) == pytest.approx(
        [4 * 21.764, 4 * 22.152]
    )
    quarters = horizon_at("2012-03-01T00:00:00", "America/New_York", slots=2, slot_minutes=15)
    xml = loads / "green_button" / "15minLP_15Days.xml"
    assert load_kw(folder.load(baseline=xml, horizon=quarters)) == pytest.approx([4 * 0.324, 4 * 0.321])


def lowest_by_sweeps(lines, kva, line_kv):
    """A backward-forward sweep in per unit on 1 MVA, for lines that come after the one that feeds them."""
    voltage = dict.fromkeys(kva, 1 + 0j)
    for _ in range(40):
        current = {bus: np.conj(kva[bus] / 1000 / voltage[bus]) for bus in kva}
        for start, end, *_ in reversed(lines):
            current[start] += current[end]
        for line in lines:
            start, end, r, x = line[:4]
            voltage[end] = voltage[start] - complex(float(r), float(x)) / line_kv(line) ** 2 * current[end]
    return min(map(abs, voltage.values()))


def test_table_feeders(reference, folder):
    data = reference / "data" / "feeders" / "tables"
    bare = "columns = ['from', 'to', 'r_ohm', 'x_ohm', 'kv']\n"
    bare += "loads = {{ file = '{}', columns = ['bus', 'kw', 'kvar'] }}"
    for lines, loads, header, keys, line_kv, nominal_kw in (
        ("rladn_34/Lines_34.csv", "rladn_34/Nodes_34.csv", 1, "", lambda _: 11, 7803),
        (
            "mvlv_730/730_linedata.csv",
            "mvlv_730/730_powerdata.csv",
            0,
            bare,
            lambda line: float(line[4]),
            1855,
        ),
    ):
        scenario = folder.load(feeder=data / lines, feeder_keys=keys.format(data / loads), fleet=FLEET_HEADER)
        branches, nodes = (
            [row.split(",") for row in (data / name).read_text("utf-8-sig").split()[header:] if row[0] != ","]
            for name in (lines, loads)
        )
        kva = {row[0]: complex(float(row[1 + header]), float(row[2 + header])) for row in nodes}
        lowest_pu = build_grid(scenario).flow(np.zeros((0, 4))).voltage_pu.min()
        assert scenario.feeder.nominal_kw == pytest.approx(nominal_kw, abs=0.5)
        assert lowest_pu == pytest.approx(lowest_by_sweeps(branches, kva, line_kv), abs=1e-5)
