import re
from datetime import date, time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.inputs.scenario_folder import (
    BASELINE,
    FLEET_HEADER,
    NOMINAL_KW,
    ScenarioFolder,
    curve,
    epoch_s,
    horizon_at,
    load_kw,
    warnings_of,
    workbook,
)
from valleyfill.grid.build import build_grid

KW = [400, 300, 200, 100]
START = "2026-01-15 22:00"
DAY = [200, 100, *[50] * 20, 400, 300]  # by the hour from midnight
AUTUMN, SPRING = horizon_at("2026-10-25T00:00:00", slots=6), horizon_at("2026-03-29T00:00:00")


def rows(header, *lines):
    return "\n".join([header, *lines])


def by_hour(spell, header):
    return rows(header, *(f"{spell(day, hour)},{kw}" for day in (15, 16) for hour, kw in enumerate(DAY)))


def by_day(spell):
    header = ",".join(["Meter", "Date", *map(spell, range(24)), "Total"])
    return rows(header, *(",".join(map(str, [7, f"2026-01-{day}", *DAY, sum(DAY)])) for day in (15, 16)))


CURVE_SHAPES = {
    "kW": (curve("time,kw", START, 60, KW), ""),
    "MW": (curve("Timestamp,Load (MW)", START, 60, [kw / 1000 for kw in KW]), ""),
    "kWh by the half hour": (curve("DateTime,KWH/hh", START, 30, [250, 150, 150, 150, 100, 100, 0, 100]), ""),
    "Wh": (curve("start,energyWh", START, 60, [1000 * kw for kw in KW]), ""),
    "unit by key": (curve("time,value", START, 60, KW), 'unit = "kW"'),
    "unit by mapping": (curve("t,a,b", START, 60, [f"1,{kw / 1000}" for kw in KW]), "columns = { mw = 'b' }"),
    "shape alone": (curve("time,value", START, 60, [8, 6, 4, 2]), "peak_kw = 400"),
    "no header": (curve("", START, 60, [8, 6, 4, 2]), "peak_kw = 400"),
    "peak outside the horizon": (curve("time,mw", "2026-01-15 21:00", 60, [99, 8, 6, 4, 2]), "peak_kw = 400"),
    "unit in a column": (curve("Start,Usage,Units,Cost", START, 60, [f"{kw},kWh,3" for kw in KW]), ""),
    "forecast and actual": (
        curve("time,Load forecast [kW],Actual load [kW]", START, 60, [f"1,{kw}" for kw in KW]),
        "",
    ),
    "unsorted and repeated": (rows("time,kw", *curve("", START, 60, KW).split("\n")[::-1] * 2), ""),
    "hour ending": (curve("Hour Ending,kW", "2026-01-15 23:00", 60, KW), ""),
    "ending by key": (curve("time,kw", "2026-01-15 23:00", 60, KW), 'stamps = "end"'),
    "01:00 to 24:00": (by_hour(lambda day, hour: f"2026-01-{day} {hour + 1:02}:00", "time,kw"), ""),
    "hours from 1": (by_hour(lambda day, hour: f"1/{day}/2026,{hour + 1}", "Date,Hour,kW"), ""),
    "hours from 0": (by_hour(lambda day, hour: f"{day}.01.2026,{hour}", "Datum,Stunde,kW"), ""),
    "date and time apart": (
        by_hour(lambda day, hour: f"2026-01-{day},{hour}:00,{hour}:59", "DATE,START TIME,END TIME,kWh"),
        "",
    ),
    "ranges": (
        by_hour(lambda day, hour: f"{day}.01.2026 {hour:02}:00 - {day}.01.2026 {hour:02}:59", "MTU,kW"),
        "",
    ),
    "UTC beside local": (
        curve(
            "local,datetime_beginning_utc,kw", "2026-01-15 21:00", 60, KW, "2026-01-01 00:00,%Y-%m-%d %H:%M"
        ),
        "",
    ),
    "zone by key": (curve("time,kw", "2026-01-15 16:00", 60, KW), 'timezone = "UTC-05:00"'),
    "one of several meters": (
        curve("time,meter,kw", START, 60, [f"A,{kw}" for kw in KW]) + curve("", START, 60, ["B,1"] * 4),
        "where = { meter = 'A' }",
    ),
    "typical day": (rows("time,kw", *(f"{hour}:00,{kw}" for hour, kw in enumerate(DAY))), ""),
    "typical night": (curve("time,kw", START, 60, KW, "%H:%M"), ""),
    "typical day in ranges": (
        rows("[kWh],Home", *(f"{h:02}:00-{(h + 1) % 24:02}:00,{kw}" for h, kw in enumerate(DAY))),
        "",
    ),
    "typical day that closes at 00:00": (curve("time,kw", "2026-01-15 01:00", 60, DAY, "%H:%M"), ""),
    "typical day by the hour": (rows("hour,kw", *(f"{hour},{kw}" for hour, kw in enumerate(DAY))), ""),
    "year, month, day and hour": (
        by_hour(lambda day, hour: f"2026,1,{day},{hour + 1}", "Year,Month,Day,Period,kW"),
        "",
    ),
    "hour and minute apart": (
        by_hour(lambda day, hour: f"2026,1,{day},{hour},0", "year,month,day,hour,minute,kW"),
        "",
    ),
    "parts beside a full stamp": (
        curve("time,year,month,day,kW", START, 60, [f"2026,1,1,{kw}" for kw in KW]),
        "",
    ),
    "a row for each day": (by_day(lambda hour: f"{hour:02}:00"), 'unit = "kW"'),
    "a row for each day, to midnight": (by_day(lambda hour: f"{(hour + 1) % 24}:00"), 'unit = "kW"'),
    "a row for each day, numbered": (by_day(lambda hour: f"HE{hour + 1}"), 'unit = "kW"'),
    "00:00 closes each date": (
        by_hour(lambda day, hour: f"{day}.01.2026,{(hour + 1) % 24:02}:00", "Datum,bis,kW"),
        "",
    ),
    "kWh/h": (curve("time,Load (kWh/h)", START, 30, np.repeat(KW, 2)), ""),
    "kW-h": (curve("time,Energy (kW-h)", START, 30, np.repeat(KW, 2) / 2), ""),
    "market settlement": (
        curve("SETTLEMENTDATE,TOTALDEMAND,RRP", "2026-01-15 23:00", 60, [f"{kw},55" for kw in KW]),
        'unit = "kW"',
    ),
    "zone in a column": (curve("time,Time Zone,kw", "2026-01-15 16:00", 60, [f"EST,{kw}" for kw in KW]), ""),
    "UTC above the dates": (curve("Date (UTC),Time,kw", "2026-01-15 21:00", 60, KW, "%Y-%m-%d,%H:%M"), ""),
    "values alone": (rows("", *map(str, DAY)), 'unit = "kW"'),
    "workbook with hours": (
        workbook(
            Load=[
                ["Date", "HE", "kW"],
                *([date(2026, 1, d), h + 1, kw] for d in (15, 16) for h, kw in enumerate(DAY)),
            ]
        ),
        "",
    ),
    "workbook with times": (
        workbook(
            Load=[
                ["Day", "Time", "kW"],
                *([date(2026, 1, d), time(h), kw] for d in (15, 16) for h, kw in enumerate(DAY)),
            ]
        ),
        "",
    ),
}


