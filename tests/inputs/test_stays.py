import json
import re
from collections import Counter

import pytest

from tests.inputs.scenario_folder import FLEET, FLEET_HEADER, epoch_s, horizon_at, warnings_of

EXPORT_KEYS = 'max_kw = 7.4\nplace = "loads"\n'
ARRIVAL_S, DEPARTURE_S = epoch_s("2026-01-15 22:30+01:00"), epoch_s("2026-01-16 06:00+01:00")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (
            "x,subb,2026-01-15 22:00,2026-01-16 06:00,5,7",
            r'bus "subb" is not in feeder.csv \(did you mean "sub"\?\)',
        ),
        ("x,,2026-01-15 22:00,2026-01-16 06:00,5,7", 'the bus is missing.*place = "loads"'),
        (",b,2026-01-15 22:00,2026-01-16 06:00,5,7", '"id" is missing'),
        ("x,b,2026-01-15 22:00,2026-01-15 06:00,5,7", "the departure, .* is before the arrival"),
        ("x,b,2026-02-30 22:00,2026-03-01 06:00,5,7", "not a possible date"),
        ("x,b,22:00,2026-01-16 06:00,5,7", "has no date"),
        ("x,b,2026-01-15 22:00,,5,7", '"departure" is missing'),
        ("x,b,2026-01-15 22:00,2026-01-16 06:00,nan,7", '"energy_kwh" is "nan"'),
        ("x,b,2026-01-15 22:00,2026-01-16 06:00,-5,7", "cannot be negative"),
        ("x,b,2026-01-15 22:00,2026-01-16 06:00,5,0", "must be above 0"),
        ("x,b,2026-01-15 22:00,2026-01-16 06:00,5,", r"\[fleet\] max_kw is not set"),
        ("van,c,2026-01-16 01:00,2026-01-16 09:00,5,7", 'overlaps that in row 3, under one id, "van"'),
        ("van,b,2026-01-17 01:00,2026-01-17 09:00,5,7", 'at bus "b", but at "c" in row 3'),
        ("x\x1b[2J,b,2026-01-15 22:00,2026-01-16 06:00,5,7", "control character"),
    ],
)
def test_a_bad_row_stops_a_fleet_file_and_is_skipped_in_an_export(folder, row, message):
    assert re.match(f"fleet.csv, row 4: .*{message}", folder.error(fleet=FLEET + row))
    export = folder.load(fleet=(FLEET + row).replace("energy_kwh", "Delivered (kWh)"))
    assert export.fleet.ids == ("Bjørn", "van")
    assert [skipped.row for skipped in export.skipped] == [4]
    assert "skipped 1 of 3 rows as unusable: row 4" in warnings_of(export)


def test_every_stay_that_overlaps_the_horizon_is_kept_in_order(folder):
    fleet = folder.load(
        fleet=FLEET_HEADER + "x,b,2026-01-16 00:00,2026-01-16 09:00,3,7\n"
        "early,b,2026-01-15 12:00,2026-01-15 22:00,9,7\n"
        "y,c,2026-01-15 22:00,2026-01-15 23:00,0,7\n"
        "x,b,2026-01-14 12:00,2026-01-16 00:00,2,7\n"
        "x,b,2026-01-16 19:00,2026-01-17 09:00,4,7\n"
    ).fleet
    assert (fleet.ids, fleet.charger.tolist(), fleet.energy_kwh.tolist()) == (
        ("x", "y"),
        [0, 0, 1],
        [2, 3, 0],
    )
    assert fleet.arrival_s[0] == epoch_s("2026-01-14 11:00Z")


def test_no_cars_is_a_warning_that_says_when_the_stays_are(folder):
    assert folder.load(fleet=FLEET_HEADER).fleet.ids == ()
    assert "They run from 2025-01-15 21:00" in warnings_of(folder.load(fleet=FLEET.replace("2026", "2025")))


