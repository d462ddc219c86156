"""A scenario file, and the files that it names, read into one Scenario."""

import logging
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from valleyfill.errors import InputError
from valleyfill.inputs.curves.baseline import read_baseline
from valleyfill.inputs.feeders.table import read_table_feeder
from valleyfill.inputs.input_file import InputFile, Remarks
from valleyfill.inputs.scenario import Scenario
from valleyfill.inputs.scenario_file import ScenarioSettings, read_settings
from valleyfill.inputs.settings import BaselineSettings, FeederSettings, HorizonSettings, SpmdsSettings
from valleyfill.inputs.size_limits import MAX_CELLS, MAX_NODES, refuse_above
from valleyfill.inputs.stays.read import read_fleet
from valleyfill.methods.paper.grouping import NodeGroup
from valleyfill.methods.paper.spmds import SpmdsParameters
from valleyfill.problem.feeder import Baseline, Feeder
from valleyfill.problem.horizon import Horizon

log = logging.getLogger(__name__)

_MODEL_KEYS = {"ratings", "generation"}  # of [feeder], for another tool's model and not for a table
_SHARED_KEYS = {"file", "min_voltage_pu", "model"}  # for any format


def as_scenario(scenario: Scenario | Path | str) -> Scenario:
    """Load a scenario that is given by its path, and log the warnings about its files."""
    if isinstance(scenario, Scenario):
        return scenario
    scenario = load_scenario(scenario)
    for warning in scenario.warnings:
        log.warning("%s", warning)
    return scenario


def load_scenario(
    path: str | Path, *, or_baseline_of: Callable[[Horizon], Horizon] | None = None
) -> Scenario:
    """Read a `scenario.toml`, or the one in this folder. Raises InputError for what cannot be used.

    In a run of many nights, the load curve may no longer cover the scenario's own horizon. `or_baseline_of`
    then maps that horizon to the one whose baseline is read in its place.
    """
    path = Path(path) / "scenario.toml" if Path(path).is_dir() else Path(path)
    settings, remarks = read_settings(path), Remarks()
    horizon = _horizon(settings.horizon, path, remarks)

    feeder = _read_feeder(InputFile(path.parent, "[feeder]", settings.feeder, remarks), settings.feeder, path)
    refuse_above(MAX_NODES, feeder.nodes, "nodes", feeder.path)
    refuse_above(MAX_CELLS, feeder.nodes * horizon.slots, "nodes times slots", path)
    spmds = _spmds_parameters(settings.spmds, feeder, path)
    for note in feeder.notes:
        remarks.note(feeder.path, note)

    curve = settings.baseline.settings_of(settings.baseline.file)
    try:
        baseline = _read_curve(path, curve, horizon, feeder, remarks)
    except InputError as error:
        if or_baseline_of is None:
            raise
        try:
            baseline = _read_curve(path, curve, or_baseline_of(horizon), feeder, remarks)
        except InputError:
            raise error from None
    fleet, later_stays = read_fleet(
        InputFile(path.parent, "[fleet]", settings.fleet, remarks), settings.fleet, horizon, feeder
    )
    _remark_on_metering(settings, feeder, path, remarks)
    return Scenario(
        path=path,
        horizon=horizon,
        feeder=feeder,
        min_voltage_pu=settings.feeder.min_voltage_pu,
        model=settings.feeder.model,
        baseline=baseline,
        fleet=fleet,
        later_stays=later_stays,
        spmds=spmds,
        notes=tuple(remarks.notes),
        warnings=tuple(remarks.warnings),
        skipped=tuple(remarks.skipped),
        curve=curve,
        actual=settings.baseline.settings_of(settings.baseline.actual),
        meter=settings.meter,
        grid_limit=settings.grid_limit,
    )


def load_baseline(scenario: Scenario, horizon: Horizon, *, warn: bool = True) -> Baseline:
    """Read the scenario's load curve again, for any horizon. Raises InputError if it does not cover it."""
    remarks = Remarks()
    baseline = _read_curve(scenario.path, scenario.curve, horizon, scenario.feeder, remarks)
    for warning in remarks.warnings:
        if warn and warning not in scenario.warnings:
            log.warning(warning)
    return baseline


def load_actual(scenario: Scenario, horizon: Horizon, *, warn: bool = True) -> Baseline:
    """Read `[baseline] actual`, for a rehearsal's meter. Raises InputError if it does not cover the horizon.

    `peak_kw` scales it by the factor that it gives the forecast in the scenario's own horizon. If each curve
    were brought to that peak, a load above the forecast would be scaled away.
    """
    if scenario.actual is None:
        raise InputError("[baseline] actual is missing", scenario.path)
    remarks, scale = Remarks(), 1.0
    actual = _read_curve(scenario.path, _unscaled(scenario.actual), horizon, scenario.feeder, remarks)
    if scenario.actual.peak_kw is not None:
        scale = _peak_scale(scenario, scenario.curve or scenario.actual)
        remarks.warnings = [warning for warning in remarks.warnings if "peak_kw" not in warning]
    for warning in remarks.warnings if warn else ():
        log.warning("%s", warning)
    return Baseline(scale * actual.factor, {bus: scale * kw for bus, kw in actual.bus_kw.items()})