@pytest.mark.parametrize("way", CURVE_SHAPES)
def test_every_shape_of_curve_gives_the_same_load(folder, way):
    scenario = folder.load(baseline=CURVE_SHAPES[way][0], baseline_keys=CURVE_SHAPES[way][1])
    assert (load_kw(scenario), scenario.warnings) == (pytest.approx(KW), ())


@settings(max_examples=40)
@given(
    step=st.sampled_from([1, 5, 7, 30, 60, 90]),
    slot=st.sampled_from([5, 15, 20, 60]),
    late=st.integers(0, 59),
)
def test_resampling_conserves_energy(tmp_path_factory, step, slot, late):
    kwh = np.random.default_rng(step).uniform(-1, 5, 360 // step + 1).round(2)
    horizon = horizon_at(f"2026-01-15T22:{late:02}:00", slots=240 // slot, slot_minutes=slot)
    scenario = ScenarioFolder(tmp_path_factory.mktemp("any")).load(
        baseline=curve("time,kWh", START, step, kwh), horizon=horizon
    )
    by_minute = np.repeat(kwh / step, step)[late : late + 240]
    assert np.array(load_kw(scenario)) * slot / 60 == pytest.approx(by_minute.reshape(-1, slot).sum(axis=1))


def hours(header, day, *stamps):
    """Readings of 100, 200, ... kW; a stamp that ends in a comma has none."""
    counts = iter(range(100, 10_000, 100))
    return rows(
        header, *(f"{day}{stamp}" + ("" if stamp.endswith(",") else f",{next(counts)}") for stamp in stamps)
    )


@pytest.mark.parametrize(
    ("horizon", "text"),
    [
        (AUTUMN, hours("time,kw", "2026-10-25 ", "00:00", "01:00", "02:00", "02:00", "03:00", "04:00")),
        (AUTUMN, hours("end,kw", "2026-10-25 ", "01:00", "02:00", "03:00", "03:00 DST", "04:00", "05:00")),
        (AUTUMN, hours("end,kw", "2026-10-25 ", "01:00", "02:00", "02:00", "03:00", "04:00", "05:00")),
        (AUTUMN, hours("date,hour,kw", "2026-10-25,", *map(str, range(1, 26)))),
        (
            AUTUMN,
            hours(
                "time,kw",
                "2026-10-25T",
                "00:00+02",
                "01:00+02",
                "02:00+02",
                "02:00+01",
                "03:00+01",
                "04:00+01",
            ),
        ),
        (SPRING, hours("time,kw", "2026-03-29 ", "00:00", "01:00", "03:00", "04:00")),
        (SPRING, hours("time,kw", "2026-03-29 ", "00:00", "01:00", "02:00,", "03:00", "04:00")),
        (SPRING, hours("end,kw", "2026-03-29 ", "01:00", "02:00", "04:00", "05:00")),
        (SPRING, hours("end,kw", "2026-03-29 ", "01:00", "03:00", "04:00", "05:00")),
        (SPRING, hours("date,HE,kw", "2026-03-29,", *map(str, range(1, 24)))),
    ],
)
def test_curves_are_read_across_both_clock_changes(folder, horizon, text):
    scenario = folder.load(baseline=text, horizon=horizon)
    assert load_kw(scenario) == pytest.approx([100, 200, 300, 400, 500, 600][: horizon["slots"]])
    assert "baseline.csv" not in warnings_of(scenario)


def test_the_repeated_hour_in_a_file_sorted_newest_first(folder):
    header, *lines = hours(
        "time,kw", "2026-10-25 ", "00:00", "01:00", "02:00", "02:00", "03:00", "04:00"
    ).split("\n")
    assert load_kw(folder.load(baseline=rows(header, *lines[::-1]), horizon=AUTUMN))[2:4] == pytest.approx(
        [300, 400]
    )


def test_a_clock_that_ignores_summer_time(folder):
    spring = folder.load(baseline=curve("stamp,kw", "2026-03-29 00:00", 60, KW), horizon=SPRING)
    assert load_kw(spring) == pytest.approx(KW)
    assert "taken to ignore summer time" in warnings_of(spring)
    text = curve("time,kw", "2026-10-24 23:00", 60, range(100, 800, 100))
    assert 'set [baseline] timezone = "UTC+01:00"' in warnings_of(folder.load(baseline=text, horizon=AUTUMN))
    settled = folder.load(baseline=text, horizon=AUTUMN, baseline_keys='timezone = "UTC+01:00"')
    assert load_kw(settled) == pytest.approx([100, 200, 300, 400, 500, 600])


@pytest.mark.parametrize(("header", "keys"), [("time,kw", ""), ("stamp,kw", 'timezone = "Europe/Oslo"')])
def test_a_stated_zone_is_kept_despite_a_reading_in_the_skipped_hour(folder, header, keys):
    text = curve(header, "2026-03-29 00:00", 60, [100, 200, 999, 300, 400])
    scenario = folder.load(baseline=text, baseline_keys=keys, horizon=SPRING)
    assert load_kw(scenario) == pytest.approx([100, 200, 300, 400])
    assert 'set [baseline] timezone = "UTC+01:00"' in warnings_of(scenario)


def test_the_repeated_hour_in_a_file_that_lists_every_row_twice(folder):
    text = hours("time,kw", "2026-10-25 ", "00:00", "01:00", "02:00", "02:00", "03:00", "04:00")
    twice = folder.load(baseline=rows(text, text.partition("\n")[2]), horizon=AUTUMN)
    assert load_kw(twice) == pytest.approx([100, 200, 300, 400, 500, 600])


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (curve("Time (EST),kW", START, 60, KW), 'timezone = "America/New_York"'),
        (
            curve("time,tz,kW", START, 60, [f"Eastern,{kw}" for kw in KW]),
            '"tz" is "Eastern" are read in Europe/Oslo',
        ),
        (curve("Datetime,kW", "2026-01-15 01:00", 60, DAY * 2), 'stamps = "end"'),
    ],
)
def test_a_sign_that_the_times_mean_something_else_is_a_warning(folder, text, warning):
    assert warning in warnings_of(folder.load(baseline=text))


