"""The top of a plan's page: whether the cars are charged, whether the limits hold, and the peak load."""

import math
from dataclasses import dataclass
from typing import Literal

from valleyfill.assessment.energy import FULL, SHORT_KWH
from valleyfill.problem.fuse_feeder import PHASE_NAMES
from valleyfill.problem.limits import VoltageLimit
from valleyfill.report.findings import fullest_fuse
from valleyfill.report.formatting import format_clock_time, format_number
from valleyfill.result import Plan, Violation, format_duration
from valleyfill.wording import counted

_SAME_PEAK = 0.0005  # a smaller change, as a fraction of the uncontrolled peak, would print as 0.0%

Tone = Literal["good", "note", "bad", "plain"]  # a class in page.css, which gives a colour and a sign


@dataclass(frozen=True)
class OverviewCard:
    tone: Tone
    headline: str  # a whole sentence, for the page's heading
    value: str  # a number with its unit, in large type
    detail: str


def overview_cards(plan: Plan) -> dict[str, OverviewCard]:
    return {"Cars": _cars(plan), "Limits": _limits(plan), "Peak": _peak(plan)}


def caveats(plan: Plan) -> list[str]:
    """Sentences that go before the headlines, which would mislead without them."""
    found = {
        "The run was stopped before the end of the night.": _run_was_stopped(plan),
        "The plan has not converged.": plan.outcome.stopped,
        "The chargers' minimum rates are ignored.": plan.outcome.relaxed,
        "Some schedules are impossible.": plan.other_problems and "live" not in plan.summary,
        f"{counted(len(plan.schedules.silent), 'board')} stopped answering.": plan.schedules.silent,
    }
    return [sentence for sentence, applies in found.items() if applies]


def violation_value(violation: Violation) -> str:
    """The value that breaks a limit, with its unit."""
    value = f"{violation.value:,.{5 if violation.limit.unit == 'pu' else 1}f} {violation.limit.unit}"
    return "No solution" if _unsolved(violation) else value


def _run_was_stopped(plan: Plan) -> bool:
    live = plan.summary.get("live")
    return live is not None and not live["complete"]


def _cars(plan: Plan) -> OverviewCard:
    cars, short = plan.cars, len(plan.shortfalls)
    if not cars and not plan.unmet:
        return OverviewCard("plain", "There are no cars to charge.", "0 kWh", "No stay lies in the horizon.")
    drawn_kwh = float(plan.schedules.kw.sum()) * plan.scenario.horizon.slot_hours
    missing_kwh = sum(shortfall.kwh for shortfall in plan.shortfalls)
    drawn, remark = f"{format_number(drawn_kwh)} kWh", ""
    if plan.unmet_kwh > missing_kwh + SHORT_KWH:
        remark = f" In all, {format_number(plan.unmet_kwh)} kWh of the requests is not delivered."
    if short:
        who = f"All {cars:,} cars" if 1 < cars == short else f"{short:,} of {counted(cars, 'car')}"
        headline = f"{who} {'is' if short == 1 else 'are'} short of energy."
        detail = f"The cars draw {drawn}, and need {format_number(drawn_kwh + missing_kwh)} kWh.{remark}"
        return OverviewCard("bad", headline, f"{format_number(missing_kwh)} kWh short", detail)
    if _run_was_stopped(plan):
        return OverviewCard("note", "The cars may not be charged.", drawn, "Drawn from the grid so far.")
    causes = {cause for car in plan.unmet for cause in car.causes}
    if "live" in plan.summary and plan.other_problems:
        headline = "The horizon is too short to charge every car."
        return OverviewCard(
            "bad", headline, f"{format_number(plan.unmet_kwh)} kWh unmet", f"The cars draw {drawn}."
        )
    headline = "The car is charged" if cars == 1 else f"All {cars:,} cars are charged"
    lacks_time = causes - {FULL}
    headline += " as far as time allows." if lacks_time else "."
    detail = f"Drawn from the grid by {counted(cars, 'car')}.{remark}"
    return OverviewCard("note" if lacks_time else "good", headline, drawn, detail)


