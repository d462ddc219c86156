"""Which bus of a table feeder is its source, when lines may be written in either direction."""

import re
from collections import Counter

from valleyfill.errors import did_you_mean
from valleyfill.inputs.feeders.balanced import Branch
from valleyfill.inputs.feeders.radial import spanning_forest
from valleyfill.inputs.feeders.table_loads import TableLoads
from valleyfill.inputs.settings import FeederSettings
from valleyfill.inputs.tables.table import Table
from valleyfill.wording import abbreviate, quoted

_SOURCE_WORD = re.compile(r"(source|slack|swing|substation|ref|reference|root|grid)[ _-]?(bus|node)?", re.I)


def choose_source(lines: Table, branches: list[Branch], loads: TableLoads, settings: FeederSettings) -> str:
    if not branches:
        raise lines.error("every line is open or out of service")
    degree = Counter(bus for branch in branches for bus in (branch.start, branch.end))
    if settings.source is not None:
        if (name := str(settings.source)) not in degree:
            raise lines.error(
                f"[feeder] source: no line has the bus {quoted(name)}{did_you_mean(name, degree)}"
            )
        return name
    if (marked := _marked_as_slack(loads)) in degree:
        return marked
    fed = {branch.end for branch in branches}
    unfed = [bus for bus in degree if bus not in fed]
    if len(unfed) == 1:
        if loads.kva.get(unfed[0]):
            lines.warn(f"the source, bus {quoted(unfed[0])}, has a load; [feeder] source names another bus")
        return unfed[0]
    first = (unfed or [branches[0].start])[0]
    if None in spanning_forest([(branch.start, branch.end) for branch in branches], [first]).fed_bus:
        return first  # a loop or an island is the likelier cause, and building the feeder names it
    guess = _guess(branches, degree, unfed, loads)
    if guess is None:
        raise lines.error(
            f"lines run both ways, and none feeds {abbreviate(list(map(quoted, unfed)))}, so the source "
            'is not known. Name it with [feeder] source = "its bus"'
        )
    lines.warn(f"lines run both ways; the source is taken to be bus {quoted(guess)}. Set [feeder] source")
    return guess


def _marked_as_slack(loads: TableLoads) -> str:
    """The one bus whose type is a word like "slack", or a code of 1 or 3 that no other bus has."""
    kinds = loads.table.text("type")
    counts = Counter(kinds)
    marked = [
        bus
        for bus, kind in zip(loads.buses, kinds, strict=True)
        if _SOURCE_WORD.fullmatch(kind) or (kind in ("1", "3") and counts[kind] == 1 and len(kinds) > 2)
    ]
    return marked[0] if len(marked) == 1 and not loads.kva[marked[0]] else ""


def _guess(branches: list[Branch], degree: Counter[str], unfed: list[str], loads: TableLoads) -> str | None:
    """Try each kind of evidence in turn, and return the bus of the first that fits only one."""
    feeding = {branch.start for branch in branches}
    unloaded_ends = [bus for bus, lines in degree.items() if lines == 1 and not loads.kva.get(bus)]
    # Files tend to start at the source, and its line tends to point away. If those disagree, neither counts.
    on_first_line = [bus for bus in unloaded_ends if bus in (branches[0].start, branches[0].end)]
    outward = [bus for bus in unloaded_ends if bus in unfed]
    evidence = (
        [bus for bus in degree if _SOURCE_WORD.fullmatch(bus)],
        [bus for bus in unloaded_ends if bus == ("0" if "0" in degree else "1")],
        [bus for bus in unloaded_ends if bus not in feeding and len(feeding) == len(branches)],  # all inward
        [bus for bus in on_first_line if bus in outward] or on_first_line + outward,
    )
    return next((buses[0] for buses in evidence if len(buses) == 1), None)
