"""The results of a period, in the form of a plan: what was drawn, set against limits and requests."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np

from valleyfill.arrays import Bools, Floats, sum_by
from valleyfill.assessment.energy import Loss, time_losses, uncontrolled_kw, unmet_by_car
from valleyfill.assessment.limits import check_slots
from valleyfill.assessment.room import limit_causes, unexplained
from valleyfill.chargers.planning import BoardFigures, Schedules
from valleyfill.grid.build import build_grid
from valleyfill.inputs.scenario import Scenario
from valleyfill.live import remarks
from valleyfill.live.drawn_power import NEGLIGIBLE_KWH, DrawnPower, drawn_power
from valleyfill.live.drivers import Drivers, only_stays
from valleyfill.live.energy_account import EnergyAccount, account_for
from valleyfill.live.forecast import Forecast
from valleyfill.live.journal import Journal
from valleyfill.live.judged_stays import JudgedStays, observed_stays, rehearsed_stays
from valleyfill.live.metering.findings import MeterFindings, SiteTruth
from valleyfill.live.nights import nth_night, number_at, slot_at
from valleyfill.live.options import RunOptions
from valleyfill.live.period_record import PeriodRecord
from valleyfill.live.shortfall_causes import ShortfallCauses
from valleyfill.live.window_record import Progress
from valleyfill.methods.base import Outcome, Round
from valleyfill.problem.horizon import Horizon
from valleyfill.result import Plan, Shortfall

_METER_FAILED = "room was kept back while the meter could not be used"


@dataclass(frozen=True, kw_only=True)
class NightResult(Plan):
    """Its `violations` are those of each moment. `outcome.history` is of the re-plan with the most cars."""

    complete: bool  # false if the run was stopped before the night's end
    replans: int
    unfinished_replans: int
    rounds: int  # of all re-plans
    outside_kwh: float  # drawn on a fallback, outside any window that the board held
    unchecked_kwh: float = 0.0  # the energy that could not be checked against the limits
    longest_overload_s: float = 0.0
    estimated: list[str] = field(default_factory=list)  # the ids of chargers that did not measure all energy
    old_firmware: list[str] = field(default_factory=list)
    simulated: bool = False
    output: str | None = None  # that a rehearsal's boards drove
    faults: list[str] = field(default_factory=list)  # that it played
    meter: dict[str, Any] | None = None  # of a site with a meter or an operator's limit

    @property
    def summary(self) -> dict[str, Any]:
        inherited = {each.name for each in fields(Plan)} | {"rounds"}
        live = {name: value for name, value in vars(self).items() if name not in inherited}
        if self.meter is None:
            del live["meter"]
        return super().summary | {"rounds": self.rounds, "live": live}


class _Observed(NamedTuple):
    scenario: Scenario  # with the period's own horizon, baseline and stays
    record: PeriodRecord
    drawn: DrawnPower
    stays: JudgedStays
    metering: MeterFindings


class Judge:
    """A rehearsal is judged against its `drivers` and `truth`, and a real run by its polls and meter."""

    def __init__(
        self,
        given: Scenario,
        options: RunOptions,
        journal: Journal,
        forecast: Forecast,
        drivers: Drivers | None,
        truth: SiteTruth | None,
    ) -> None:
        self._given, self._options, self._journal = given, options, journal
        self._forecast, self._drivers, self._truth = forecast, drivers, truth

    def result(self, period: Horizon) -> NightResult:
        """The limits are judged within the period, and each stay that is over in it from its arrival on."""
        scenario, record, drawn, stays, metering = observed = self._observe(period)
        options, fleet, progress, grid = self._options, stays.fleet, record.progress, build_grid(scenario)
        counted_here = stays.over_in(period)
        from_s = max(fleet.arrival_s[counted_here].min(initial=period.start_s), stays.served.start_s)
        whole = self._observe(period.from_slot(first)) if (first := slot_at(period, from_s)) < 0 else observed
        account = self._account(whole, period)

        outcome = _outcome(progress, bool(options.max_rounds or account.short_kwh.any()))
        point = fleet.points_of(grid.points)
        slots = check_slots(scenario, grid, sum_by(point, drawn.kw, len(grid.points)))
        moments = metering.check_moments(grid, point, drawn.curves)
        short = _shortfalls(whole, account, outcome)
        full_kwh = account.requests.need_kwh(whole.stays.served)
        needs_kwh = whole.stays.fleet.by_charger(np.where(whole.stays.full, full_kwh, account.need_kwh))
        need_kwh = dict(zip(fleet.ids, needs_kwh.tolist(), strict=True))
        later = []
        if self._drivers and progress.closed and stays.served.end_s <= period.end_s:
            later = self._drivers.unplayed(self._night_of(period))
        losses = [*short, *account.other_losses]
        losses += [loss for each in later for loss in time_losses(each, period, each.request_kwh)]
        silent = tuple(np.array(fleet.ids)[record.unread].tolist()) if progress.closed else ()
        truth, unmet = record.rehearsed, unmet_by_car(losses, account.requests, *later)
        problems, notes = remarks.horizon_remarks(losses, unmet, account.requests.request_kwh.sum())
        outside_kwh = round(float(drawn.outside_kwh.sum()), 4)
        assumed_hours = float(self._forecast.assumed(period).sum()) * period.slot_hours
        assumed_hours *= not metering.is_measured
        return NightResult(
            scenario=scenario,
            grid=grid,
            method=options.method,
            outcome=outcome,
            schedules=Schedules(
                fleet.ids, drawn.kw, uncontrolled_kw(fleet, period, stays.served), account.short_kwh, silent
            ),
            flow=slots.flow,
            headroom=slots.headroom,
            violations=moments.violations,
            ac_violations=slots.ac_violations,
            shortfalls=tuple(
                Shortfall(each.id, each.kwh, need_kwh[each.id], each.causes[0]) for each in short
            ),
            boards=BoardFigures(**progress.boards) if progress.boards else None,
            solve_s=progress.solve_s,
            unmet=unmet,
            other_problems=problems,
            notes=(
                *notes,
                *remarks.limit_notes(moments, outside_kwh, assumed_hours),
                *metering.notes(),
                *remarks.car_notes(stays, counted_here, losses, progress.closed),
                *remarks.later_stays_note(stays, ~counted_here & (stays.due_s > period.end_s)),
                *remarks.meter_notes(fleet.ids, record, drawn),
            ),
            power=drawn.curves,
            complete=progress.closed,
            replans=progress.replans,
            unfinished_replans=progress.unfinished,
            rounds=progress.rounds,
            outside_kwh=outside_kwh,
            unchecked_kwh=outside_kwh,
            longest_overload_s=moments.longest_s,
            meter=metering.summary,
            estimated=progress.estimated,
            old_firmware=progress.undetailed,
            simulated=options.simulate,
            output=truth.output if truth else "simulated" if options.simulate else None,
            faults=list(truth.faults)
            if truth
            else [f"those of {options.faults.name}"]
            if options.faults
            else [],
        )

    def _night_of(self, period: Horizon) -> int:
        return number_at(self._given.horizon, period.end_s - period.slot_s)

    def _observe(self, period: Horizon) -> _Observed:
        chargers = self._given.fleet
        record = PeriodRecord(self._journal, chargers.ids, period, self._forecast)
        drawn = drawn_power(record, chargers)
        if self._drivers:
            span = self._drivers.span(self._night_of(period))
            stays = rehearsed_stays(self._drivers.during(period), span, record)
        else:
            stays = observed_stays(chargers, record, drawn)
        scenario = replace(self._given, horizon=period, baseline=record.baseline, fleet=stays.fleet)
        metering = MeterFindings(scenario, self._journal, self._truth, record.known_until_s)
        return _Observed(replace(scenario, baseline=metering.baseline), record, drawn, stays, metering)

    def _account(self, whole: _Observed, period: Horizon) -> EnergyAccount:
        _, record, drawn, stays, _ = whole
        counted_here = stays.over_in(period)
        later_kwh = np.zeros(len(counted_here)) if self._drivers else self._after_the_run_kwh(whole)
        real_output = not self._drivers or self._options.output not in (None, "simulated")
        return account_for(stays, counted_here, record, drawn, later_kwh, real_output)

    def _after_the_run_kwh(self, observed: _Observed) -> Floats:
        """[stay] What a car that is still plugged in can yet get: its fallback, and then the next night."""
        _, record, _, stays, _ = observed
        fleet, end_s = stays.fleet, stays.served.end_s
        next_s = max(nth_night(self._given.horizon, self._night_of(record.horizon) + 1).start_s, end_s)
        here: Bools = np.array([(stay.departure_s or np.inf) > end_s for stay in stays.seen], dtype=bool)
        fallback_kw = np.minimum(record.allowances.fallback_kw[fleet.charger], fleet.max_kw)
        between_kj = fallback_kw * (fleet.departure_s.clip(end_s, next_s) - end_s)
        kwh: Floats = here * (between_kj + fleet.max_kw * (fleet.departure_s - next_s).clip(min=0)) / 3600
        return kwh


def _outcome(progress: Progress, strict: bool) -> Outcome:
    """A re-plan that stopped early is a problem only if `strict`."""
    stopped = None
    if not progress.closed:
        stopped = "the run was stopped before the night's end"
    elif progress.unfinished and strict:
        stopped = f"{progress.unfinished} of its {progress.replans} re-plans ran out of rounds or time"
    history = tuple(replace(Round(**round_), number=i) for i, round_ in enumerate(progress.history, 1))
    return Outcome(history, stopped)


def _shortfalls(observed: _Observed, account: EnergyAccount, outcome: Outcome) -> list[Loss]:
    """The largest first."""
    scenario, record, drawn, stays, metering = observed
    if not len(short := np.flatnonzero(account.short_kwh)):
        return []
    fleet, grid = stays.fleet, metering.with_operators_limit(build_grid(scenario))
    # Room that was reserved for a charger was not there for the others, whether it was used or not.
    taken_kw = sum_by(
        fleet.points_of(grid.points), np.maximum(drawn.kw, record.allowances.kw), len(grid.points)
    )
    headroom = grid.headroom(taken_kw)
    had_kw = np.maximum(drawn.kw, record.allowances.scheduled_kw)
    lack_kwh = account.need_kwh - account.drawn_kwh
    lacking = only_stays(
        fleet, lack_kwh >= np.minimum(NEGLIGIBLE_KWH, fleet.highest(lack_kwh))[fleet.charger]
    )
    limits = limit_causes(lacking, record.horizon, grid, headroom, had_kw, account.short_kwh, short)
    causes = ShortfallCauses(stays, account, record, drawn)
    otherwise = _METER_FAILED if metering.meter_failed else unexplained(outcome)
    found = [
        Loss(fleet.ids[i], float(account.short_kwh[i]), causes.of(i, limit) or (otherwise,))
        for i, limit in zip(short.tolist(), limits, strict=True)
    ]
    return sorted(found, key=lambda loss: -loss.kwh)
