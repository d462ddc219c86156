"""Rehearses a generated night in forked processes, and kills them where the night's soak.json says."""

import importlib
import json
import logging
import os
import signal
import sqlite3
import traceback
from pathlib import Path
from typing import Any, NamedTuple

from valleyfill.live.nights import nth_night
from valleyfill.live.options import RunOptions
from valleyfill.live.results import NightResult
from valleyfill.live.run import load
from valleyfill.report.result_folder import replace_files
from valleyfill.report.save import data_files
from valleyfill.report.schedule_csv import power_csv
from valleyfill.simulation.rehearsal import rehearse

_TIMEOUT_S = 120
_LOADED_ON_DEMAND = (
    "valleyfill.grid.powerflow",
    "valleyfill.chargers.model.backend",
    "vfcharger.outputs.paced",
)


class Played(NamedTuple):
    kills: int
    crash: str | None  # why the run did not come to its end


def preload() -> None:
    """Import now what each forked process would otherwise import for itself."""
    for name in _LOADED_ON_DEMAND:
        importlib.import_module(name)


def play(folder: Path) -> Played:
    """The results go to the folder's out/, and the log of all its processes to run.log."""
    settings, kills = json.loads((folder / "soak.json").read_text()), 0
    for kill_point in [*settings["kills"], None]:
        if not (pid := os.fork()):
            os._exit(_run_child(folder, settings, kill_point))
        status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        if status == -signal.SIGKILL and kill_point:
            kills += 1
        elif status == -signal.SIGALRM:
            return Played(kills, f"the run did not end within {_TIMEOUT_S} s")
        elif status:
            last_line = (folder / "run.log").read_text().strip().rpartition("\n")[2]
            return Played(kills, f"the run ended with status {status}: {last_line}")
        else:
            break
    return Played(kills, None)


def _run_child(folder: Path, settings: dict[str, Any], kill_point: int | str | None) -> int:
    """Does what `valleyfill run --simulate` does, apart from the live view and report.html."""
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(_TIMEOUT_S)
    log = logging.getLogger("valleyfill")
    log.handlers, log.propagate = [logging.FileHandler(folder / "run.log")], False
    log.setLevel(logging.INFO)

    def kill() -> None:
        log.info("SIGKILL")
        os.kill(os.getpid(), signal.SIGKILL)

    def save(night: NightResult, folders: list[Path]) -> None:
        is_last = night.scenario.horizon.end_s >= nth_night(scenario.horizon, nights - 1).end_s
        if kill_point == "results" or (kill_point and is_last):  # a run may have fewer points than its kill
            kill()
        assert night.power is not None
        for out in folders:
            power = power_csv(night.schedules.ids, night.power, night.scenario.horizon)
            replace_files(out, {"power.csv": power, **data_files(night)})

    points, connect = 0, sqlite3.connect

    def count_point(statement: str) -> None:
        """A point for a kill lies just before each write begins, and just before it is committed."""
        nonlocal points
        points += statement.startswith(("BEGIN", "COMMIT"))
        if points == kill_point:
            kill()

    def traced_connect(*arguments: Any, **keywords: Any) -> Any:
        connection = connect(*arguments, **keywords)
        connection.set_trace_callback(count_point)
        return connection

    if kill_point:
        sqlite3.connect = traced_connect
    try:
        nights, output, faults = settings["nights"], settings["output"], folder / "faults.toml"
        options = RunOptions(out=folder / "out", simulate=True, nights=nights, faults=faults, output=output)
        scenario = load(folder / "scenario.toml", options)
        rehearse(scenario, options, save, lambda *_: None)
    except BaseException:
        log.error("%s", traceback.format_exc())
        return 1
    return 0