def _read_curve(
    path: Path, curve: BaselineSettings | None, horizon: Horizon, feeder: Feeder, remarks: Remarks
) -> Baseline:
    if curve is None:
        return Baseline(np.ones(horizon.slots), {})
    return read_baseline(InputFile(path.parent, "[baseline]", curve, remarks), curve, horizon, feeder)


def _unscaled(curve: BaselineSettings) -> BaselineSettings:
    return curve.model_copy(update={"peak_kw": None})


def _peak_scale(scenario: Scenario, curve: BaselineSettings) -> float:
    """The factor by which `peak_kw` multiplies this curve."""

    def size(settings: BaselineSettings) -> float:
        baseline = _read_curve(scenario.path, settings, scenario.horizon, scenario.feeder, Remarks())
        return float(np.abs([baseline.factor, *baseline.bus_kw.values()]).sum())

    return size(curve) / size(_unscaled(curve))


def _remark_on_metering(settings: ScenarioSettings, feeder: Feeder, path: Path, remarks: Remarks) -> None:
    """This opens neither a connection nor the file of the actual load."""
    for source in (settings.meter, settings.grid_limit):
        if source:
            remarks.note(path, source.describe())
    table = settings.baseline
    if table.actual:
        remarks.note(path, f"[baseline] actual: only a rehearsal's meter reads {table.actual}")
        if not os.path.isfile(path.parent / table.actual):  # noqa: PTH113 (Path raises for too long a name)
            remarks.warn(path, f"[baseline] actual: there is no file {table.actual}, which a rehearsal needs")
    if not table.file:
        remarks.note(
            path,
            f"there is no baseline file, so the forecast is the feeder's nominal load, "
            f"{feeder.nominal_kw:,.1f} kW, until a meter corrects it",
        )
    if not (table.file or table.actual):
        for key in sorted(table.model_fields_set):
            remarks.warn(path, f"[baseline] {key} has no effect without a file")


def _horizon(settings: HorizonSettings, path: Path, remarks: Remarks) -> Horizon:
    start, zone = settings.start, settings.timezone
    if start.tzinfo is None:
        start = start.replace(tzinfo=zone)
        first_s, second_s = start.timestamp(), start.replace(fold=1).timestamp()
        if first_s > second_s:
            raise InputError(f"[horizon] start is in the hour that the clocks skip in {zone}", path)
        if first_s < second_s:
            remarks.warn(path, f"[horizon] start comes twice; the first is taken, {start.isoformat()}")
    return Horizon(start.timestamp(), zone, settings.slots, 60 * settings.slot_minutes)


def _read_feeder(source: InputFile, settings: FeederSettings, scenario: Path) -> Feeder:
    """Each reader is imported only when it is needed, so that a command starts sooner."""
    suffix = source.path.suffix.lower()
    is_table = suffix not in (".dss", ".json", ".m")
    given = settings.model_fields_set - _SHARED_KEYS
    for key in sorted(given & _MODEL_KEYS if is_table else given - _MODEL_KEYS):
        source.remarks.warn(scenario, f"[feeder] {key} has no effect on a file like {source.path.name}")
    if is_table:
        return read_table_feeder(source, settings)
    if suffix == ".dss":
        from valleyfill.inputs.feeders.opendss.reader import read_opendss

        return read_opendss(source.path, ratings=settings.ratings, generation=settings.generation)
    if suffix == ".json":
        from valleyfill.inputs.feeders.pandapower import read_pandapower

        return read_pandapower(source.path, ratings=settings.ratings, generation=settings.generation)
    from valleyfill.inputs.feeders.matpower import read_matpower

    return read_matpower(source.path, ratings=settings.ratings, generation=settings.generation)


def _spmds_parameters(settings: SpmdsSettings, feeder: Feeder, path: Path) -> SpmdsParameters:
    groups = []
    for number, group in enumerate(settings.groups, 1):
        ranges = {}
        for key, (first, last) in group.model_dump().items():
            if not 1 <= first <= last <= feeder.nodes:
                raise InputError(
                    f"[[spmds.groups]] number {number}: {key} = [{first}, {last}] must be [first, last] "
                    f"within the feeder's nodes, 1 to {feeder.nodes}",
                    path,
                )
            ranges[key] = range(first - 1, last)
        groups.append(NodeGroup(**ranges))
    return SpmdsParameters(tuple(groups), **settings.model_dump(exclude={"groups"}))