def test_a_short_stay_keeps_its_request_with_one_warning_for_all(folder):
    rows = "".join(f"car{i},b,2026-01-16 01:00,2026-01-16 08:00,{10 + i},8\n" for i in range(50))
    scenario = folder.load(fleet=FLEET_HEADER + rows, fleet_keys="efficiency = 0.5")
    assert scenario.fleet.energy_kwh[0] == 10
    (warning,) = scenario.warnings
    assert "50 stays are too short" in warning and "car49 (row 51) can take 4.00 of 59.00 kWh" in warning


def test_a_row_overrides_the_table_of_chargers_which_overrides_the_scenario(folder):
    folder.write_file("chargers.csv", "Charger ID;Bus;Rated power;Efficiency (%)\nx;c;11;80\ny;c;3,7;NA\n")
    stay = "2026-01-15 22:00,2026-01-16 06:00,5"
    fleet = folder.load(
        fleet=f"{FLEET_HEADER}x,b,{stay},22\ny,,{stay},\nz,a,{stay},\n",
        fleet_keys="chargers = 'chargers.csv'\nmax_kw = 7\nmin_kw = 1.4\nefficiency = 0.9",
    ).fleet
    assert (fleet.buses, fleet.max_kw.tolist()) == (("b", "c", "a"), [22, 3.7, 7])
    assert (fleet.efficiency.tolist(), fleet.min_kw.tolist()) == ([0.8, 0.9, 0.9], [1.4] * 3)


def test_cars_are_placed_evenly_whatever_the_order_of_the_rows(folder):
    rows = [f"car{i},{'sub' * (i == 0)},2026-01-15 22:00,2026-01-16 06:00,5,7\n" for i in range(10)]
    fleets = [
        folder.load(fleet=FLEET_HEADER + "".join(r), fleet_keys=EXPORT_KEYS).fleet for r in (rows, rows[::-1])
    ]
    forward, backward = (dict(zip(fleet.ids, fleet.buses, strict=True)) for fleet in fleets)
    assert forward == backward
    assert Counter(forward.values()) == {"sub": 1, "a": 3, "b": 3, "c": 3}


ACN = {
    "_id": "5cd1",
    "connectionTime": "Thu, 15 Jan 2026 21:30:00 GMT",
    "disconnectTime": "Fri, 16 Jan 2026 05:00:00 GMT",
    "doneChargingTime": None,
    "kWhDelivered": 9.125,
    "stationID": "P7",
    "timezone": "America/Los_Angeles",
    "userID": None,
    "userInputs": [{"kWhRequested": 20.0}],
}


