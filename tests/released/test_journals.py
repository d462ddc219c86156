"""Today's `run` carries on from the journals that the release wrote."""

import shutil
import sqlite3
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta

import numpy as np
from pytest import approx

from tests.released.frames import Recorder
from tests.released.programs import TODAY, V1, wait_until
from tests.released.results import (
    QUICK_HEADROOM_KW,
    QUICK_SLOT_S,
    STREET_KWH,
    assert_has_keys,
    quick_scenario,
    read_json,
    schedule,
    sums,
)
from valleyfill.live.journal import open_journal


def test_a_rehearsal_that_was_stopped_is_carried_to_its_end(tmp_path):
    out = shutil.copytree(V1 / "rehearsal", tmp_path / "out")
    TODAY.run("run", V1 / "street", "--simulate", "--faults", V1 / "faults.toml", "--out", out, status=3)
    summary, released = read_json(out / "summary.json"), V1 / "results" / "rehearsal"
    assert_has_keys(summary, read_json(released / "summary.json"))
    assert summary["live"]["complete"] and summary["limits_hold"]

    # The slots that were over at the stop stay as they were. That includes those of ev1, whose link was cut:
    # they are not in the journal, and come from the board that world.sqlite restores.
    def before_the_stop(folder):
        return {key: kw for key, kw in schedule(folder).items() if key[0] < "2025-01-16T01:00"}

    assert before_the_stop(out) == approx(before_the_stop(released), abs=1e-3)

    # Only ev5, which was unplugged early, is short.
    [short] = summary["short"]
    drawn_kwh = sums(V1 / "rehearsal", "id")["ev5"]
    assert (short["id"], short["shortfall_kwh"]) == ("ev5", approx(STREET_KWH["ev5"] - drawn_kwh, abs=0.02))
    assert sums(out, "id") == approx(STREET_KWH | {"ev5": drawn_kwh}, abs=0.02)
    assert summary["delivered_kwh"] + summary["shortfall_kwh"] == approx(sum(STREET_KWH.values()), abs=0.05)


def test_a_real_night_that_has_ended_since_is_closed_with_its_energy(tmp_path, keys):
    """The journal is opened as it is, at today's date. ev1 is silent, so its energy must come from there."""
    out = shutil.copytree(V1 / "real_run", tmp_path / "out")
    night = out / "nights" / "2025-01-16"
    with (
        TODAY.emulate(V1 / "quick", keys, ports=2) as [_, port],
        TODAY.start("run", V1 / "quick", "--out", out, "--port", port, "--keys", keys) as run,
    ):
        wait_until(lambda: "the cars drew" in run.stderr, run)
        run.stop()
    summary = read_json(night / "summary.json")
    assert_has_keys(summary["live"], read_json(V1 / "real_run" / "summary.json")["live"])
    assert summary["live"]["complete"]
    assert schedule(night) == approx(schedule(V1 / "real_run"), abs=1e-3)


def test_a_journal_of_version_1_is_migrated_with_all_that_it_holds(tmp_path):
    out = shutil.copytree(V1 / "rehearsal", tmp_path / "out")

    def contents():
        with closing(sqlite3.connect(out / "journal.sqlite")) as journal:
            columns = {"run": 2, "nights": 2, "baselines": 3, "allowances": 5, "meters": 6, "stays": 7}
            rows = [
                row[:n] for table, n in columns.items() for row in journal.execute(f"SELECT * FROM {table}")
            ]
            return journal.execute("PRAGMA user_version").fetchone(), rows

    version, rows = contents()
    for _ in range(2):
        with open_journal(out, durable=False):
            pass
    assert (version, contents()) == ((1,), ((3,), rows))


def move_night(journal, start):
    """Moves every time in a journal of version 1, so that its night begins at `start`."""
    times = {"meters": ["read_s"], "stays": ["arrival_s", "departure_s"]}
    [(night_s,)] = journal.execute("SELECT night_s FROM nights")
    for table in "nights", "baselines", "allowances", "meters", "stays":
        for column in "night_s", *times.get(table, []):
            journal.execute(
                f"UPDATE {table} SET {column} = {column} + ?", [round(start.timestamp()) - night_s]
            )
    journal.execute("UPDATE run SET value = replace(value, '22:00:00', ?)", [f"{start:%H:%M:%S}"])


def test_a_real_night_under_way_goes_on_beside_a_silent_board(tmp_path, keys):
    """ev1 has drawn energy and holds an allowance, and is not heard again. A car then comes to ev2."""
    out = shutil.copytree(V1 / "real_run", tmp_path / "out")
    with TODAY.emulate(V1 / "quick", keys, ports=2) as [_, url], Recorder(url) as port:
        boards = "--port", port.url, "--keys", keys
        TODAY.run("driver", "ev2", "--plug", "--need-kwh", 5, "--hours", 1, *boards)

        start = datetime.fromtimestamp(int(time.time() - 17 * QUICK_SLOT_S), UTC)
        with closing(sqlite3.connect(out / "journal.sqlite")) as journal, journal:
            move_night(journal, start)
            [(allowance,)] = journal.execute("SELECT kw FROM allowances WHERE id = 'ev1'")
        scenario = quick_scenario(tmp_path / "quick", start - timedelta(days=1))
        with TODAY.start("run", scenario, "--out", out, *boards) as run:
            wait_until(lambda: any(map(any, port.metered_joules())), run)
            run.stop()

    reserved_kw = dict(enumerate(np.frombuffer(allowance, "<f8")))
    for window_s, slot, kw in port.granted_kw():
        of_the_night = slot + round((window_s - start.timestamp()) / QUICK_SLOT_S)
        assert kw + reserved_kw.get(of_the_night, 0) <= QUICK_HEADROOM_KW + 0.01
    assert sums(out, "id")["ev1"] == approx(sums(V1 / "real_run", "id")["ev1"], abs=1e-3)
    assert sums(out, "id")["ev2"] > 0