def test_rows_for_each_bus(folder):
    text = curve("time,bus,kw", "2026-10-25 00:00", 60, [f"a,{kw}" for kw in (1, 2, 3)])
    text += curve("", "2026-10-25 02:00", 60, [f"a,{kw}" for kw in (4, 5, 6)])
    text += curve("", "2026-10-24 22:00", 30, ["B,7"] * 12, "%Y-%m-%d %H:%MZ")
    bus_kw = folder.load(baseline=text, horizon=AUTUMN).baseline.bus_kw
    assert {bus: kw.tolist() for bus, kw in bus_kw.items()} == {"a": [1, 2, 3, 4, 5, 6], "b": [7] * 6}
    assert 'row 10: bus "bb" is not in' in folder.error(baseline=text.replace("B,", "bb,"), horizon=AUTUMN)


def test_a_typical_day_follows_the_local_clock(folder):
    text = rows("time,kw", *(f"{hour}:00,{100 + hour}" for hour in range(24)))
    assert load_kw(folder.load(baseline=text, horizon=AUTUMN)) == pytest.approx(
        [100, 101, 102, 102, 103, 104]
    )
    assert load_kw(folder.load(baseline=text, horizon=SPRING)) == pytest.approx([100, 101, 103, 104])


def test_a_standard_profile_uses_the_column_for_each_day(folder):
    text = rows(
        ",Januar,,,Februar,,\n[kWh],SA,FT,WT,SA,FT,WT", *(f"{h}:00,10,20,30,40,50,60" for h in range(24))
    )
    saturday_to_sunday = horizon_at("2026-01-31T22:00:00")
    assert load_kw(folder.load(baseline=text, horizon=saturday_to_sunday)) == pytest.approx([10, 10, 50, 50])
    assert load_kw(folder.load(baseline=text, baseline_keys="columns = { load = 3 }")) == pytest.approx(
        [20] * 4
    )
    assert "none of its columns suit Sunday 2026-03-29" in folder.error(baseline=text, horizon=SPRING)


