"""A few nights of the soak test, and its checker on results that are wrong on purpose."""

import json
import math
import re
import sqlite3
import struct
import subprocess
import sys
from contextlib import closing
from datetime import datetime, timedelta
from itertools import pairwise, product
from pathlib import Path

import pytest

from tools.soaking import checker, generator
from valleyfill.simulation.fault_file import KINDS

ROOT = Path(__file__).parents[2]
START = datetime.fromisoformat("2026-01-14T22:00+01:00")
HOUR = 3600
AMP_KW = 0.4 / math.sqrt(3)


@pytest.mark.skipif(sys.platform == "win32", reason="the soak test forks")
def test_three_nights_pass_on_all_outputs_and_feeders_with_days_a_failing_meter_and_kills():
    command = [sys.executable, ROOT / "tools" / "soak.py", "--first-seed", "317", "--nights", "3"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    kinds = "simulated", "openevse", "pilot", "on fuses", "on lines", "with several nights"
    for row in *kinds, "frozen_meter", "grid_limit", "Kills":
        assert re.search(rf"^ *{row} +[1-9]", done.stdout, re.MULTILINE), done.stdout


def test_the_generator_knows_every_fault_that_each_output_can_play():
    for output, kinds in generator.FAULT_KINDS.items():
        known = {name for name, kind in KINDS.items() if output in kind.outputs}
        assert {*kinds, *generator.METER_KINDS, *generator.LIMIT_KINDS} == known


def test_a_seed_always_gives_the_same_night(tmp_path):
    for name, seed in {"a": 1, "b": 1, "c": 2}.items():
        generator.write_night(seed, tmp_path / name)
    a, b, c = ({path.name: path.read_text() for path in (tmp_path / name).iterdir()} for name in "abc")
    assert a == b != c


def test_the_checker_imports_nothing_of_the_product():
    code = "import sys, tools.soaking.checker; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert not {"valleyfill", "vfcharger", "vfwire"} & set(modules)


def stamp(time_s):
    return (START + timedelta(seconds=time_s)).isoformat()


def mean(changes, hour):
    """`changes` has the time and the value of each."""
    clipped = [(min(max(time_s / HOUR - hour, 0), 1), value) for time_s, value in [*changes, (math.inf, 0)]]
    return sum(value * (end - begin) for (begin, value), (end, _) in pairwise(clipped))


def write_files(folder, files):
    folder.mkdir(parents=True, exist_ok=True)
    for name, lines in files.items():
        (folder / name).write_text("\n".join(lines))


def write_report(folder, cars, hours, load, phases, *, schedule_share=1, live=(), **doctored):
    """The summary has the true figures, and says that all is well unless `doctored` changes that."""
    slots_kw = {name: [mean(changes, hour) for hour in hours] for name, changes in cars.items()}

    def peak_kw(load_kw, names):
        return max(load_kw * mean(load, hour) + sum(mean(cars[n], hour) for n in names) for hour in hours)

    peak_a = [peak_kw(10 / 3, [n for n in cars if phases.get(n) == phase]) / AMP_KW for phase in (1, 2, 3)]
    summary = {
        "delivered_kwh": sum(map(sum, slots_kw.values())),
        "peak_kw": peak_kw(10, cars),
        "min_voltage_pu": (1 + math.sqrt(1 - 4 * 0.001 * peak_kw(10, cars))) / 2,  # 0.001 pu per kW
        "fuses": [{"name": "b1", "peak_a": peak_a}],
        "limits_hold": True,
        "shortfall_kwh": 0,
        "unmet_kwh": 0,
        **{key: [] for key in ("problems", "notes", "violations", "short", "unmet", "little_or_nothing")},
        "live": {"complete": True, "simulated": True, **dict(live)},
    }
    from_s, to_s = hours[0] * HOUR, (hours[-1] + 1) * HOUR
    power = [
        (time_s, name, kw)
        for name, changes in cars.items()
        for time_s, kw in [*((max(s, from_s), kw) for s, kw in changes if s < to_s), (to_s, 0)]
    ]
    schedule = [(h * HOUR, name, mean(cars[name], h) * schedule_share) for name in cars for h in hours]
    tables = {"power.csv": power, "schedule.csv": schedule}
    files = {file: ["time,id,kw", *(f"{stamp(s)},{n},{kw}" for s, n, kw in tables[file])] for file in tables}
    write_files(folder, files | {"summary.json": [json.dumps(summary | doctored)]})


def failures(
    folder, *, a=((0, 4), (HOUR, 0)), b=((HOUR, 4), (2 * HOUR, 0)), limit_kw=15, min_pu=0.9, model="ac",
    phases=(), actual=None, hours=3, days=(), output="openevse", faults="", meter_share=1, estimated=(),
    meter=None, **doctored
):  # fmt: skip
    """The kinds of failure in a night of so many hours, on one line with a baseline of 10 kW.

    The cars `a` and `b` each ask for 4 kWh, and are given as the time and kW of each change of their draw.
    With their `phases`, a fuse of 35 A takes the line's place. `actual` has the time and the factor of each
    change of the load. `days` has the date, the hours and the doctored keys of each folder in nights/.
    """
    cars, phases = {"a": a, "b": b}, dict(zip("ab", phases, strict=False))
    line = ["from,to,r_ohm,x_ohm,load_kw,load_kvar,limit_kw", f"b0,b1,0.16,0,10,0,{limit_kw}"]
    files = {
        "scenario.toml": [
            f"horizon = {{ start = '{stamp(0)}', timezone = 'CET', slots = {hours}, slot_minutes = 60 }}",
            f"feeder = {{ kv = 0.4, model = '{model}', min_voltage_pu = {min_pu} }}",
            "baseline.file = 'baseline.csv'",
            "baseline.actual = 'actual.csv'" * bool(actual),
        ],
        "feeder.csv": ["from,to,limit_a,load_kw", "b0,b1,35,10"] if phases else line,
        "baseline.csv": ["time,factor", f"{stamp(0)},1"],
        "actual.csv": ["time,factor", *(f"{stamp(time_s)},{factor}" for time_s, factor in actual or ())],
        "fleet.csv": ["id,bus,arrival,departure,energy_kwh,max_kw,min_kw,efficiency,phases"]
        + [f"{n},b1.{phases.get(n, '')},{stamp(0)},{stamp(hours * HOUR)},4,7.4,0,1,1" for n in cars],
        "faults.toml": [f"fault = [{faults}]"],
        "soak.json": [json.dumps({"output": output, "nights": 1})],
    }
    write_files(folder, files)
    load, live = actual or [(0, 1)], {"output": output, "estimated": estimated, "meter": meter}
    write_report(folder / "out", cars, range(hours), load, phases, live=live, **doctored)
    for date, own_hours, own in days:
        write_report(folder / "out" / "nights" / date, cars, own_hours, load, phases, live=live, **own)
    with closing(sqlite3.connect(folder / "out" / "journal.sqlite")) as journal, journal:
        journal.execute("CREATE TABLE meters (id, outside_kwh, kw)")
        for name, hour in product(cars, range(hours)):  # as if each slot were a window
            blob = struct.pack("<d", meter_share * mean(cars[name], hour))
            journal.execute("INSERT INTO meters VALUES (?, 0, ?)", (name, blob))
    return {failure.kind for failure in checker.check(folder).failures}


def overlap(seconds):
    """Car b starts this long before car a stops."""
    return {"b": ((HOUR - seconds, 4), (2 * HOUR - seconds, 0))}


def fault(kind, keys, charger="a"):
    return {"faults": f"{{ kind = '{kind}', ids = ['{charger}'], {keys} }}"}


def said_short(name, kwh):
    return {
        "problems": ["A car is short."],
        "shortfall_kwh": kwh,
        "short": [{"id": name, "shortfall_kwh": kwh, "reason": "a limit"}],
        **said_unmet(name, kwh),
    }


def said_unmet(name, kwh):
    return {
        "unmet_kwh": kwh,
        "unmet": [{"id": name, "unmet_kwh": kwh, "request_kwh": 4, "causes": ["a cause"]}],
    }


def site_faults(*faults):
    """Each is a kind, a time and its other keys."""
    return {"faults": ", ".join(f"{{ kind = '{kind}', at = '{at}', {keys} }}" for kind, at, keys in faults)}


def said_failed(from_s, seconds):
    failure = {"source": "meter", "from": stamp(from_s), "seconds": seconds}
    return {"meter": {"failures": [failure]}, "notes": ["The meter could not be used for a while."]}


def pause(from_s, seconds=600):
    """Car a pauses, and car b follows it that much later."""
    end_s = HOUR + seconds
    return {
        "a": ((0, 4), (from_s, 0), (from_s + seconds, 4), (end_s, 0)),
        "b": ((end_s, 4), (end_s + HOUR, 0)),
    }


def two_days(first=(), second=(), first_hours=range(24), **whole):
    """A horizon of 26 hours. Car a charges across the end of the first day, and both leave on the second."""
    days = [("2026-01-14", first_hours, dict(first)), ("2026-01-15", range(24, 26), dict(second))]
    return {"hours": 26, "days": days, "a": ((23.5 * HOUR, 4), (24.5 * HOUR, 0))} | whole


SAID_BROKEN = {"limits_hold": False, "violations": [{}], "problems": ["A limit is broken."]}
HIDDEN_OVERLOAD = {"overload", "limits_hold", "falsely good"}
MISCOUNTED = {"shortfall_kwh", "unmet_kwh"}
NO_DRAWS = {"a": (), "b": (), "faults": "{ kind = 'full_car', ids = ['a', 'b'], kwh = 0 }"}
NO_DRAWS |= {"unmet_kwh": 8, "unmet": [said_unmet(name, 4)["unmet"][0] for name in "ab"]}
A_GETS_3, A_GETS_5 = {"a": ((0, 3), (HOUR, 0))}, {"a": ((0, 5), (HOUR, 0))}
A_GOES_ON_AT_6_AMPS = {"a": ((0, 2.62), (HOUR, 1.38), (2 * HOUR, 0))} | SAID_BROKEN
A_GOES_ON_AT_2_KW = {"a": ((0, 2), (2 * HOUR, 0))} | SAID_BROKEN
DEAD_BOARD = fault("cut_power", "at = '22:59:00', minutes = 61")
A_STARTS_5_TIMES = {"a": [(900 * i + 720 * off, 4 - 4 * off) for i in range(5) for off in (0, 1)]}
SURPRISE = {"actual": ((0, 1), (600, 1.3), (1200, 1))}  # from 22:10 to 22:20, no car fits
SILENT = site_faults(("silent_meter", "22:05:00", "minutes = 20"))
SILENT_METER = SILENT | said_failed(300, 1200)
FROZEN_METER = site_faults(("frozen_meter", "22:05:00", "minutes = 20"))
LOW_LOAD = {"actual": ((0, 0.5),), "b": ((0, 4), (HOUR, 0))}  # both cars fit, but not beside the forecast
HIGH_LOAD = {"actual": ((0, 1.3), (HOUR, 1)), "a": ((600, 4), (600 + HOUR, 0)), "b": ((2 * HOUR, 4),)}
ON_ONE_PHASE = fault("single_phase_car", "stated = false")
LIMIT_OF_2_KW = ("grid_limit", "22:10:00", "minutes = 10, kw = 2")
LIMITED = site_faults(LIMIT_OF_2_KW) | {"meter": {"limited_s": 600}}
A_GETS_3_ACROSS_DAYS = {"a": ((23.5 * HOUR, 3), (24.5 * HOUR, 0))} | said_short("a", 1)
CASES = {
    "honest": ({}, set()),
    "an overload of 20 s": (overlap(20), set()),
    "an overload of 21 s": (overlap(21), HIDDEN_OVERLOAD),
    "an admitted overload": (overlap(21) | SAID_BROKEN, {"overload"}),
    "an invented overload": (overlap(19) | SAID_BROKEN, {"limits_hold", "falsely bad"}),
    "a low voltage": (overlap(60) | {"limit_kw": "", "min_pu": 0.98226}, HIDDEN_OVERLOAD),
    "which the linear model allows": (
        overlap(60) | {"limit_kw": "", "min_pu": 0.98226, "model": "lindistflow"},
        set(),
    ),
    "the baseline's overload": (NO_DRAWS | {"limit_kw": 9} | SAID_BROKEN, set()),
    "the baseline's hidden overload": (NO_DRAWS | {"limit_kw": 9}, {"limits_hold", "falsely good"}),
    "cars that add to it": ({"limit_kw": 9} | SAID_BROKEN, {"overload"}),
    "a dead board": (A_GOES_ON_AT_6_AMPS | DEAD_BOARD, set()),
    "a dead board above 6 A": (A_GOES_ON_AT_2_KW | DEAD_BOARD | {"limit_kw": 14.5}, {"overload"}),
    "a dead board that is back": (
        A_GOES_ON_AT_6_AMPS | fault("cut_power", "at = '22:59:00', minutes = 60"),
        {"overload"},
    ),
    "a dead board of another output": (
        A_GOES_ON_AT_6_AMPS | DEAD_BOARD | {"output": "simulated"},
        {"overload"},
    ),
    "a wrong meter": ({"meter_share": 0.97}, {"meter"}),
    "an estimate": ({"meter_share": 0.9, "estimated": ["a", "b"]}, set()),
    "an estimate that is not admitted": ({"output": "pilot"}, {"meter"}),
    "a wrong schedule": ({"schedule_share": 1.01}, {"files"}),
    "a wrong peak": ({"peak_kw": 13.9}, {"files"}),
    "an admitted shortfall": (A_GETS_3 | said_short("a", 1), set()),
    "a hidden shortfall": (A_GETS_3, {*MISCOUNTED, "falsely good"}),
    "a wrong amount": (A_GETS_3 | said_short("a", 0.99), MISCOUNTED),
    "the wrong car": (A_GETS_3 | said_short("b", 1), MISCOUNTED),
    "an invented shortfall": (said_short("a", 1), {*MISCOUNTED, "falsely bad"}),
    "a car with nothing, not named": ({"a": ()} | said_short("a", 4), {"little_or_nothing"}),
    "a full car": (A_GETS_3 | fault("full_car", "kwh = 3") | said_unmet("a", 1), set()),
    "a full car said to be short": (
        A_GETS_3 | fault("full_car", "kwh = 3") | said_short("a", 1),
        {"shortfall_kwh", "falsely bad"},
    ),
    "too much energy": (A_GETS_5, {"overcharged"}),
    "until full": (A_GETS_5 | fault("until_full", "kwh = 5"), set()),
    "preheating": ({"a": ((0, 4), (HOUR, 0), (2.5 * HOUR, 1.38), (3 * HOUR, 0))}, set()),
    "preheating too early": ({"a": ((0, 4), (HOUR, 0), (2 * HOUR, 1.38), (3 * HOUR, 0))}, {"overcharged"}),
    "a draw with no car": (fault("unplug", "at = '22:30:00'"), {"impossible draw"}),
    "a short car with ample room": (A_GETS_3 | said_short("a", 1) | {"limit_kw": 30}, {"not served"}),
    "five starts": (A_STARTS_5_TIMES | {"limit_kw": 30}, {"starts"}),
    "under 6 A": ({"a": ((0, 3), (HOUR, 1), (2 * HOUR, 0)), "limit_kw": 30}, {"under minimum"}),
    "two cars on two phases": (overlap(600) | {"phases": (1, 2)}, set()),
    "two cars on one phase": (overlap(21) | {"phases": (2, 2)}, HIDDEN_OVERLOAD),
    "a wrong current": ({"phases": (1, 2), "fuses": [{"name": "b1", "peak_a": [31.75] * 3}]}, {"files"}),
    "a cut in time": (SURPRISE | pause(620), set()),
    "a late cut": (SURPRISE | pause(621) | SAID_BROKEN, {"overload"}),
    "a verdict by the forecast": (SURPRISE, HIDDEN_OVERLOAD),
    "room from a low load": (LOW_LOAD, set()),
    "a board that cannot be cut": (SURPRISE | SAID_BROKEN | fault("cut_link", "minutes = 30"), set()),
    "another board that could": (
        SURPRISE | SAID_BROKEN | fault("cut_link", "minutes = 30", "b"),
        {"overload"},
    ),
    "a surprise behind a silent meter": (SURPRISE | SILENT_METER | SAID_BROKEN, set()),
    "which is said to be fine": (SURPRISE | SILENT_METER, {"limits_hold", "falsely good"}),
    "a silent meter that is not named": (SURPRISE | SILENT | SAID_BROKEN, {"hidden failure"}),
    "or only for half the time": (
        SURPRISE | SILENT | said_failed(300, 600) | SAID_BROKEN,
        {"hidden failure"},
    ),
    "a working meter that is named": (LOW_LOAD | said_failed(300, 1200), {"invented failure"}),
    "after a charger has overstated its draw": (LOW_LOAD | said_failed(300, 1200) | ON_ONE_PHASE, set()),
    "room from a stale low reading": (LOW_LOAD | SILENT_METER, {"failed meter"}),
    "a high reading that is forgotten": (
        HIGH_LOAD | SILENT_METER | SAID_BROKEN,
        {"overload", "last reading"},
    ),
    "a start on a frozen reading": (
        HIGH_LOAD | FROZEN_METER | SAID_BROKEN,
        {"overload", "frozen reading", "hidden failure"},
    ),
    "the operator's limit": (LIMITED | pause(620), set()),
    "a late cut for it": (LIMITED | pause(621), {"operator's limit", "limits_hold", "falsely good"}),
    "a limit that nobody heard": (
        LIMITED | SAID_BROKEN | site_faults(LIMIT_OF_2_KW, ("stop_coordinator", "22:05:00", "minutes = 20")),
        set(),
    ),
    "a limit that is not named": (LIMITED | pause(620) | {"meter": None}, {"files"}),
    "two days": (two_days(), set()),
    "a missing day": (two_days() | {"days": two_days()["days"][:1]}, {"days"}),
    "an hour in both days": (two_days(first_hours=range(25)), {"days", "meter", "overcharged"}),
    "an hour in neither": (two_days(first_hours=range(23)), {"days", "meter", *MISCOUNTED, "falsely good"}),
    "a short stay across days": (two_days(second=said_short("a", 1), **A_GETS_3_ACROSS_DAYS), set()),
    "which is judged twice": (
        two_days(said_short("a", 1), said_short("a", 1), **A_GETS_3_ACROSS_DAYS),
        {"days", "judged stays", *MISCOUNTED, "little_or_nothing", "falsely bad"},
    ),
    "or on neither day": (two_days(**A_GETS_3_ACROSS_DAYS), {"days", *MISCOUNTED, "falsely good"}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_checker_finds_what_is_wrong_and_nothing_else(case, tmp_path):
    night, expected = CASES[case]
    assert failures(tmp_path, **night) == expected
