"""Writes the result files of `plan`, `demo` and `run`, and the page of `groups`."""

from collections.abc import Sequence
from pathlib import Path

from valleyfill.grid.fuses import FuseGrid
from valleyfill.methods.paper.grouping import Grouping
from valleyfill.report import findings, overview
from valleyfill.report.figures.base import Figure
from valleyfill.report.figures.convergence import convergence_figure
from valleyfill.report.figures.feeder import feeder_figure
from valleyfill.report.figures.fuses import fuse_figures
from valleyfill.report.figures.limits import loading_figure, voltage_figure
from valleyfill.report.figures.matrices import matrix_figures
from valleyfill.report.figures.schedules import schedules_figure
from valleyfill.report.figures.valley import valley_figure
from valleyfill.report.page import render
from valleyfill.report.result_folder import Content, as_json, replace_files
from valleyfill.report.schedule_csv import power_csv, schedule_csv
from valleyfill.result import Plan, format_duration

DATA_FILES = ("schedule.csv", "summary.json")  # summary.json is written last, so it marks a complete set
_POWER_FILE = "power.csv"


def save(plan: Plan, folder: Path | str) -> None:
    """Write schedule.csv, summary.json and report.html, and for a run power.csv.

    Earlier ones are all replaced, or else all kept.
    """
    files: dict[str, Content] = {"report.html": [_page(plan)]}
    if plan.power is not None:
        files[_POWER_FILE] = power_csv(plan.schedules.ids, plan.power, plan.scenario.horizon)
    replace_files(Path(folder), files | data_files(plan), stale={_POWER_FILE} - files.keys())


def save_groups(grouping: Grouping, folder: Path) -> None:
    """Write report.html, with the groups and the paper's three heat maps."""
    page = render("groups.html", matrix_figures(grouping), grouping=grouping)
    replace_files(folder, {"report.html": [page]})


def data_files(plan: Plan) -> dict[str, Content]:
    contents = schedule_csv(plan.schedules, plan.scenario.horizon), as_json(plan.summary)
    return dict(zip(DATA_FILES, contents, strict=True))


def _page(plan: Plan) -> str:
    binding = findings.binding_limits(plan)
    grouping = plan.outcome.grouping if plan.method == "spmds" else None
    limit_figures: Sequence[Figure | None]
    if isinstance(plan.grid, FuseGrid):
        limit_figures = fuse_figures(plan, plan.grid)
    else:
        limit_figures = [voltage_figure(plan), loading_figure(plan), feeder_figure(plan, binding)]
    figures = [
        valley_figure(plan),
        *limit_figures,
        schedules_figure(plan),
        convergence_figure(plan),
        *(matrix_figures(grouping) if grouping else ()),
    ]
    return render(
        "plan.html",
        figures,
        plan=plan,
        cards=overview.overview_cards(plan),
        caveats=overview.caveats(plan),
        binding=binding,
        fuses=findings.fuse_rows(plan),
        grouping=grouping,
        live=plan.summary.get("live"),
        rehearsal=findings.rehearsal_sentence(plan),
        duration=format_duration,
        violation_value=overview.violation_value,
    )
