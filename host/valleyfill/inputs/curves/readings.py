"""A series of meter readings, and its resampling to one mean for each slot."""

from dataclasses import dataclass, field

import numpy as np

from valleyfill.arrays import Floats, Ints
from valleyfill.errors import InputError
from valleyfill.inputs.input_file import InputFile
from valleyfill.problem.horizon import Horizon
from valleyfill.wording import abbreviate, counted, format_time

_EPSILON_S = 0.5  # times that differ by less count as equal


@dataclass(frozen=True)
class Readings:
    """They may be in any order, and may be repeated."""

    start_s: Floats  # [reading] since the epoch
    values: Floats  # [reading] a power or a factor; NaN where it is missing
    step_s: float | None  # how long each lasts; None for a list of changes, where each holds until the next
    rows: Ints | None = None  # [reading] the row's number in the file, if the file has rows

    def row(self, index: int) -> int | None:
        return None if self.rows is None else int(self.rows[index])


@dataclass
class Resampler:
    """Resamples the series of one file, and remembers the repeats and gaps that it met in the horizon."""

    file: InputFile
    horizon: Horizon
    max_gap_s: float
    partial: bool = False  # if so, a slot that the readings do not cover is NaN, and is no error
    repeats: int = 0  # the most repeated readings in one series
    gap_starts_s: set[float] = field(default_factory=set)

    def slot_means(self, readings: Readings, what: str = "the curve") -> Floats:
        """[slot] A value holds from its time on, so each slot gets the energy that the curve has in it."""
        horizon = self.horizon
        order = np.flatnonzero(np.isfinite(readings.values) & np.isfinite(readings.start_s))
        if not len(order):
            raise InputError(f"{what} has no readings", self.file.path)
        order = order[np.argsort(readings.start_s[order], kind="stable")]
        if self.partial:
            return self._known_means(readings, order)
        self._check_coverage(readings, order, what)

        times_s = readings.start_s[order]
        opening_s = times_s[np.searchsorted(times_s, horizon.start_s + _EPSILON_S) - 1]
        order = order[(times_s > opening_s - _EPSILON_S) & (times_s < horizon.end_s - _EPSILON_S)]
        order = self._drop_repeats(readings, order)
        if readings.step_s is not None:
            self._check_gaps(readings, order, readings.step_s, what)

        return self._means(readings.start_s[order], readings.values[order])

    def report_repairs(self) -> None:
        if self.repeats:
            self.file.note(f"{counted(self.repeats, 'repeated reading')} counted once")
        if self.gap_starts_s:
            times = abbreviate([format_time(gap_s, self.horizon.zone) for gap_s in sorted(self.gap_starts_s)])
            self.file.warn(f"readings are missing at {times}; the previous value is used")

    def _means(self, times_s: Floats, values: Floats) -> Floats:
        """The first value also holds before its time."""
        horizon, edges_s = self.horizon, self.horizon.edges_s
        cuts_s = np.union1d(edges_s, times_s[1:].clip(horizon.start_s, horizon.end_s))
        held = values[(np.searchsorted(times_s, cuts_s[:-1], side="right") - 1).clip(min=0)]
        slot = np.searchsorted(edges_s, cuts_s[:-1], side="right") - 1
        return np.bincount(slot, held * (np.diff(cuts_s) / horizon.slot_s), horizon.slots).astype(np.float64)

    def _known_means(self, readings: Readings, order: Ints) -> Floats:
        """Nothing is known before the first reading, after the last has run out, or in too long a gap."""
        times_s, values = readings.start_s[order], readings.values[order]
        steps_s, edges_s = np.diff(times_s), self.horizon.edges_s
        step_s = readings.step_s or min(steps_s.max(initial=0), 3600) or np.inf  # one value holds for ever
        before_gap = steps_s > (readings.step_s or np.inf) + self.max_gap_s
        from_s = np.concatenate([[-np.inf], times_s[:-1][before_gap] + step_s, times_s[-1:] + step_s])
        to_s = np.concatenate([times_s[:1], times_s[1:][before_gap], [np.inf]])
        gap = np.searchsorted(to_s, edges_s[:-1] + _EPSILON_S)  # the first that ends after the slot begins
        return np.where(from_s[gap] + _EPSILON_S < edges_s[1:], np.nan, self._means(times_s, values))

    def _span(self, start_s: float, end_s: float) -> str:
        return f"from {format_time(start_s, self.horizon.zone)} to {format_time(end_s, self.horizon.zone)}"

    def _check_coverage(self, readings: Readings, order: Ints, what: str) -> None:
        horizon, first_s, last_s = self.horizon, readings.start_s[order[0]], readings.start_s[order[-1]]
        # In a list of changes, the last value holds indefinitely, unless it dates from before the horizon
        # or the readings are so close together that the file looks cut short.
        step_s, longest_s = readings.step_s, np.diff(readings.start_s[order]).max(initial=0)
        endless = not step_s and (longest_s == 0 or (longest_s >= 3600 and last_s >= horizon.start_s))
        end_s = max(last_s, horizon.end_s) if endless else last_s + (step_s or min(longest_s, 3600))
        late = first_s > horizon.start_s + _EPSILON_S
        if late or end_s < horizon.end_s - _EPSILON_S:
            # If the file has a row for the missing time but no value in it, the error names that row.
            needed_s = horizon.start_s if late else end_s
            empty = np.flatnonzero(np.abs(readings.start_s - needed_s) < _EPSILON_S)
            raise InputError(
                f"{what} does not cover the horizon: it runs {self._span(first_s, end_s)}, and the horizon "
                + self._span(horizon.start_s, horizon.end_s)
                + (". This row's value is missing" if len(empty) else ""),
                self.file.path,
                readings.row(empty[0] if len(empty) else order[0 if late else -1]),
            )

    def _drop_repeats(self, readings: Readings, order: Ints) -> Ints:
        times_s, values = readings.start_s[order], readings.values[order]
        repeated = np.diff(times_s) < _EPSILON_S
        for conflict in np.flatnonzero(repeated & ~np.isclose(values[1:], values[:-1], rtol=1e-9, atol=0)):
            cause = f"{format_time(times_s[conflict], self.horizon.zone)} has two different readings"
            if (other := readings.row(order[conflict])) is not None:
                cause += (
                    f", here and in row {other}. Remove one; or if the file holds several meters or areas, "
                    'choose one with [baseline] where = { "its column" = "its value" }'
                )
            raise InputError(cause, self.file.path, readings.row(order[conflict + 1]))
        self.repeats = max(self.repeats, int(repeated.sum()))
        return np.delete(order, np.flatnonzero(repeated) + 1)

    def _check_gaps(self, readings: Readings, order: Ints, step_s: float, what: str) -> None:
        from_s = readings.start_s[order] + step_s
        to_s = np.append(readings.start_s[order[1:]], self.horizon.end_s)
        for gap in np.flatnonzero(to_s - from_s > step_s / 4):
            if (length_s := to_s[gap] - from_s[gap]) > self.max_gap_s + _EPSILON_S:
                raise InputError(
                    f"{what} does not cover the horizon: readings are missing "
                    f"{self._span(from_s[gap], to_s[gap])}. To use the previous value for that long, "
                    f"set [baseline] max_gap_minutes = {np.ceil(length_s / 60):.0f}",
                    self.file.path,
                    readings.row(order[gap]),
                )
            self.gap_starts_s.add(float(from_s[gap]))
