"""The hours before a night, in which cars draw their fallback, and the baseline of those hours."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from valleyfill.errors import InputError
from valleyfill.grid.base import Grid
from valleyfill.grid.build import build_grid
from valleyfill.inputs.load import load_baseline
from valleyfill.inputs.scenario import Scenario
from valleyfill.live.loaded_night import LoadedNight
from valleyfill.live.window_record import WindowRecord
from valleyfill.problem.feeder import Baseline
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon
from valleyfill.problem.power_curve import PowerCurve, Source

_DAY_S = 86400


def with_early_arrivals(
    curves: Sequence[PowerCurve], drivers: Fleet, record: WindowRecord
) -> tuple[PowerCurve, ...]:
    """Adds what the cars that come before a rehearsed night would draw until it begins, at their fallback.

    The rehearsal itself plugs them in only then.
    """
    start_s, found = record.window.start_s, list(curves)
    kw = np.minimum(record.allowances.fallback_kw[drivers.charger], drivers.max_kw)
    for stay in np.flatnonzero((drivers.arrival_s < start_s) & (kw > 0) & (kw >= drivers.min_kw)).tolist():
        curve, from_s = found[drivers.charger[stay]], drivers.arrival_s[stay]
        if not (curve.time_s < start_s).any():
            to_s = min(from_s + 3600 * drivers.request_kwh[stay] / kw[stay], start_s)
            changes = [from_s, to_s, *curve.time_s], [kw[stay], 0, *curve.kw]
            sources = [Source.EXACT, Source.EXACT, *curve.source]
            found[drivers.charger[stay]] = PowerCurve.until(record.window.end_s, *changes, sources)
    return tuple(found)


def whole_day_grid(loaded: LoadedNight) -> Grid:
    """The night and the hours since the last one, as far as the baseline file has them."""
    return grid_from(loaded, loaded.record.window.end_s - _DAY_S)[1]


def grid_from(loaded: LoadedNight, from_s: float) -> tuple[Horizon, Grid]:
    """The night, extended back towards `from_s` by as many slots as the baseline file has values for."""
    scenario, record, night = loaded.scenario, loaded.record, loaded.record.window
    wanted = math.ceil(min(night.start_s - from_s, _DAY_S) / night.slot_s)
    # The record keeps what was read, since the file may have moved on when the results are written again.
    known = len(record.earlier_baseline.factor) if record.earlier_baseline else 0
    if wanted > known:
        slots = wanted - bisect_left(range(wanted, known, -1), True, key=lambda n: bool(_read(scenario, n)))
        if slots > known and (baseline := _read(scenario, slots)):
            record.store_earlier_baseline(baseline)
    if wanted <= 0 or (earlier := record.earlier_baseline) is None:
        return night, loaded.grid
    own, horizon = scenario.baseline, night.from_slot(-len(earlier.factor))
    if earlier.bus_kw.keys() != own.bus_kw.keys():
        return night, loaded.grid
    bus_kw = {bus: np.append(earlier.bus_kw[bus], kw) for bus, kw in own.bus_kw.items()}
    baseline = Baseline(np.append(earlier.factor, own.factor), bus_kw)
    try:
        return horizon, build_grid(replace(scenario, horizon=horizon, baseline=baseline))
    except InputError:
        return night, loaded.grid


def _read(scenario: Scenario, slots: int) -> Baseline | None:
    """The baseline of so many slots before the night, if the file has them."""
    try:
        whole = load_baseline(scenario, scenario.horizon.from_slot(-slots), warn=False)
    except InputError:
        return None
    scale = 1.0
    if scenario.curve.peak_kw is not None:  # that is the peak of the night, and not of these hours too
        scale = _size(scenario.baseline, 0) / (_size(whole, slots) or 1)
    return Baseline(
        scale * whole.factor[:slots], {bus: scale * kw[:slots] for bus, kw in whole.bus_kw.items()}
    )


def _size(baseline: Baseline, first_slot: int) -> float:
    return float(np.abs(np.array([baseline.factor, *baseline.bus_kw.values()])[:, first_slot:]).sum())
