"""`valleyfill groups`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from valleyfill.cli import options
from valleyfill.cli.console import stdout

_HELP = "Also write report.html, with the paper's heat maps."
_ReportFolder = Annotated[Path | None, typer.Option(metavar="DIR", help=_HELP, callback=options.check_out)]


def command(
    scenario: options.ScenarioPath,
    as_json: options.AsJson = False,
    out: _ReportFolder = None,
    slice_rows: options.SliceRows = None,
) -> None:
    """Show the paper's groups, voltage subsets and FLOP savings, and the groups that exact forms."""
    from valleyfill.groups import find_groups
    from valleyfill.report.save import save_groups

    grouping, found = find_groups(scenario, slice_rows, paper_needed=out is not None)
    if out is not None and grouping is not None:
        save_groups(grouping, out)
    if as_json:
        print(json.dumps(found, indent=2))
    else:
        stdout.print("\n".join(_describe(found)))


def _describe(found: dict[str, Any]) -> Iterator[str]:
    if flops := found["flops"]:
        origin = "derived from the feeder" if found["derived"] else "as the scenario gives them"
        yield f"spmds: n = {found['n']}, d = {found['d']}, groups {origin}"
        for number, group in enumerate(found["groups"], 1):
            nodes, voltages = ("{}-{}".format(*group[key]) for key in ("nodes", "voltages"))
            yield f"  group {number}: nodes {nodes}, voltages {voltages}, {group['cars']:,} cars"
        for side in ("primal", "dual"):
            yield f"  {side} FLOPs saved: {flops[f'{side}_saved']:,} ({flops[f'{side}_ratio']:.2%})"
    exact = found["exact"]
    yield f"exact: {len(exact['watched'])} limits watched, in slices of at most {exact['slice_rows']} rows"
    for number, group in enumerate(exact["groups"], 1):
        buses = group["buses"]
        where = ", ".join(buses) if len(buses) <= 6 else f"{buses[0]} to {buses[-1]}, {len(buses):,} in all"
        yield f"  group {number}: {group['cars']:,} cars, {group['rows']} rows, buses {where}"
