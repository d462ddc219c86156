"""The baseline for any hours of a run. Its file is read again whenever it changes."""

import logging
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from valleyfill.arrays import Bools, Floats
from valleyfill.errors import InputError
from valleyfill.inputs.curves.baseline import read_baseline
from valleyfill.inputs.input_file import InputFile, Remarks
from valleyfill.inputs.load import load_baseline
from valleyfill.inputs.scenario import Scenario
from valleyfill.live.nights import DAY_S, nth_night, number_at, slot_at, slots_of, slots_until
from valleyfill.problem.feeder import Baseline
from valleyfill.problem.horizon import Horizon

_log = logging.getLogger(__name__)

_NIGHTS_KEPT = 4


class _NightForecast(NamedTuple):
    """A night, and the hours since the night before."""

    horizon: Horizon
    buses: tuple[str, ...]  # that have a curve of their own
    curves: Floats  # [1 + bus, slot] see `as_curves`
    assumed: Bools  # [slot] the file says nothing of this time of day
    night: Baseline  # as it was read
    read_for: int  # the night for whose dates the file had that, which may be another


class Forecast:
    """A night that the file does not cover takes the load of the scenario's own. So do the hours before it,
    and where the file has no load for those either, they take that of the worst slot that it does have.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._own = scenario, scenario.horizon
        self._seen = self._read = self._file_state()
        self._nights: dict[int, _NightForecast] = {}
        self._warned: set[object] = set()

    def over(self, horizon: Horizon) -> Baseline:
        buses, curves, _ = self._slots(horizon)
        return as_baseline(buses, curves)

    def assumed(self, horizon: Horizon) -> Bools:
        """[slot] Whether its load is only the worst that is known."""
        return self._slots(horizon)[2]

    def loads_of_the_day(self, window: Horizon) -> Baseline:
        """Each different load in the window and in the 24 hours from its start, in no order of time."""
        day = replace(window, slots=max(window.slots, slots_until(window, window.start_s + DAY_S)))
        buses, curves, _ = self._slots(day)
        return as_baseline(buses, np.unique(curves, axis=1))

    def warn_of_guesses(self, window: Horizon) -> None:
        """Says once what is used for the hours of this window that the file does not cover."""
        path = self._scenario.baseline_path
        if path is None:
            return
        for number in range(number_at(self._own, window.start_s), number_at(self._own, window.end_s - 1) + 1):
            night = nth_night(self._own, number)
            source = nth_night(self._own, self._night(number).read_for)
            if night.start_s < window.end_s and source != night and self._first_time(number):
                text = "%s does not cover the night of %s, which takes the load of %s"
                _log.warning(text, path.name, night.time(0).date(), source.time(0).date())
        if len(slots := np.flatnonzero(self.assumed(window))) and self._first_time("hours"):
            _log.warning(
                "%s has no load for the hours from %s on, so they take the highest that it does have. "
                "Let it cover the whole day, and the cars can use the room in them",
                path.name,
                f"{window.time(int(slots[0])):%H:%M}",
            )

    def refresh(self) -> bool:
        """True if the baseline has changed. A file is read once it is the same at two calls in a row."""
        before, self._seen = self._seen, self._file_state()
        if self._seen != before or self._seen == self._read:
            return False
        self._read, old, errors = self._seen, dict(self._nights), set()
        for number, night in old.items():
            try:
                self._nights[number] = self._load(number, must_be_dated=night.read_for == number)
            except InputError as error:
                errors.add(str(error))
        # A file that has moved on has dropped the nights that are over, which is no fault.
        if errors and all(self._nights[number] is night for number, night in old.items()):
            _log.warning("%s. The last forecast stands", min(errors))
        return any(not np.array_equal(self._nights[number].curves, old[number].curves) for number in old)

    def _first_time(self, what: object) -> bool:
        new = what not in self._warned
        self._warned.add(what)
        return new

    def _slots(self, horizon: Horizon) -> tuple[tuple[str, ...], Floats, Bools]:
        middles_s = horizon.edges_s[:-1] + horizon.slot_s / 2
        numbers = range(number_at(self._own, middles_s[0]), number_at(self._own, middles_s[-1]) + 1)
        nights = [self._night(number) for number in numbers]
        buses = tuple(dict.fromkeys(bus for night in nights for bus in night.buses))
        curves, assumed = np.zeros((1 + len(buses), horizon.slots)), np.zeros(horizon.slots, dtype=bool)
        for night in reversed(nights):
            own = middles_s < night.horizon.end_s
            slots = ((middles_s[own] - night.horizon.start_s) // horizon.slot_s).astype(np.intp).clip(min=0)
            baseline = as_baseline(night.buses, night.curves[:, slots])
            curves[:, own], assumed[own] = self.with_buses(baseline, buses), night.assumed[slots]
        return buses, curves, assumed

    def with_buses(self, baseline: Baseline, buses: tuple[str, ...]) -> Floats:
        """As `as_curves`, with a row for each of these buses. An edited file may have other columns."""
        nominal_kw = self._scenario.feeder.load_kw_at
        rows = (baseline.bus_kw.get(bus, baseline.factor * nominal_kw(bus)) for bus in buses)
        return np.array([baseline.factor, *rows])

    def _night(self, number: int) -> _NightForecast:
        if number not in self._nights:
            try:
                night = self._load(number)
            except InputError:  # the file has moved on from the scenario's own night, or cannot be read
                known = {each.read_for: each.night for each in self._nights.values()}
                read_for, baseline = max(known.items(), default=(0, self._scenario.baseline))
                night = self._with_hours_before(number, baseline, read_for)
            self._nights = dict(list(self._nights.items())[1 - _NIGHTS_KEPT :]) | {number: night}
        return self._nights[number]

    def _load(self, number: int, *, must_be_dated: bool = False) -> _NightForecast:
        try:
            baseline = load_baseline(self._scenario, nth_night(self._own, number))
        except InputError:
            if must_be_dated:
                raise
            return self._with_hours_before(number, load_baseline(self._scenario, self._own), 0)
        return self._with_hours_before(number, baseline, number)

    def _with_hours_before(self, number: int, baseline: Baseline, read_for: int) -> _NightForecast:
        night, buses = nth_night(self._own, number), tuple(baseline.bus_kw)
        # A change of the clocks can make one night shorter than another.
        curves = as_curves(baseline)[:, np.arange(night.slots).clip(max=len(baseline.factor) - 1)]
        slots = -slot_at(night, nth_night(self._own, number - 1).end_s)
        before, scale = np.full((len(curves), slots), np.nan), 1.0
        if slots and self._scenario.curve and self._scenario.curve.peak_kw:  # that is the peak of the night
            unscaled = self._known(nth_night(self._own, read_for), buses)
            scale = np.abs(as_curves(baseline)).sum() / np.abs(unscaled).sum()
        for other in dict.fromkeys([number, read_for, read_for + 1, number + 1]):  # the same hours
            if (unknown := np.isnan(before).any(axis=0)).any():
                known = self._known(slots_of(nth_night(self._own, other), -slots, 0), buses)
                before[:, unknown] = scale * known[:, unknown]
        curves = np.hstack([before, curves])
        assumed = np.isnan(curves.sum(axis=0))
        feeder = self._scenario.feeder
        others_kw = feeder.nominal_kw - sum(map(feeder.load_kw_at, buses))
        total_kw = max(others_kw, 1e-9) * curves[0] + curves[1:].sum(axis=0)
        curves[:, assumed] = curves[:, np.nanargmax(total_kw), None]
        return _NightForecast(night.from_slot(-slots), buses, curves, assumed, baseline, read_for)

    def _known(self, horizon: Horizon, buses: tuple[str, ...]) -> Floats:
        """What the file says of these slots, and NaN where it says nothing."""
        scenario = self._scenario
        if scenario.curve is None:
            return np.ones((1, horizon.slots))
        source = InputFile(scenario.path.parent, "[baseline]", scenario.curve, Remarks())
        with suppress(InputError):
            baseline = read_baseline(source, scenario.curve, horizon, scenario.feeder, partial=True)
            return self.with_buses(baseline, buses)
        return np.full((1 + len(buses), horizon.slots), np.nan)

    def _file_state(self) -> tuple[int, ...]:
        with suppress(OSError):
            if path := self._scenario.baseline_path:
                state = path.stat()
                return state.st_mtime_ns, state.st_size, state.st_ino
        return ()


def as_curves(baseline: Baseline) -> Floats:
    """[1 + bus, slot] The factor, and then the kW of each bus that has a curve of its own."""
    return np.array([baseline.factor, *baseline.bus_kw.values()])


def as_baseline(buses: tuple[str, ...], curves: Floats) -> Baseline:
    return Baseline(curves[0], dict(zip(buses, curves[1:], strict=True)))
