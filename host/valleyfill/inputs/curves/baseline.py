"""Reads a load curve in any format, and scales it to the feeder."""

import re

import numpy as np

from valleyfill.errors import InputError
from valleyfill.inputs.curves.readings import Resampler
from valleyfill.inputs.curves.table import LoadCurve, read_curve
from valleyfill.inputs.input_file import InputFile
from valleyfill.inputs.settings import BaselineSettings
from valleyfill.inputs.text import decode, read_bytes
from valleyfill.problem.feeder import Baseline, Feeder
from valleyfill.problem.fuse_feeder import FuseFeeder
from valleyfill.problem.horizon import Horizon
from valleyfill.wording import quoted

# A peak outside these multiples of the feeder's nominal load suggests another unit, or another grid's curve.
_USUAL_PEAK = (0.02, 5)


def read_baseline(
    file: InputFile, settings: BaselineSettings, horizon: Horizon, feeder: Feeder, *, partial: bool = False
) -> Baseline:
    """If `partial`, it is NaN where the file says nothing, and `peak_kw` is not applied."""
    curve = _read_file(file, settings, horizon, feeder)
    max_gap_minutes = settings.max_gap_minutes
    if max_gap_minutes is None:
        max_gap_minutes = 720 if curve.native else 120
    resampler = Resampler(file, horizon, 60 * max_gap_minutes, partial)
    total = [resampler.slot_means(readings) for readings in curve.total]
    bus_kw = {
        bus: resampler.slot_means(readings, f"the curve of bus {quoted(bus)}")
        for bus, readings in curve.buses.items()
    }
    resampler.report_repairs()
    factor = np.sum(total, axis=0) if total else np.ones(horizon.slots)

    if isinstance(feeder, FuseFeeder) and not (bus_kw or feeder.load_buses):
        mains = [name for name, parent in zip(feeder.boards, feeder.parent, strict=True) if parent < 0]
        if len(mains) == 1 and (curve.in_kw or settings.peak_kw):
            file.note(f"the fuses have no load_kw, so all this load is at the main board, {quoted(mains[0])}")
            bus_kw, factor = {mains[0]: factor}, np.ones(horizon.slots)
    if not bus_kw and not feeder.nominal_kw > 0 and (settings.peak_kw or (curve.in_kw and factor.any())):
        raise InputError(
            f"a load in kW is shared among the feeder's loads, but those in {feeder.path.name} add up to "
            f"{feeder.nominal_kw:g} kW. Give a factor, or one column for each bus",
            file.path,
        )
    if curve.in_kw and feeder.nominal_kw:
        factor = factor / feeder.nominal_kw
    others_kw = feeder.nominal_kw - sum(map(feeder.load_kw_at, bus_kw))
    if not total and abs(others_kw) > 1e-6:
        file.warn(
            f"buses that have no column keep their nominal load all night, {others_kw:,.1f} kW in all. "
            'A column "factor" would scale them'
        )
    peak_kw = float(np.max(others_kw * factor + sum(bus_kw.values())))
    scale = 1 if partial else _scale(file, settings, feeder, peak_kw)
    return Baseline(scale * factor, {bus: scale * kw for bus, kw in bus_kw.items()})


def _read_file(file: InputFile, settings: BaselineSettings, horizon: Horizon, feeder: Feeder) -> LoadCurve:
    data = read_bytes(file.path)
    if not re.match(rb"[\xef\xbb\xbf\xfe\xff\0\s]*<", data):  # XML, perhaps after a byte-order mark
        return read_curve(file, settings, horizon, feeder)
    from valleyfill.inputs.curves.green_button import read_green_button

    text, _ = decode(data, file.path, settings.encoding)
    return LoadCurve(read_green_button(text, file), in_kw=True, buses={})


def _scale(file: InputFile, settings: BaselineSettings, feeder: Feeder, peak_kw: float) -> float:
    """Return the factor that brings the curve's own peak, `peak_kw`, to the peak that the scenario sets."""
    if settings.peak_kw is None:
        share = peak_kw / feeder.nominal_kw if feeder.nominal_kw > 0 else 1
        if share > 0 and not _USUAL_PEAK[0] <= share <= _USUAL_PEAK[1]:
            file.warn(
                f"the load peaks at {peak_kw:,.1f} kW, on a feeder whose loads add up to "
                f"{feeder.nominal_kw:,.1f} kW. To take only the curve's shape, set [baseline] peak_kw"
            )
        return 1
    if not peak_kw > 1e-30:
        raise InputError(
            "[baseline] peak_kw cannot scale a load that is never above 0 in the horizon", file.path
        )
    file.note(f"scaled so that the load peaks at {settings.peak_kw:,g} kW")
    return settings.peak_kw / peak_kw
