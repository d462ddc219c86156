"""The results of a night, in the form of a plan: what the meters say was drawn, checked against the grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from valleyfill.arrays import Floats
from valleyfill.assessment import assess
from valleyfill.chargers.model.projection import fill_in_order
from valleyfill.chargers.planning import BoardFigures, Schedules
from valleyfill.inputs.scenario import Scenario
from valleyfill.live.drawn_power import drawn_power
from valleyfill.live.loaded_night import LoadedNight
from valleyfill.live.night_record import NightRecord, ObservedStay
from valleyfill.live.nights import drivers_on
from valleyfill.live.occupancy import UNSEEN
from valleyfill.live.options import RunOptions
from valleyfill.methods.base import Outcome, Round
from valleyfill.problem.fleet import Fleet, Stay, fleet_from_stays
from valleyfill.result import Plan

_NEGLIGIBLE_KWH = 0.02  # a board starts no car for less than 10 Wh, and counts in whole watts


@dataclass(frozen=True)
class NightResult(Plan):
    """`outcome.history` is that of the re-plan that had the most cars."""

    complete: bool  # false if the run was stopped before the night's end
    replans: int
    unfinished_replans: int
    rounds: int  # of all re-plans
    outside_kwh: float  # drawn on a fallback before or after the slots

    @property
    def summary(self) -> dict[str, Any]:
        names = "complete", "replans", "unfinished_replans", "outside_kwh"
        return super().summary | {
            "rounds": self.rounds,
            "live": {name: getattr(self, name) for name in names},
        }


Save = Callable[[NightResult, list[Path]], None]  # writes a night's results into each folder


def write_results(scenario: Scenario, options: RunOptions, save: Save, loaded: LoadedNight) -> NightResult:
    """The output folder has the latest night that has begun, and its folder nights/ has each of them."""
    out, record, night = options.out, loaded.record, loaded.record.night
    drivers = drivers_on(scenario.fleet, scenario.horizon, night) if options.simulate else None
    result = _night_result(loaded, options, drivers)
    begun = record.progress.closed or record.progress.slots_watched > 0
    folders = [out] if begun or not (out / "summary.json").exists() else []
    if begun and (not options.simulate or (options.nights or 1) > 1):
        folders.append(out / "nights" / night.time(0).date().isoformat())
    save(result, folders)
    return result


def _night_result(loaded: LoadedNight, options: RunOptions, drivers: Fleet | None) -> NightResult:
    """A rehearsal is judged against its `drivers`, and a real night against what the chargers report.

    A re-plan that stopped early is a problem if a car is short, or if the user set `max_rounds`.
    """
    scenario, grid, record, method = loaded.scenario, loaded.grid, loaded.record, options.method
    night, progress = record.night, record.progress
    drawn = drawn_power(record, scenario.fleet)
    drawn_kwh = drawn.kw.sum(axis=1) * night.slot_hours
    fleet = drivers or _observed_fleet(scenario.fleet, record, drawn_kwh)
    need_kwh = fleet.need_kwh(night)
    short_kwh = np.bincount(fleet.charger, need_kwh, len(fleet.ids)) - drawn_kwh
    if not progress.closed:
        short_kwh = np.minimum(short_kwh, record.unmet_kwh)
    short_kwh = np.where(short_kwh > _NEGLIGIBLE_KWH, short_kwh, 0)
    uncontrolled_kw = fleet.by_charger(fill_in_order(fleet.cap_kw(night), need_kwh / night.slot_hours))
    silent = tuple(np.array(fleet.ids)[record.unread].tolist()) if progress.closed else ()
    schedules = Schedules(fleet.ids, drawn.kw, uncontrolled_kw, short_kwh, silent)

    stopped = None
    if not progress.closed:
        stopped = "the run was stopped before the night's end"
    elif progress.unfinished and (options.max_rounds or short_kwh.any()):
        stopped = f"{progress.unfinished} of its {progress.replans} re-plans ran out of rounds or time"
    history = tuple(replace(Round(**round_), number=i) for i, round_ in enumerate(progress.history, 1))
    boards = BoardFigures(**progress.boards) if progress.boards else None
    outcome = Outcome(history, stopped)
    plan = assess(replace(scenario, fleet=fleet), grid, method, outcome, schedules, boards, progress.solve_s)

    causes = {name: _shortfall_cause(_stays(record, charger)) for charger, name in enumerate(fleet.ids)}
    shortfalls = tuple(replace(short, reason=causes[short.id] or short.reason) for short in plan.shortfalls)
    return NightResult(
        **vars(replace(plan, shortfalls=shortfalls, power=drawn.curves)),
        complete=progress.closed,
        replans=progress.replans,
        unfinished_replans=progress.unfinished,
        rounds=progress.rounds,
        outside_kwh=round(float(record.outside_kwh.sum()), 4),
    )


def _stays(record: NightRecord, charger: int) -> list[ObservedStay]:
    """A charger's stays in the night. One that began unseen is dated from when the charger became free."""
    night, stays = record.night, []
    free_s = night.start_s
    for stay in record.stays[charger]:
        arrival_s = free_s if stay.cause == UNSEEN else stay.arrival_s
        if (stay.departure_s or night.end_s) > night.start_s and arrival_s < night.end_s:
            stays.append(replace(stay, arrival_s=arrival_s))
        free_s = max(free_s, stay.departure_s or night.end_s)
    return stays


def _shortfall_cause(stays: list[ObservedStay]) -> str:
    """What last went wrong at a charger that is short, if anything did."""
    return next((stay.cause for stay in stays[::-1] if stay.cause), "") if stays else UNSEEN


def _observed_fleet(fleet: Fleet, record: NightRecord, drawn_kwh: Floats) -> Fleet:
    """The stays that the polls showed. Those at one charger share what was drawn and lacking there."""
    night, observed = record.night, {name: list[Stay]() for name in fleet.ids}
    rating_kw = dict(zip(fleet.charger.tolist(), fleet.max_kw.tolist(), strict=True))
    for charger, wanted_kwh in enumerate(drawn_kwh + record.unmet_kwh):
        stays = _stays(record, charger)
        if wanted_kwh and not stays:  # a car came and went unseen
            stays = [ObservedStay(night.start_s)]
        asked_kwh = sum(stay.need_kwh for stay in stays)
        for stay in stays:
            share = stay.need_kwh / asked_kwh if asked_kwh else 1 / len(stays)
            max_kw = max(stay.max_kw, record.drawn_kw[charger].max()) or rating_kw[charger]
            from_ms, to_ms = round(1000 * stay.arrival_s), round(1000 * (stay.departure_s or night.end_s))
            observed[fleet.ids[charger]].append(Stay(from_ms, to_ms, share * wanted_kwh, max_kw, min_kw=0.0))
    return fleet_from_stays(observed, fleet.buses)