def test_a_value_holds_from_its_time_on(folder):
    changes = rows("time,kw", "2026-01-15 18:00,400", "2026-01-15 23:30,200")
    assert load_kw(folder.load(baseline=changes)) == pytest.approx([400, 300, 200, 200])
    assert load_kw(folder.load(baseline="time,factor\n2026-01-15 00:00,0.5")) == [NOMINAL_KW / 2] * 4


def test_a_short_gap_is_held_with_a_warning_and_a_long_one_needs_a_key(folder):
    short = folder.load(baseline=curve("time,kWh", START, 30, [200, 200, 150, "Null", 100, 100, 50, 50]))
    assert load_kw(short) == pytest.approx(KW)
    assert "missing at 2026-01-15 23:30" in warnings_of(short)
    text = curve("time,kWh", START, 30, [200, 200, *[""] * 5, 50])
    assert re.match(r"baseline.csv, row 3: .*max_gap_minutes = 150", folder.error(baseline=text))
    assert load_kw(folder.load(baseline=text, baseline_keys="max_gap_minutes = 150"))[2] == pytest.approx(400)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BASELINE.replace("0.5", "NaN"), 'row 4: "factor" is "NaN"'),
        (BASELINE.replace("01-16 00", "01-61 00"), "row 4: .*not a possible date"),
        (BASELINE.replace(":00,1\n", ":00,\n"), "row 2: the curve does not cover.*value is missing"),
        (
            curve("time,kw", START, 60, KW[:3]),
            "row 4: the curve does not cover the horizon.* to 2026-01-16 01:00",
        ),
        (curve("time,kw", START, 15, KW[:2]), "does not cover"),
        (curve("time,kw", "2026-01-15 22:15", 60, KW), "row 2: the curve does not cover"),
        (rows("time,kw", "2026-01-14 18:00,400", "2026-01-15 08:00,200"), "does not cover"),
        (BASELINE + "2026-01-15 23:00,0.8", "row 6: .*two different readings, here and in row 3"),
        (curve("time,load", START, 60, KW), r"Set \[baseline\] unit"),
        (curve("time,North MW,South MW", START, 60, ["1,2"] * 4), 'columns = { load = "North MW" }'),
        (curve("time,factor,kw", START, 60, ["1,2"] * 4), "Choose one"),
        (curve("time,kWh", START, 15, 9000 + np.cumsum([1, 2, 3] * 6)), "running total"),
        (curve("time,a,b,subb", START, 60, ["1,2,3"] * 4), '"subb" is not in feeder.csv'),
        (
            curve("time,kWh", "2026-01-15 18:00", 60, [4] * 6) + curve("", "2026-01-16 00:00", 15, [1] * 40),
            "the step here is 60 min, and elsewhere 15 min",
        ),
        ("<html><body>Log in</body></html>", "no Green Button"),
        ('<!DOCTYPE x [<!ENTITY a "b">]><x>&a;</x>', "not valid XML"),
    ],
)
def test_a_bad_curve_is_refused(folder, text, message):
    assert re.match(f"baseline.csv.*{message}", folder.error(baseline=text))