@pytest.mark.parametrize(
    ("export", "keys"),
    [
        (
            "Event,CPID,StartDate,StartTime,EndDate,EndTime,Energy\n"
            "1,P7,2026-01-15,22:30:00,2026-01-16,06:00:00,9.125",
            "",
        ),
        (
            "session_ID;User_ID;Start_plugin;End_plugout;El_kWh\n"
            "1;P7;15.01.2026 22:30;16.01.2026 06:00;9,125",
            "",
        ),
        ("user,connection_time,Start,End,Energy (Wh)\nP7,7.5,2026-01-15 22:30,2026-01-16 06:00,9125", ""),
        ("Charger,Start Date,End Date,Consumption\nP7,1/15/2026 10:30 PM,1/16/2026 6:00 AM,9125", ""),
        ("Station Name,Date,From,To,kWh\nP7,15 Jan 2026,22:30,06:00,9.125", ""),
        ("EVSE ID,Start (UTC),Duration (min),kWh\nP7,2026-01-15 21:30,450,9.125", ""),
        ("EVSE ID,Start,Total Duration (hh:mm:ss),kWh\nP7,2026-01-15 22:30,7:30:00,9.125", ""),
        (
            "ChargePoint,UTCTransactionStart,UTCTransactionStop,ConnectedTime,TotalEnergy\n"
            "P7,2026-01-15 21:30,2026-01-16 05:00,7.5,9.125",
            "",
        ),
        ("id,start,end,kwh\nP7,2026-01-15 16:30,2026-01-16 00:00,9.125", 'timezone = "America/New_York"'),
        (
            "id,start,end,kwh,site\nP7,2026-01-15 22:30,2026-01-16 06:00,9.125,N\n"
            "P8,2026-01-15 22:30,2026-01-16 06:00,1,S",
            "where = { site = 'N' }",
        ),
        (
            "Wer,Rein,Raus,Menge\nP7,2026-01-15 22:30,2026-01-16 06:00,9125",
            "columns = { id = 'wer', arrival = 'Rein', departure = 3, energy_wh = 'Menge' }",
        ),
        ("charger,start,end,timezone,kwh\nP7,2026-01-15 21:30,2026-01-16 05:00,UTC,9.125", ""),
        (
            "Station Name,EVSE ID,Start Date,Start Time Zone,End Date,End Time Zone,Energy (kWh)\n"
            "P7,,1/15/2026 13:30,PST,1/16/2026 5:00,UTC,9.125",
            "",
        ),
        (
            "stationId,created,ended,startTime,endTime,kwhTotal\n"
            "P7,2026-01-15 22:30,2026-01-16 06:00,22,6,9.125",
            "",
        ),
        (
            "User,Charging start,Charging end,Connection start,Connection end,kWh\n"
            "P7,2026-01-15 23:00,2026-01-16 01:00,2026-01-15 22:30,2026-01-16 06:00,9.125",
            "",
        ),
        (
            "CPID,StartDate,StartTime,EndDate,EndTime,Energy\n"
            "P7,2026-01-15,1899-12-30 22:30:00,2026-01-16,1899-12-30 06:00:00,9.125",
            "",
        ),
        ("Borne;Date de début;Date de fin;L'énergie (Wh)\nP7;15/01/2026 22:30;16/01/2026 06:00;9125", ""),
        ("Ladepunkt;Startzeit;Endzeit;Energiemenge (kWh)\nP7;15.01.26 22:30;16.01.26 06:00;9,125", ""),
        (json.dumps({"_meta": {"site": "x"}, "_items": [ACN]}), ""),
        (json.dumps(ACN) + "\n" + json.dumps(ACN | {"disconnectTime": None}), ""),
    ],
)
def test_exports_are_recognized(folder, export, keys):
    fleet = folder.load(fleet=export, fleet_keys=EXPORT_KEYS + keys).fleet
    assert (fleet.ids, fleet.arrival_s.tolist(), fleet.departure_s.tolist()) == (
        ("P7",),
        [ARRIVAL_S],
        [DEPARTURE_S],
    )
    assert fleet.energy_kwh.tolist() == pytest.approx([9.125])


def test_a_zone_abbreviation_from_the_wrong_season_is_ignored(folder):
    export = "user,start,end,timezone,kwh\nP7,2026-01-15 22:30,2026-01-16 06:00,CEST,9"
    scenario = folder.load(fleet=export, fleet_keys=EXPORT_KEYS)
    assert scenario.fleet.arrival_s.tolist() == [ARRIVAL_S]
    assert '"timezone" is "CEST" are read in Europe/Oslo' in warnings_of(scenario)


def test_a_stay_of_weeks_is_a_warning(folder):
    assert "over two weeks in row 3" in warnings_of(folder.load(fleet=FLEET.replace("01-16 07", "02-16 07")))


def test_each_connector_of_a_station_is_a_charger(folder):
    rows = "".join(f"P7,{port},2026-01-15 22:30,2026-01-16 06:00,9\n" for port in (1, 2))
    assert folder.load(fleet="CP ID,Connector,Start,End,kWh\n" + rows, fleet_keys=EXPORT_KEYS).fleet.ids == (
        "P7/1",
        "P7/2",
    )


