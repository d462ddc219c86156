"""The state of a run at one moment, for a display."""

from dataclasses import dataclass

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.grid.base import Grid
from valleyfill.live.feeder_capacity import FeederCapacity
from valleyfill.live.site import Site, Statuses
from valleyfill.live.window_record import WindowRecord
from valleyfill.problem.horizon import Horizon
from valleyfill.wording import abbreviate


@dataclass(frozen=True)
class Snapshot:
    window: Horizon
    now_s: float
    slot: int  # negative before the window
    baseline_kw: Floats  # [slot]
    total_kw: Floats  # [slot] with the cars: as metered before `slot`, and as scheduled from there
    draw_kw: float  # of the cars that were heard
    planned_kw: float  # of all cars, in this slot
    voltage_pu: float  # the lowest in a power flow of the baseline and the present draw
    voltage_limit_pu: float
    lowest: str  # where that is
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
    voltages_pu = grid.flow(FeederCapacity(grid, site.point).at_points(kw)).voltage_pu[:, now]
    lowest = grid.limits[voltages_pu.argmin()]
    return Snapshot(
        window=window,
        now_s=now_s,
        slot=slot,
        baseline_kw=grid.baseline_kw,
        total_kw=grid.baseline_kw + cars_kw,
        draw_kw=float(status.draw_kw.sum()),
        planned_kw=float(planned_kw[slot]) if slot >= 0 else 0.0,
        voltage_pu=float(voltages_pu.min()),
        voltage_limit_pu=lowest.bound,
        lowest=lowest.name,
        plugged=int(status.plugged.sum()),
        charging=int((status.draw_kw > 0).sum()),
        done=int((status.plugged & ~status.wants_energy & ~status.asleep).sum()),
        faulty=int((status.asleep | (status.draws_less & ~status.full) | status.fault).sum()),
        boards=len(site.ids),
        heard=int(status.heard.sum()),
        silent=abbreviate(site.names(np.flatnonzero(~status.heard))),
    )
