"""A night's record together with its baseline forecast, which is read again whenever its file changes."""

import logging
from dataclasses import replace

import numpy as np

from valleyfill.errors import InputError
from valleyfill.grid.build import build_grid
from valleyfill.inputs.load import load_baseline
from valleyfill.inputs.scenario import Scenario
from valleyfill.live.window_record import WindowRecord
from valleyfill.problem.feeder import Baseline

_log = logging.getLogger(__name__)


class LoadedNight:
    """`scenario` and `grid` are the night's own. The record keeps the last forecast that could be used."""

    def __init__(self, scenario: Scenario, record: WindowRecord) -> None:
        self._given, self.record = scenario, record
        self._seen = self._read = self._file_state()
        self._dated = False  # whether the file has had values for this night's own dates
        self._adopt(record.baseline if record.progress.closed and record.baseline else self._first())

    def refresh_baseline(self) -> bool:
        """True if the baseline has changed. A file is read once it is the same at two calls in a row."""
        before, self._seen = self._seen, self._file_state()
        if self._seen != before or self._seen == self._read:
            return False
        self._read = self._seen
        try:
            baseline = self._load()
            if same_baseline(baseline, self.scenario.baseline):
                return False
            self._adopt(baseline)
        except InputError as error:
            _log.warning("%s. The last forecast stands", error)
            return False
        return True

    def _first(self) -> Baseline:
        try:
            return self._load()
        except InputError as error:
            _log.warning("%s. The last forecast stands", error)
            return self.record.baseline or self._for_tonight(self._given.baseline)

    def _load(self) -> Baseline:
        """The file's forecast for this night. If it has never had one, that for the scenario's own night."""
        night, own = self.record.window, self._given.horizon
        try:
            baseline = load_baseline(self._given, night)
        except InputError:
            if self._dated:
                raise
        else:
            self._dated = True
            return baseline
        baseline = self._for_tonight(load_baseline(self._given, own))
        text = "%s does not cover the night of %s, which takes the load of %s"
        _log.warning(text, self._given.baseline_path.name, night.time(0).date(), own.time(0).date())
        return baseline

    def _adopt(self, baseline: Baseline) -> None:
        scenario = replace(self._given, horizon=self.record.window, baseline=baseline)
        self.scenario, self.grid = scenario, build_grid(scenario)
        self.record.store_baseline(baseline)

    def _for_tonight(self, baseline: Baseline) -> Baseline:
        """Another night's baseline, slot for slot. A change of the clocks can make one night shorter."""
        slots = np.arange(self.record.window.slots).clip(max=len(baseline.factor) - 1)
        return Baseline(baseline.factor[slots], {bus: kw[slots] for bus, kw in baseline.bus_kw.items()})

    def _file_state(self) -> tuple[int, ...]:
        try:
            state = self._given.baseline_path.stat()
        except OSError:
            return ()
        return state.st_mtime_ns, state.st_size, state.st_ino


def same_baseline(one: Baseline, other: Baseline) -> bool:
    return (
        np.array_equal(one.factor, other.factor)
        and one.bus_kw.keys() == other.bus_kw.keys()
        and all(np.array_equal(kw, other.bus_kw[bus]) for bus, kw in one.bus_kw.items())
    )
