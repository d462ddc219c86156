"""One night's planning problem, validated."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from valleyfill.inputs.remarks import SkippedRow
from valleyfill.inputs.settings import BaselineSettings, SpmdsSettings
from valleyfill.problem.feeder import Baseline, Feeder
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.horizon import Horizon


@dataclass(frozen=True)
class Scenario:
    path: Path  # of scenario.toml
    horizon: Horizon
    feeder: Feeder
    min_voltage_pu: float
    model: Literal["ac", "lindistflow"]  # where the limits must hold
    baseline: Baseline
    fleet: Fleet
    spmds: SpmdsSettings
    notes: tuple[str, ...]  # how each file was understood
    warnings: tuple[str, ...]  # skipped rows, stays too short for their request, and the like
    skipped: tuple[SkippedRow, ...] = ()  # every unusable row of an export
    curve: BaselineSettings = field(default_factory=lambda: BaselineSettings(file="baseline.csv"))

    @property
    def baseline_path(self) -> Path:
        return self.path.parent / self.curve.file
