"""The baseline of one horizon, from a load curve in any of its formats."""

import re
from collections.abc import Sequence

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.errors import InputError
from valleyfill.inputs.curves.readings import Resampled, resample
from valleyfill.inputs.curves.table import Curve, read_table_curve
from valleyfill.inputs.remarks import quoted
from valleyfill.inputs.settings import BaselineSettings
from valleyfill.inputs.tables.clocks import shown
from valleyfill.inputs.tables.read import Source
from valleyfill.inputs.text import decode, read_bytes
from valleyfill.problem.feeder import Baseline, Feeder
from valleyfill.problem.horizon import Horizon
from valleyfill.wording import abbreviate, counted

# A peak outside these multiples of the feeder's nominal load suggests another unit, or another grid's curve.
_USUAL_PEAK = (0.02, 5)


def read_baseline(source: Source, settings: BaselineSettings, horizon: Horizon, feeder: Feeder) -> Baseline:
    curve = _read_curve(source, settings, horizon, feeder)
    max_gap_s = 3600.0 * (12 if curve.ours else 2)
    if settings.max_gap_minutes is not None:
        max_gap_s = 60 * settings.max_gap_minutes
    whole = [resample(readings, horizon, max_gap_s) for readings in curve.whole]
    buses = {
        bus: resample(readings, horizon, max_gap_s, f"the curve of bus {quoted(bus)}")
        for bus, readings in curve.buses.items()
    }
    _tell_of_mending(source, [*whole, *buses.values()], horizon)
    bus_kw = {bus: resampled.means for bus, resampled in buses.items()}
    factor = np.sum([part.means for part in whole], axis=0) if whole else np.ones(horizon.slots)

    if not bus_kw and not feeder.nominal_kw > 0 and (settings.peak_kw or (curve.in_kw and factor.any())):
        raise InputError(
            f"a load in kW is shared among the feeder's loads, but those in {feeder.path.name} add up to "
            f"{feeder.nominal_kw:g} kW. Give a factor, or one column for each bus",
            source.path,
        )
    if curve.in_kw and feeder.nominal_kw:
        factor = factor / feeder.nominal_kw
    others_kw = feeder.nominal_kw - sum(map(feeder.load_kw_at, bus_kw)) if bus_kw else feeder.nominal_kw
    if not whole and abs(others_kw) > 1e-6:
        source.remarks.warn(
            source.path,
            f"buses that have no column keep their nominal load all night, {others_kw:,.1f} kW in all. "
            'A column "factor" would scale them',
        )
    scale = _scale(source, settings, feeder, others_kw * factor + sum(bus_kw.values()))
    return Baseline(scale * factor, {bus: scale * kw for bus, kw in bus_kw.items()})


def _read_curve(source: Source, settings: BaselineSettings, horizon: Horizon, feeder: Feeder) -> Curve:
    data = read_bytes(source.path)
    if not re.match(rb"[\xef\xbb\xbf\xfe\xff\0\s]*<", data):
        return read_table_curve(source, settings, horizon, feeder)
    from valleyfill.inputs.curves.green_button import read_green_button

    text, _ = decode(data, source.path, settings.encoding)
    return Curve(read_green_button(text, source.path, source.remarks), in_kw=True, buses={})


def _tell_of_mending(source: Source, series: Sequence[Resampled], horizon: Horizon) -> None:
    if repeats := max(resampled.repeats for resampled in series):
        source.remarks.note(source.path, f"{counted(repeats, 'repeated reading')} counted once")
    if gaps_s := sorted({gap_s for resampled in series for gap_s in resampled.gaps_s}):
        times = abbreviate([shown(gap_s, horizon.zone) for gap_s in gaps_s])
        source.remarks.warn(source.path, f"readings are missing at {times}; the value before is held")


def _scale(source: Source, settings: BaselineSettings, feeder: Feeder, total_kw: Floats) -> float:
    peak_kw = float(total_kw.max())
    if settings.peak_kw is None:
        share = peak_kw / feeder.nominal_kw if feeder.nominal_kw > 0 else 1
        if share > 0 and not _USUAL_PEAK[0] <= share <= _USUAL_PEAK[1]:
            source.remarks.warn(
                source.path,
                f"the load peaks at {peak_kw:,.1f} kW, on a feeder whose loads add up to "
                f"{feeder.nominal_kw:,.1f} kW. To take only the curve's shape, set [baseline] peak_kw",
            )
        return 1
    if not peak_kw > 1e-30:
        raise InputError(
            "[baseline] peak_kw cannot scale a load that is never above 0 in the horizon", source.path
        )
    source.remarks.note(source.path, f"scaled so that the load peaks at {settings.peak_kw:,g} kW")
    return settings.peak_kw / peak_kw