@pytest.mark.parametrize("hour", [0, 5, 23])
def test_a_bad_row_in_a_day_without_times_is_skipped_and_shifts_no_other(folder, hour):
    text = rows("Meter,Load (kW)", *(f"x,{kw}" + ",5" * (at == hour) for at, kw in enumerate(DAY)))
    scenario, held = folder.load(baseline=text), [DAY[at - (at == hour)] for at in (22, 23, 0, 1)]
    assert f"row {hour + 2}: it has 3 cells for 2 columns" in warnings_of(scenario)
    assert load_kw(scenario) == pytest.approx(held)


@pytest.mark.parametrize("stamps", ["start", "end"])
def test_a_day_without_times_starts_at_midnight_whatever_stamps_says(folder, stamps):
    scenario = folder.load(baseline=rows("Load (kW)", *map(str, DAY)), baseline_keys=f'stamps = "{stamps}"')
    assert load_kw(scenario) == pytest.approx(KW)


def test_a_national_curve_asks_for_peak_kw(folder):
    assert "set [baseline] peak_kw" in warnings_of(folder.load(baseline=curve("time,mw", START, 60, KW)))


@pytest.mark.parametrize("header", ["time,a,b,c", "Time,Bus A (kW),load_b,c_kw"])
def test_one_column_for_each_bus(folder, header):
    scenario = folder.load(baseline=curve(header, START, 60, [f"{kw - 30},10,20" for kw in KW]))
    assert scenario.baseline.bus_kw["a"].tolist() == [370, 270, 170, 70]
    assert (build_grid(scenario).baseline_kw.tolist(), scenario.warnings) == (pytest.approx(KW), ())


def test_buses_without_a_column_follow_the_factor_and_count_towards_peak_kw(folder):
    text = curve("time,b,factor", START, 60, [f"{kw},2" for kw in KW])
    scenario = folder.load(baseline=text, baseline_keys="peak_kw = 958", fleet=FLEET_HEADER)
    assert build_grid(scenario).baseline_kw.tolist() == pytest.approx([2 * (kw + 79) for kw in KW])
    assert "keep their nominal load all night, 39.5 kW" in warnings_of(
        folder.load(baseline=curve("time,b", START, 60, KW))
    )


def green_button(*series):
    """Each series is a unit code, a direction, a power of ten, a step in seconds, and values."""
    entries, start_s = [], int(epoch_s("2026-01-15 21:00Z"))
    for i, (uom, direction, power, step_s, values) in enumerate(series):
        readings = "".join(
            f"<e:IntervalReading><e:timePeriod><e:duration>{step_s}</e:duration>"
            f"<e:start>{start_s + step_s * k}</e:start></e:timePeriod>"
            f"<e:value>{value}</e:value></e:IntervalReading>"
            for k, value in enumerate(values)
        )
        entries += [
            f'<link rel="self" href="Point/1/MeterReading/{i}"/><link rel="related" href="ReadingType/{i}"/>',
            f'<link rel="self" href="ReadingType/{i}"/><content><e:ReadingType><e:uom>{uom}</e:uom>'
            f"<e:flowDirection>{direction}</e:flowDirection><e:powerOfTenMultiplier>{power}"
            "</e:powerOfTenMultiplier></e:ReadingType></content>",
            f'<link rel="up" href="Point/1/MeterReading/{i}/IntervalBlock"/>'
            f"<content><e:IntervalBlock>{readings}</e:IntervalBlock></content>",
        ]
    feed = "".join(f"<entry>{entry}</entry>" for entry in entries)
    return f'<?xml version="1.0"?><feed xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi">{feed}</feed>'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_green_button_counts_electricity_once_and_subtracts_exports(folder, encoding):
    gas, daily = (169, 1, 0, 3600, [7] * 4), (72, 1, 3, 86_400, [5000])
    taken, sent = (72, 1, 3, 1800, np.repeat([205, 155, 105, 55], 2)), (72, 19, 0, 3600, [10_000] * 4)
    assert load_kw(
        folder.load(baseline=green_button(gas, daily, taken, sent).encode(encoding))
    ) == pytest.approx(KW)
    assert "none of its readings is of electricity" in folder.error(baseline=green_button(gas))
