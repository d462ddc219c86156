"""The state of a run at one moment, for a display."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from valleyfill.arrays import Floats, sum_by
from valleyfill.grid.base import Grid
from valleyfill.grid.fuses import FuseCurrent, FuseGrid
from valleyfill.live.site import Site, Statuses
from valleyfill.live.window_record import WindowRecord
from valleyfill.problem.horizon import Horizon
from valleyfill.problem.limits import Limit
from valleyfill.wording import abbreviate


class LowestVoltage(NamedTuple):
    limit: Limit
    pu: float


@dataclass(frozen=True)
class Snapshot:
    window: Horizon
    now_s: float
    slot: int  # negative before the window
    baseline_kw: Floats  # [slot]
    total_kw: Floats  # [slot] with the cars: as metered before `slot`, and as scheduled from there
    draw_kw: float  # of the cars that were heard
    planned_kw: float  # of all cars, in this slot
    tightest: LowestVoltage | FuseCurrent  # as computed from the baseline and the present draw
    plugged: int
    charging: int
    done: int
    faulty: int  # asleep, drawing less than offered though not full, or at a charger with a fault
    boards: int
    heard: int
    silent: str  # some of their ids


def take_snapshot(site: Site, record: WindowRecord, grid: Grid, status: Statuses, now_s: float) -> Snapshot:
    window, allowances = record.window, record.allowances
    slot = min(int((now_s - window.start_s) // window.slot_s), window.slots - 1)
    now = max(slot, 0)
    planned_kw = allowances.scheduled_kw.sum(axis=0)
    cars_kw = np.where(np.arange(window.slots) < slot, record.drawn_kw.sum(axis=0), planned_kw)

    kw = np.zeros_like(allowances.kw)
    kw[:, now] = np.where(status.heard, status.draw_kw, allowances.kw[:, now])
    return Snapshot(
        window=window,
        now_s=now_s,
        slot=slot,
        baseline_kw=grid.baseline_kw,
        total_kw=grid.baseline_kw + cars_kw,
        draw_kw=float(status.draw_kw.sum()),
        planned_kw=float(planned_kw[slot]) if slot >= 0 else 0.0,
        tightest=_tightest(grid, sum_by(site.point, kw, len(grid.points)), now),
        plugged=int(status.plugged.sum()),
        charging=int((status.draw_kw > 0).sum()),
        done=int((status.plugged & ~status.wants_energy & ~status.asleep).sum()),
        faulty=int((status.asleep | (status.draws_less & ~status.full) | status.fault).sum()),
        boards=len(site.ids),
        heard=int(status.heard.sum()),
        silent=abbreviate(site.names(np.flatnonzero(~status.heard))),
    )


def _tightest(grid: Grid, point_kw: Floats, slot: int) -> LowestVoltage | FuseCurrent:
    flow = grid.flow(point_kw)
    if isinstance(grid, FuseGrid):
        return grid.fullest(flow, slice(slot, slot + 1))
    voltages_pu = flow.voltage_pu[:, slot]
    return LowestVoltage(grid.limits[voltages_pu.argmin()], float(voltages_pu.min()))
