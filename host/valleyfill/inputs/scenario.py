"""A charging problem that was read from a user's files."""

from dataclasses import dataclass, field
from pathlib import Path

from valleyfill.inputs.input_file import SkippedRow
from valleyfill.inputs.meter_settings import GridLimitSettings, MeterSettings
from valleyfill.inputs.settings import BaselineSettings
from valleyfill.methods.paper.spmds import SpmdsParameters
from valleyfill.problem.base import Problem
from valleyfill.problem.fleet import Fleet, fleet_from_stays


@dataclass(frozen=True, kw_only=True)
class Scenario(Problem):
    """A validated problem, with the files that it came from and how they were understood."""

    path: Path  # of scenario.toml
    # How to read the load curve again, for another horizon. Without one, `baseline` is the nominal load.
    curve: BaselineSettings | None
    # How to read `[baseline] actual`. Its values are not here, since only a rehearsal's meter may know them.
    actual: BaselineSettings | None = None
    meter: MeterSettings | None = None
    grid_limit: GridLimitSettings | None = None
    spmds: SpmdsParameters
    # The stays that lie between the horizon's end and the next night, which no schedule serves.
    later_stays: Fleet = field(default_factory=lambda: fleet_from_stays({}))
    notes: tuple[str, ...] = ()  # how each file was understood
    warnings: tuple[str, ...] = ()  # skipped rows, stays too short for their request, and the like
    skipped: tuple[SkippedRow, ...] = ()  # every unusable row of an export

    @property
    def baseline_path(self) -> Path | None:
        return self.path.parent / self.curve.file if self.curve else None