def _limits(plan: Plan) -> OverviewCard:
    if violations := plan.violations or plan.ac_violations:
        worst, count = next(filter(_unsolved, violations), violations[0]), len(violations)
        value, time = violation_value(worst), format_clock_time(worst.time, plan.scenario.horizon)
        detail = f"At {time}, {worst.limit.name} {worst.limit.describe_violation(worst.value)}"
        if _unsolved(worst):
            detail = f"The feeder cannot carry its load at {time}"
        if not plan.violations:
            detail += ' in the AC power flow. To hold the limits there too, set model = "ac" in the scenario.'
            return OverviewCard("note", "The limits hold, but only in the linear model.", value, detail)
        headline = "A limit is broken." if count == 1 else f"{count:,} limits are broken."
        detail += (
            "." if plan.scenario.model == "ac" or plan.min_voltage_pu is None else " in the linear model."
        )
        if worst.duration_s is not None:
            detail += f" It is broken for {format_duration(worst.duration_s)} at a stretch."
        detail += " This happens even with no car charging." if worst.by_baseline else ""
        return OverviewCard("bad", headline, value, detail)
    value, detail = _nearest_to_limit(plan)
    if plan.summary.get("live", {}).get("unchecked_kwh", 0) > SHORT_KWH:
        return OverviewCard("note", "The limits hold, where they could be checked.", value, detail)
    return OverviewCard("good", "The limits hold.", value, detail)


def _nearest_to_limit(plan: Plan) -> tuple[str, str]:
    """The value and the detail of a card whose limits hold."""
    if fullest := fullest_fuse(plan):
        amps = max(fullest.phase_a)
        where = f"fuse {fullest.name} on {PHASE_NAMES[fullest.phase_a.index(amps)]}"
        mean = "" if plan.power is None else ", as the mean of a slot"
        return f"{amps:,.1f} of {fullest.limit_a:,g} A", f"The current nearest to its limit{mean}: {where}."
    detail = f"The lowest voltage in the AC power flow. The limit is {plan.scenario.min_voltage_pu:g} pu."
    if math.isfinite(max_pu := plan.scenario.max_voltage_pu):
        detail += f" The highest is {plan.flow.voltage_pu.max():.4f} pu, and its limit {max_pu:g} pu."
    if plan.flow.loading.size:
        detail += f" The highest loading is {plan.flow.loading.max():.0%} of a rating."
    return f"{plan.min_voltage_pu:.4f} pu", detail


def _unsolved(violation: Violation) -> bool:
    """Whether the power flow has no solution there, which is recorded as a voltage of 0."""
    return isinstance(violation.limit, VoltageLimit) and not violation.value > 0


def _peak(plan: Plan) -> OverviewCard:
    peak_kw, uncontrolled_kw = float(plan.total_kw.max()), float(plan.uncontrolled_total_kw.max())
    peak, baseline = f"{format_number(peak_kw)} kW", f"{format_number(plan.grid.baseline_kw.max())} kW"
    if not len(plan.scenario.fleet.charger):
        return OverviewCard("plain", "The peak is that of the baseline.", peak, "The load without any car.")
    detail = f"Uncontrolled, it would be {format_number(uncontrolled_kw)} kW. Without cars, {baseline}."
    change_kw = abs(peak_kw - uncontrolled_kw)
    if change_kw <= _SAME_PEAK * abs(uncontrolled_kw):
        return OverviewCard("plain", "The peak is the same as with uncontrolled charging.", peak, detail)
    amount, higher = f"{format_number(change_kw)} kW", peak_kw > uncontrolled_kw
    if min(peak_kw, uncontrolled_kw) > 0:
        fraction = change_kw / uncontrolled_kw
        amount = f"{fraction:.{0 if fraction >= 0.1 else 1}%}"
    headline = f"The peak is {amount} {'higher' if higher else 'lower'} than with uncontrolled charging."
    # A lower peak is not marked as good if energy was left undelivered.
    return OverviewCard("note" if higher else "plain" if plan.shortfalls else "good", headline, peak, detail)
