"""A run carries on from its journal, and refuses a folder or a script that it cannot use."""

import sqlite3
from contextlib import closing, suppress
from itertools import count
from pathlib import Path
from threading import Event

import pytest
from pytest import approx

from tests.live.street import VALLEY, car, fault, rehearse, street, write_baseline
from valleyfill.chargers.hardware import Hardware
from valleyfill.errors import InputError
from valleyfill.live.journal import Journal, open_journal
from valleyfill.live.options import RunOptions
from valleyfill.simulation.replay_log import ReplayLog

CARS = [car("a", "near", (0, 3), kwh=10), car("b", "near", (0.5, 2), kwh=11), car("c", "near", (1, 3), kwh=6)]


class Killed(BaseException):
    pass


@pytest.fixture
def folder(tmp_path):
    return street(tmp_path, CARS, factors=[0.5, 0.4, 0.5], limit_kw=34)


def test_a_death_before_any_write_loses_nothing_and_counts_nothing_twice(folder, monkeypatch):
    """Every write is either to the journal, or to the boards, whose replay_log is written first."""
    whole = rehearse(folder)
    left = 0

    def mortal(write):
        def written(self, *arguments, **options):
            nonlocal left
            left -= bool(arguments[-1])
            if not left:
                left = -1
                raise Killed
            write(self, *arguments, **options)

        return written

    monkeypatch.setattr(Journal, "write", mortal(Journal.write))
    monkeypatch.setattr(ReplayLog, "append", mortal(ReplayLog.append))
    for writes in count(1):
        left = writes
        with suppress(Killed):
            rehearse(folder, out=f"out{writes}")
            break
        night = rehearse(folder, out=f"out{writes}")
        assert night.ok, (writes, night.problems)
        assert night.schedules.kw.sum(axis=1) == approx(whole.schedules.kw.sum(axis=1), abs=0.02)
    assert writes > 30


def test_a_stopped_simulation_says_so_and_carries_on(folder):
    stop = Event()
    part = rehearse(folder, stop=stop, show=lambda take: take().slot == 1 and stop.set())
    assert not part.ok
    assert not part.summary["live"]["complete"]
    assert part.schedules.kw[:, 0].any() and not part.schedules.kw[:, 1:].any()
    assert rehearse(folder).ok


def test_a_finished_simulation_gives_its_results_again_or_goes_on_to_more_nights(folder):
    first, polls = rehearse(folder), []
    assert rehearse(folder, show=polls.append).summary == first.summary
    assert not polls
    assert rehearse(folder, nights=2).scenario.horizon.time(0).day == 16


def test_deleting_the_journal_starts_afresh(folder):
    first = rehearse(folder)
    (folder / "out" / "journal.sqlite").unlink()
    assert rehearse(folder).summary == first.summary


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        (lambda folder: street(folder, CARS, factors=VALLEY), "horizon"),
        (lambda folder: street(folder, CARS, factors=[0.5, 0.4, 0.5]), "feeder"),
        (lambda folder: street(folder, CARS[:2], factors=[0.5, 0.4, 0.5], limit_kw=34), "fleet"),
        (lambda folder: write_baseline(folder, [0.5, 0.5, 0.5]), "baseline"),
    ],
)
def test_another_scenario_in_the_same_folder_is_refused(folder, change, difference):
    rehearse(folder)
    change(folder)
    with pytest.raises(InputError, match=f"differs in its {difference}"):
        rehearse(folder)


def test_a_charger_may_join_a_journal_but_not_leave_it(tmp_path):
    with open_journal(tmp_path, durable=False) as journal:
        journal.bind({"horizon": "of a start that failed"}, {"c": "near"})
        journal.bind({"horizon": 1}, {"a": "near"})
        journal.write("nights", [(0, "{}", 1)])
        journal.bind({"horizon": 1}, {"a": "near", "b": "far"})
        with pytest.raises(InputError, match="differs in its chargers"):
            journal.bind({}, {"a": "near"})


def test_a_second_coordinator_is_refused(folder):
    with (
        open_journal(folder / "out", durable=False),
        pytest.raises(InputError, match="another valleyfill run"),
    ):
        rehearse(folder)


@pytest.mark.parametrize(
    ("statement", "message"),
    [("PRAGMA user_version = 4", "version 4"), ("PRAGMA application_id = 7", "not a valleyfill journal")],
)
def test_a_newer_or_foreign_journal_is_refused(folder, statement, message):
    rehearse(folder)
    with closing(sqlite3.connect(folder / "out" / "journal.sqlite")) as database:
        database.execute(statement)
    with pytest.raises(InputError, match=message):
        rehearse(folder)


def test_a_damaged_journal_is_refused_and_kept(folder):
    (folder / "out").mkdir()
    (folder / "out" / "journal.sqlite").write_text("notes " * 100)
    with pytest.raises(InputError, match="cannot be read"):
        rehearse(folder)
    assert (folder / "out" / "journal.sqlite").read_text() == "notes " * 100


@pytest.mark.parametrize("name", ["journal.sqlite", "world.sqlite"])
def test_a_database_that_cannot_be_opened_is_named(folder, name):
    rehearse(folder)
    (folder / "out" / name).unlink()
    (folder / "out" / name).mkdir()
    with pytest.raises(InputError, match=f"{name}: .* cannot be read"):
        rehearse(folder, nights=2)


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("version = 2", "version 2"),
        ("seed = x", "row 1: this is not a valid TOML"),
        ("sead = 1", 'did you mean "seed"'),
        ("[fault]", r"must be \[\[fault\]\] tables"),
        ("[[fault]]", "number 1: kind is missing"),
        (fault("cut"), "kind must be 'cut_link'"),
        (fault("cut_link"), "either ids or share"),
        (fault("cut_link", ids=["aa"]), 'no charger "aa"'),
        (fault("cut_link", ids="a"), "ids must be like"),
        (fault("cut_link", share=10), "share must be less"),
        (fault("cut_link", share=1, draws=0.5), "draws does not go with cut_link"),
        (fault("cut_link", share=1, at="noon"), 'at must be like "22:30"'),
        (fault("cut_link", share=1, at=2100), 'at must be like "22:30"'),
        (
            fault("stop_coordinator") + fault("stop_coordinator", at="12:00"),
            "number 2: 12:00 is not in the night",
        ),
    ],
)
def test_a_bad_script_is_refused_before_anything_is_written(folder, script, message):
    with pytest.raises(InputError, match=f"faults.toml.*{message}"):
        rehearse(folder, script)
    assert not (folder / "out").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"simulate": True, "method": "spmds"}, "may end with a limit broken"),
        ({"simulate": True, "method": "central"}, "the boards do not send"),
        ({"method": "uncontrolled"}, "only with --simulate"),
        ({"faults": Path("faults.toml")}, "only with --simulate"),
        ({}, "has no stand-ins"),
        ({"hardware": Hardware(chargers="emulated", ports=("loop://",))}, "has no stand-ins"),
    ],
)
def test_what_cannot_be_run_is_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        RunOptions(out=tmp_path, **options)