@pytest.mark.parametrize(
    ("export", "keys", "message"),
    [
        (
            "user,start,end,energy\nx,2026-01-15 22:30,2026-01-16 06:00,300",
            EXPORT_KEYS,
            'energy_wh = "energy"',
        ),
        ("user,start,end,kwh\nx,2026-01-15 22:30,2026-01-16 06:00,3", "max_kw = 7", 'place = "loads"'),
        ("user,start,end,kwh\nx,2026-01-15 22:30,2026-01-16 06:00,3", 'place = "loads"', "[fleet] max_kw"),
        (
            "user,start,end,Energy (MJ)\nx,2026-01-15 22:30,2026-01-16 06:00,3",
            EXPORT_KEYS,
            "columns = { energy_kwh =",
        ),
        ("user,start,duration,kwh\nx,2026-01-15 22:30,8,3", EXPORT_KEYS, 'duration_min = "duration"'),
        ("user,start,end,kwh\nx,2026-01-15,2026-01-16,3", EXPORT_KEYS, "has no time"),
        ("user,start,end,kwh\nx,soon,later,3", EXPORT_KEYS, 'row 2: "start" is "soon"'),
        ("user,start,end,kwh\n", "columns = { arival = 'start' }", 'did you mean "arrival"'),
    ],
)
def test_an_incomplete_export_is_refused_with_the_key_to_set(folder, export, keys, message):
    assert message in folder.error(fleet=export, fleet_keys=keys)


def test_a_stay_across_a_clock_change_has_its_real_length(folder):
    scenario = folder.load(
        horizon=horizon_at("2026-10-24T22:00:00", slots=10),
        baseline="time,factor\n00:00,1",
        fleet=FLEET_HEADER
        + "x,b,2026-10-24 22:00,2026-10-25 06:00,5,7\ny,b,2026-10-25 02:40,2026-10-25 02:10,1,7",
    )
    assert (scenario.fleet.departure_s - scenario.fleet.arrival_s).tolist() == [9 * 3600, 1800]
    assert "row 3: a time comes twice" in warnings_of(scenario)


def with_phases(*cells, bus="b"):
    rows = [
        f"ev{i},{bus},2026-01-15 22:00,2026-01-16 02:00,5,{7 + 4 * (i % 2)},{c}\n"
        for i, c in enumerate(cells)
    ]
    return FLEET_HEADER.replace("\n", ",phases\n") + "".join(rows)


def test_phases_come_from_the_row_then_the_table_of_chargers_then_the_rating(folder):
    folder.write_file("chargers.csv", "id,phases\nev0,1\nev2,3\n")
    fleet = folder.load(fleet=with_phases(3, 1, "", "", ""), fleet_keys='chargers = "chargers.csv"').fleet
    assert fleet.stated_phases == {"ev0": 3, "ev1": 1, "ev2": 3}
    assert fleet.phases.tolist() == [3, 1, 3, 3, 1]


def test_wrong_phases_name_their_row_and_cost_an_export_no_stay(folder):
    assert folder.error(fleet=with_phases(3, 2)) == 'fleet.csv, row 3: "phases" is "2", but it must be 1 or 3'
    export = folder.load(fleet=with_phases(3, 2).replace("energy_kwh", "Delivered (kWh)"))
    assert (len(export.fleet.ids), export.fleet.stated_phases) == (2, {"ev0": 3})
    assert "neither 1 nor 3 in row 3" in warnings_of(export)


def test_a_column_of_phases_with_other_content_is_ignored(folder):
    scenario = folder.load(fleet=with_phases("L1", "L1L2L3"))
    assert not scenario.fleet.stated_phases and '"phases" is ignored' in warnings_of(scenario)


def test_an_opendss_bus_tells_the_phases(folder):
    pytest.importorskip("opendssdirect")
    folder.write_file(
        "street.dss",
        "new circuit.c basekv=0.4 bus1=a\nnew line.l bus1=a bus2=b\nnew load.l bus1=b kv=0.4 kw=9\n",
    )
    model = {"feeder": folder.path / "street.dss"}
    assert folder.load(fleet=with_phases("", "", bus="b.2"), **model).fleet.phases.tolist() == [1, 1]
    assert folder.load(fleet=with_phases("", 1), **model).fleet.phases.tolist() == [3, 1]
    assert 'row 2: phases is 3, but bus "b.2"' in folder.error(fleet=with_phases(3, bus="b.2"), **model)
