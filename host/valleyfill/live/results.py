"""The results of a night, in the form of a plan: what was drawn, set against limits and requests."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from valleyfill.arrays import Floats, sum_by
from valleyfill.assessment.energy import Loss, time_losses, uncontrolled_kw, unmet_by_car
from valleyfill.assessment.limits import check_slots
from valleyfill.assessment.moments import MomentVerdict, check_moments
from valleyfill.assessment.room import limit_causes, unexplained
from valleyfill.chargers.planning import BoardFigures, Schedules
from valleyfill.inputs.scenario import Scenario
from valleyfill.live import remarks
from valleyfill.live.drawn_power import DrawnPower, differ, drawn_power
from valleyfill.live.earlier_hours import grid_from, with_early_arrivals
from valleyfill.live.energy_account import EnergyAccount, account_for
from valleyfill.live.judged_stays import JudgedStays, observed_stays, rehearsed_stays
from valleyfill.live.loaded_night import LoadedNight
from valleyfill.live.nights import drivers_on, nth_night
from valleyfill.live.options import RunOptions
from valleyfill.live.shortfall_causes import ShortfallCauses
from valleyfill.live.window_record import Progress, WindowRecord
from valleyfill.methods.base import Outcome, Round
from valleyfill.problem.fleet import Fleet
from valleyfill.problem.power_curve import PowerCurve
from valleyfill.result import Plan, Shortfall


@dataclass(frozen=True, kw_only=True)
class NightResult(Plan):
    """Its `violations` are those of each moment. `outcome.history` is of the re-plan with the most cars."""

    complete: bool  # false if the run was stopped before the night's end
    replans: int
    unfinished_replans: int
    rounds: int  # of all re-plans
    outside_kwh: float  # drawn on a fallback before or after the slots
    unchecked_kwh: float = 0.0  # the energy outside the slots that could not be checked against the limits
    longest_overload_s: float = 0.0
    estimated: list[str] = field(default_factory=list)  # the ids of chargers that did not measure all energy
    old_firmware: list[str] = field(default_factory=list)
    simulated: bool = False
    output: str | None = None  # that a rehearsal's boards drove
    faults: list[str] = field(default_factory=list)  # that it played

    @property
    def summary(self) -> dict[str, Any]:
        inherited = {each.name for each in fields(Plan)} | {"rounds"}
        live = {name: value for name, value in vars(self).items() if name not in inherited}
        return super().summary | {"rounds": self.rounds, "live": live}


Save = Callable[[NightResult, list[Path]], None]  # writes a night's results into each folder


def write_results(scenario: Scenario, options: RunOptions, save: Save, loaded: LoadedNight) -> NightResult:
    """The output folder has the latest night that has begun, and its folder nights/ has each of them."""
    out, record, night = options.out, loaded.record, loaded.record.window
    result = _night_result(scenario, loaded, options)
    begun = record.progress.closed or record.progress.slots_watched > 0
    folders = [out] if begun or not (out / "summary.json").exists() else []
    if begun and (not options.simulate or (options.nights or 1) > 1):
        folders.append(out / "nights" / night.time(0).date().isoformat())
    save(result, folders)
    return result


def _night_result(given: Scenario, loaded: LoadedNight, options: RunOptions) -> NightResult:
    """A rehearsal is judged against the fleet file, and a real night against what the polls showed."""
    grid, record, night, progress = loaded.grid, loaded.record, loaded.record.window, loaded.record.progress
    drawn, later = drawn_power(record, given.fleet), list[Fleet]()
    if options.simulate:
        stays = rehearsed_stays(drivers_on(given.fleet, given.horizon, night), record)
        real_output = options.output not in (None, "simulated")
        account = account_for(stays, record, drawn, np.zeros(len(stays.seen)), real_output)
        curves = with_early_arrivals(drawn.curves, stays.fleet, record)
        later = [drivers_on(given.later_stays, given.horizon, night)] if progress.closed else []
    else:
        stays, curves = observed_stays(given.fleet, record, drawn), drawn.curves
        account = account_for(stays, record, drawn, _after_the_night_kwh(stays, record), real_output=True)

    fleet, outcome = stays.fleet, _outcome(progress, bool(options.max_rounds or account.short_kwh.any()))
    scenario = replace(loaded.scenario, fleet=fleet)
    slots = check_slots(scenario, grid, sum_by(fleet.points_of(grid.points), drawn.kw, len(grid.points)))
    moments, unchecked_kwh, unplayed_kwh = _check_all_hours(loaded, drawn, curves)
    short = _shortfalls(loaded, stays, account, drawn, outcome)
    needs_kwh = fleet.by_charger(np.where(stays.full, stays.fleet.need_kwh(night), account.need_kwh))
    need_kwh = dict(zip(fleet.ids, needs_kwh.tolist(), strict=True))
    losses = [*short, *account.other_losses]
    losses += [loss for unserved in later for loss in time_losses(unserved, night, unserved.request_kwh)]
    silent = tuple(np.array(fleet.ids)[record.unread].tolist()) if progress.closed else ()
    truth, unmet = record.rehearsed, unmet_by_car(losses, account.requests, *later)
    problems, notes = remarks.horizon_remarks(losses, unmet, account.requests.request_kwh.sum())
    return NightResult(
        scenario=scenario,
        grid=grid,
        method=options.method,
        outcome=outcome,
        schedules=Schedules(fleet.ids, drawn.kw, uncontrolled_kw(fleet, night), account.short_kwh, silent),
        flow=slots.flow,
        headroom=slots.headroom,
        violations=moments.violations,
        ac_violations=slots.ac_violations,
        shortfalls=tuple(Shortfall(loss.id, loss.kwh, need_kwh[loss.id], loss.causes[0]) for loss in short),
        boards=BoardFigures(**progress.boards) if progress.boards else None,
        solve_s=progress.solve_s,
        unmet=unmet,
        other_problems=problems,
        notes=(
            *notes,
            *remarks.limit_notes(moments, unchecked_kwh, unplayed_kwh),
            *remarks.car_notes(stays, losses, progress.closed),
            *remarks.meter_notes(fleet.ids, record, drawn),
        ),
        power=drawn.curves,
        complete=progress.closed,
        replans=progress.replans,
        unfinished_replans=progress.unfinished,
        rounds=progress.rounds,
        outside_kwh=round(float(drawn.outside_kwh.sum()), 4),
        unchecked_kwh=round(unchecked_kwh, 4),
        longest_overload_s=moments.longest_s,
        estimated=progress.estimated,
        old_firmware=progress.undetailed,
        simulated=options.simulate,
        output=truth.output if truth else "simulated" if options.simulate else None,
        faults=list(truth.faults) if truth else [f"those of {options.faults.name}"] if options.faults else [],
    )


def _outcome(progress: Progress, strict: bool) -> Outcome:
    """A re-plan that stopped early is a problem only if `strict`."""
    stopped = None
    if not progress.closed:
        stopped = "the run was stopped before the night's end"
    elif progress.unfinished and strict:
        stopped = f"{progress.unfinished} of its {progress.replans} re-plans ran out of rounds or time"
    history = tuple(replace(Round(**round_), number=i) for i, round_ in enumerate(progress.history, 1))
    return Outcome(history, stopped)


def _after_the_night_kwh(stays: JudgedStays, record: WindowRecord) -> Floats:
    """[stay] What a car that is still plugged in can yet get: its fallback, and then the next night."""
    fleet, end_s, next_s = stays.fleet, record.window.end_s, nth_night(record.window, 1).start_s
    here = np.array([(stay.departure_s or np.inf) > end_s for stay in stays.seen], dtype=bool)
    fallback_kw = np.minimum(record.allowances.fallback_kw[fleet.charger], fleet.max_kw)
    between_kj = fallback_kw * (fleet.departure_s.clip(end_s, next_s) - end_s)
    kwh: Floats = here * (between_kj + fleet.max_kw * (fleet.departure_s - next_s).clip(min=0)) / 3600
    return kwh


def _check_all_hours(
    loaded: LoadedNight, drawn: DrawnPower, curves: Sequence[PowerCurve]
) -> tuple[MomentVerdict, float, float]:
    """The verdict on `curves`, the kWh that it leaves out, and the kWh that they add to what was drawn."""
    start_s = loaded.record.window.start_s

    def kwh_until(time_s: float, of: Sequence[PowerCurve] = curves) -> Floats:
        return np.array([curve.kwh_until(time_s) for curve in of])

    horizon, grid = grid_from(loaded, min([start_s, *(s for curve in curves for s in curve.time_s[:1])]))
    moments = check_moments(grid, horizon, loaded.scenario.fleet.points_of(grid.points), curves, start_s)
    seen_kwh = kwh_until(start_s, drawn.curves)
    unseen_kwh = (drawn.outside_kwh - seen_kwh).clip(min=0) * differ(drawn.outside_kwh, seen_kwh)
    unchecked_kwh = unseen_kwh + kwh_until(horizon.start_s)
    return moments, float(unchecked_kwh.sum()), float((kwh_until(start_s) - seen_kwh).sum())


def _shortfalls(
    loaded: LoadedNight, stays: JudgedStays, account: EnergyAccount, drawn: DrawnPower, outcome: Outcome
) -> list[Loss]:
    """The largest first."""
    fleet, record, grid = stays.fleet, loaded.record, loaded.grid
    if not len(short := np.flatnonzero(account.short_kwh)):
        return []
    # Room that was reserved for a charger was not there for the others, whether it was used or not.
    taken_kw = sum_by(
        fleet.points_of(grid.points), np.maximum(drawn.kw, record.allowances.kw), len(grid.points)
    )
    headroom = grid.headroom(taken_kw)
    had_kw = np.maximum(drawn.kw, record.allowances.scheduled_kw)
    limits = limit_causes(fleet, record.window, grid, headroom, had_kw, account.short_kwh, short)
    causes = ShortfallCauses(stays, account, record, drawn)
    found = [
        Loss(fleet.ids[i], float(account.short_kwh[i]), causes.of(i, limit) or (unexplained(outcome),))
        for i, limit in zip(short.tolist(), limits, strict=True)
    ]
    return sorted(found, key=lambda loss: -loss.kwh)
