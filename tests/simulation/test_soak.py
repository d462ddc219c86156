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
from itertools import pairwise
from pathlib import Path

import pytest

from tools.soaking import checker, generator
from valleyfill.simulation.fault_file import KINDS

ROOT = Path(__file__).parents[2]
START = datetime.fromisoformat("2026-01-14T22:00+01:00")
HOUR = 3600


@pytest.mark.skipif(sys.platform == "win32", reason="the soak test forks")
def test_three_nights_pass_on_the_three_outputs_with_faults_and_kills():
    command = [sys.executable, ROOT / "tools" / "soak.py", "--first-seed", "122", "--nights", "3"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    for row in "simulated", "openevse", "pilot", "Kills", "Faults":
        assert re.search(rf"^ *{row} +[1-9]", done.stdout, re.MULTILINE), done.stdout


def test_the_generator_knows_every_fault_that_each_output_can_play():
    for output, kinds in generator.FAULT_KINDS.items():
        known = {name for name, kind in KINDS.items() if output in kind.outputs}
        assert set(kinds) == known - {
            "silent_meter",
            "frozen_meter",
            "wrong_meter",
            "grid_limit",
            "silent_limit",
        }


def test_a_seed_always_gives_the_same_night(tmp_path):
    for name, seed in {"a": 1, "b": 1, "c": 2}.items():
        generator.write_night(seed, tmp_path / name)
    a, b, c = ({path.name: path.read_text() for path in (tmp_path / name).iterdir()} for name in "abc")
    assert a == b != c


def test_the_checker_imports_nothing_of_the_product():
    code = "import sys, tools.soaking.checker; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert not {"valleyfill", "vfcharger", "vfwire"} & set(modules)


def failures(
    folder, *, a=((0, 4), (HOUR, 0)), b=((HOUR, 4), (2 * HOUR, 0)), limit_kw=15, min_pu=0.9, model="ac",
    output="openevse", faults="", meter_share=1, schedule_share=1, estimated=(), **doctored
):  # fmt: skip
    """The kinds of failure in a night of three hours, on one line with a baseline of 10 kW.

    The cars `a` and `b` each ask for 4 kWh, and are given as the time and kW of each change of their draw.
    The summary has their true figures, and says that all is well unless `doctored` changes that.
    """

    def stamp(time_s):
        return (START + timedelta(seconds=time_s)).isoformat()

    def mean_kw(changes, hour):
        clipped = [(min(max(time_s / HOUR - hour, 0), 1), kw) for time_s, kw in changes]
        return sum(kw * (end - begin) for (begin, kw), (end, _) in pairwise(clipped))

    cars = {"a": a, "b": b}
    slots_kw = {name: [mean_kw(changes, hour) for hour in range(3)] for name, changes in cars.items()}
    peak_kw = 10 + max(map(sum, zip(*slots_kw.values(), strict=True)))
    summary = {
        "delivered_kwh": sum(map(sum, slots_kw.values())),
        "peak_kw": peak_kw,
        "min_voltage_pu": (1 + math.sqrt(1 - 4 * 0.001 * peak_kw)) / 2,  # the line has 0.001 pu per kW
        "limits_hold": True,
        "shortfall_kwh": 0,
        "unmet_kwh": 0,
        **{key: [] for key in ("problems", "violations", "short", "unmet", "little_or_nothing")},
        "live": {"complete": True, "simulated": True, "output": output, "estimated": estimated},
    }
    files = {
        "scenario.toml": [
            f"horizon = {{ start = '{stamp(0)}', slot_minutes = 60 }}",
            f"feeder = {{ kv = 0.4, model = '{model}', min_voltage_pu = {min_pu} }}",
        ],
        "feeder.csv": ["from,to,r_ohm,x_ohm,load_kw,load_kvar,limit_kw", f"b0,b1,0.16,0,10,0,{limit_kw}"],
        "baseline.csv": ["factor", "1", "1", "1"],
        "fleet.csv": ["id,bus,arrival,departure,energy_kwh,max_kw,min_kw,efficiency,phases"]
        + [f"{name},b1,{stamp(0)},{stamp(3 * HOUR)},4,7.4,0,1,1" for name in cars],
        "faults.toml": [f"fault = [{faults}]"],
        "soak.json": [json.dumps({"output": output})],
        "out/summary.json": [json.dumps(summary | doctored)],
        "out/power.csv": ["time,id,kw"]
        + [f"{stamp(time_s)},{name},{kw}" for name in cars for time_s, kw in cars[name]],
        "out/schedule.csv": ["time,id,kw"]
        + [
            f"{stamp(i * HOUR)},{name},{slots_kw[name][i] * schedule_share}"
            for name in cars
            for i in range(3)
        ],
    }
    (folder / "out").mkdir()
    for name, lines in files.items():
        (folder / name).write_text("\n".join(lines))
    with closing(sqlite3.connect(folder / "out" / "journal.sqlite")) as journal, journal:
        journal.execute("CREATE TABLE meters (id, outside_kwh, kw)")
        for name, own_kw in slots_kw.items():
            blob = struct.pack("<3d", *(meter_share * kw for kw in own_kw))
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
    return {"unmet_kwh": kwh, "unmet": [{"id": name, "unmet_kwh": kwh, "causes": ["a cause"]}]}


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
}


@pytest.mark.parametrize("case", CASES)
def test_the_checker_finds_what_is_wrong_and_nothing_else(case, tmp_path):
    night, expected = CASES[case]
    assert failures(tmp_path, **night) == expected
