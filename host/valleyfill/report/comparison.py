"""Writes the files of `valleyfill compare`."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from valleyfill.grid.fuses import fuse_records
from valleyfill.report.figures.comparison import comparison_figures
from valleyfill.report.findings import fullest_fuse
from valleyfill.report.formatting import format_number
from valleyfill.report.page import render
from valleyfill.report.result_folder import Content, as_json, replace_files
from valleyfill.report.save import DATA_FILES, data_files
from valleyfill.result import RESULTS_VERSION, Plan
from valleyfill.wording import counted

_NONE = "\N{EN DASH}"


class ComparisonRow:
    """One method's results. The attributes are the keys of its entry in compare.json."""

    def __init__(self, plan: Plan) -> None:
        summary = plan.summary
        sent = plan.boards.bytes_per_round if plan.boards else plan.outcome.payload_bytes_per_round
        self.method = plan.method
        self.peak_kw: float = summary["peak_kw"]
        self.min_voltage_pu: float | None = summary["min_voltage_pu"]
        self.fullest_fuse = fuse_records([fullest])[0] if (fullest := fullest_fuse(plan)) else None
        self.delivered_kwh: float = summary["delivered_kwh"]
        self.shortfall_kwh: float = summary["shortfall_kwh"]
        self.rounds: int = summary["rounds"]
        self.bytes_per_round = round(sent, 1) if sent and self.rounds else None
        self.bytes_computed = self.bytes_per_round is not None and not plan.boards  # and not measured
        self.solve_s = round(plan.solve_s, 3)
        self.ok = plan.ok
        self.verdict = _verdict(plan)

    @property
    def cells(self) -> dict[str, str]:
        """The row as text, under its columns' headings. Computed bytes are marked with *."""
        sent = _NONE if self.bytes_per_round is None else f"{self.bytes_per_round:,.0f}"
        return {
            "Method": self.method,
            "Peak (kW)": f"{self.peak_kw:,.1f}",
            **self._limit_cell(),
            "Delivered (kWh)": f"{self.delivered_kwh:,.1f}",
            "Rounds": f"{self.rounds:,}" if self.rounds else _NONE,
            "Bytes a round": sent + "*" * self.bytes_computed,
            "Time (s)": f"{self.solve_s:,.2f}",
            "Verdict": self.verdict,
        }

    def _limit_cell(self) -> dict[str, str]:
        if fuse := self.fullest_fuse:
            return {"Fullest fuse (A)": f"{max(fuse['peak_a']):,.1f} of {fuse['limit_a']:,g}"}
        return {"Lowest voltage (pu)": f"{self.min_voltage_pu:.4f}" if self.min_voltage_pu else "no solution"}


def save_comparison(plans: Sequence[Plan], refused: Mapping[str, str], folder: Path) -> list[ComparisonRow]:
    """Write report.html, compare.json, and a subfolder with each method's schedule.csv and summary.json.

    There is at least one plan, and all are of one scenario. `refused` says why each other method could not
    run. Files that an earlier comparison wrote for those methods are removed. Returns the table's rows.
    """
    rows = [ComparisonRow(plan) for plan in plans]
    context = {"headlines": _headlines(plans), "plans": plans, "rows": rows, "refused": refused}
    page = render("comparison.html", comparison_figures(plans), **context)
    files: dict[str, Content] = {"report.html": [page]}
    for plan in plans:
        files |= {f"{plan.method}/{name}": content for name, content in data_files(plan).items()}
    record = {"version": RESULTS_VERSION, "methods": [vars(row) for row in rows], "refused": refused}
    files["compare.json"] = as_json(record)
    replace_files(folder, files, stale=[f"{method}/{name}" for method in refused for name in DATA_FILES])
    return rows


def _verdict(plan: Plan) -> str:
    """Each of the plan's problems in two or three words, or "good"."""
    found = {
        f"{counted(len(plan.violations), 'limit')} broken": plan.violations,
        "not converged": plan.outcome.stopped,
        "minimum rates ignored": plan.outcome.relaxed,
        f"{counted(len(plan.shortfalls), 'car')} short": plan.shortfalls,
        f"{counted(len(plan.schedules.silent), 'board')} silent": plan.schedules.silent,
    }
    return ", ".join([words for words, applies in found.items() if applies] or plan.problems) or "good"


def _headlines(plans: Sequence[Plan]) -> list[str]:
    good = [plan for plan in plans if plan.ok]
    if not good:
        return ["No method gives a plan without problems."]
    verb, whose = ("charges", "Its") if len(good) == 1 else ("charge", "Their lowest")
    model = " of the linear model" if any(plan.ac_violations for plan in good) else ""
    peak = format_number(min(plan.total_kw.max() for plan in good))
    uncontrolled = format_number(plans[0].uncontrolled_total_kw.max())
    return [
        f"{len(good)} of {counted(len(plans), 'method')} {verb} the cars within the limits{model}.",
        f"{whose} peak is {peak} kW, against {uncontrolled} kW with uncontrolled charging.",
    ]
